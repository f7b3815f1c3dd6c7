"""Posteriors, and checks of forecasts."""

from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.hindcasts import ForecastCheck
from jaxpp.fitting.posterior.result import Posterior
from jaxpp.plots import style

_IN_A_ROW, _MOST_PANELS, _MOST_PAIRED = 4, 24, 8
_BINS = 35
_DECADE = 10  # a positive unknown whose draws span less is drawn on a plain axis
_MOST_POINTS = 2000


def _chosen(result: Posterior, names: Any, most: int) -> list[int]:
    names = result.names[:most] if names is None else [names] if isinstance(names, str) else names
    for name in (name for name in names if name not in result.names):
        raise unknown("fitted quantity", name, result.names)
    return [result.names.index(name) for name in names]


def _is_wide(result: Posterior, i: int) -> bool:
    low, high = np.quantile(result.values[:, i], [0.002, 0.998])
    return bool(result.in_logs[i] and high > _DECADE * low)


def _beside_its_prior(result: Posterior, i: int, ax: Any) -> None:
    values, grid, prior = result.values[:, i], result.grid[:, i], result.prior_density[:, i]
    scale, back = (np.log, np.exp) if _is_wide(result, i) else (np.asarray, np.asarray)
    low, high = np.quantile(scale(values), [0.001, 0.999])
    counts, edges = np.histogram(scale(values), _BINS, (low, high + 1e-12 * abs(high)))
    heights = counts / len(values) / np.diff(edges)
    ax.stairs(heights, back(edges), fill=True, color=style.colour(0), alpha=0.6, label="posterior")
    prior = prior / grid if result.in_logs[i] and not _is_wide(result, i) else prior
    ax.plot(grid, prior, color=style.colour(1), label="prior")
    margin = 0.3 * (high - low)
    limits = max(back(low - margin), grid[0]), min(back(high + margin), grid[-1])
    ax.set(xscale="log" if _is_wide(result, i) else "linear", xlim=limits, yticks=[])
    ax.set(xlabel=style.literal(result.names[i]), ylim=(0, 1.25 * heights.max()))
    if not _is_wide(result, i):
        ax.locator_params("x", nbins=4)


def _titled(result: Posterior, figure: Any, what: str, shown: int) -> Any:
    part = f"; {shown} of {len(result.names)} unknowns" * (shown < len(result.names))
    doubt = "\nThese draws come with warnings: print the result." * bool(result.doubts)
    figure.suptitle(
        f"{style.literal(result.fit.model.name)}: {what}{part}{doubt}", fontsize="medium"
    )
    return figure


def marginals(result: Posterior, ax: Any = None, names: Any = None) -> Any:
    """Each posterior beside its prior, to one scale; into given axes, the first."""
    chosen = _chosen(result, names, _MOST_PANELS)
    if ax is not None:
        _beside_its_prior(result, chosen[0], style.axes(ax))
        style.legend(ax)
        return ax.figure
    rows = -(-len(chosen) // _IN_A_ROW)
    across = -(-len(chosen) // rows)
    figure = style.new_figure(max(2.4 * across, 5), 1.9 * rows + 0.9)
    for place, i in enumerate(chosen, 1):
        _beside_its_prior(result, i, ax := style.axes(figure.add_subplot(rows, across, place)))
        ax.spines["left"].set_visible(False)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return _titled(result, figure, "each posterior beside its prior", len(chosen))


def pairs(result: Posterior, ax: Any = None, names: Any = None) -> Any:
    """The draws of each two unknowns, which show what the data know only in combination."""
    if len(chosen := _chosen(result, names, _MOST_PAIRED)) < 2 or ax is not None:
        raise InputError("This picture needs two or more unknowns, and a figure of its own.")
    size, step = len(chosen) - 1, -(-len(result.values) // _MOST_POINTS)
    figure = style.new_figure(max(1.5 * size + 1, 5), max(1.4 * size + 1, 4))
    for row, column in zip(*np.tril_indices(size)):
        i, j = chosen[column], chosen[row + 1]
        ax = style.axes(figure.add_subplot(size, size, row * size + column + 1))
        ax.plot(*result.values[::step, [i, j]].T, ".", ms=2, alpha=0.3, color=style.colour(0))
        ax.plot(*result.values[result.diverged][:, [i, j]].T, "x", ms=4, color=style.colour(1))
        ax.set(**{f"{k}scale": "log" for k, one in (("x", i), ("y", j)) if _is_wide(result, one)})
        ax.tick_params(
            which="both", labelbottom=row == size - 1, labelleft=column == 0, labelsize="small"
        )
        ax.set_xlabel(style.literal(result.names[i]) * int(row == size - 1))
        ax.set_ylabel(style.literal(result.names[j]) * int(column == 0))
    crosses = ", and those that diverged (crosses)" * bool(result.diverged.any())
    return _titled(result, figure, f"the draws{crosses}", len(chosen))


def forecasts(result: ForecastCheck, ax: Any = None, ahead: int = 1, series: int = 0) -> Any:
    """For each column, the counts beside the forecasts that were made `ahead` counts earlier."""
    chosen = (result.ahead == ahead) & (result.series == series)
    if not (names := list(dict.fromkeys(result.column[chosen].tolist()))):
        raise InputError(f"Series {series} has no forecast that is {ahead} ahead.")
    panels = style.panels(len(names), ax, 2.2)
    for name, panel in zip(names, panels):
        own = chosen & (result.column == name)
        t, band = result.t[own], f"forecast, with its {100 * result.level:g}% band"
        panel.vlines(t, result.low[own], result.high[own], color=style.colour(0), lw=5, alpha=0.3)
        panel.plot(t, result.forecast[own], "_", ms=14, mew=2, color=style.colour(0), label=band)
        panel.plot(t, result.unchanged[own], "x", color=style.colour(1), label="no change")
        panel.plot(t, result.observed[own], "o", ms=5, color="black", label="count")
        panel.set(ylabel=style.literal(name), yscale="log" if result.in_logs[own][0] else "linear")
        verdict = f"; {result.verdicts[name]}" * (ahead == 1)
        panel.set_title(
            f"error {result.ratio(name, ahead):.2f} of no change's{verdict}", fontsize="medium"
        )
        panel.locator_params("x", steps=[1, 2, 5, 10])
    panels[-1].set_xlabel("time")
    if ax is not None:
        style.legend(panels[0])
    else:
        lines = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*lines, loc="outside lower center", ncols=3, frameon=False)
    return panels[0].figure
