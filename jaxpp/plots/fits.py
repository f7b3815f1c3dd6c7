"""Data, fits, forecasts and rankings."""

from typing import Any

import numpy as np

from jaxpp.fitting.data.series import Series
from jaxpp.fitting.ranking import Ranking
from jaxpp.fitting.result import Fit
from jaxpp.fitting.uncertainty.prediction import Prediction
from jaxpp.plots import style
from jaxpp.simulation.times import even_times

_IN_A_ROW, _MOST_SERIES = 4, 12
_NOT_CONVERGED = "The fit did not converge, so this curve is no estimate."
_APART = 30  # columns that differ by this factor need a logarithmic axis


def _time_label(origin: str | None) -> str:
    return f"days from {origin}" if origin else "time"


def _bands(ax: Any, band: Prediction, shown: list[int], noisy: list[int], step: Any = None) -> None:
    """After the lines have set the limits, which a vast band must not."""
    low, high = ax.get_ylim()
    margin = 0.1 * (high - low)
    limits = (low / 1.6, high * 1.6) if ax.get_yscale() == "log" else (low - margin, high + margin)
    for chosen, ends, alpha in (
        (shown, (band.low, band.high), 0.28),
        (noisy, (band.new_low, band.new_high), 0.1),
    ):
        for i in chosen:
            edges = (end[:, i].clip(*limits) for end in ends)
            ax.fill_between(band.t, *edges, color=style.colour(i), alpha=alpha, lw=0, step=step)
    ax.set(ylim=limits, ylabel="density")


def _in_logs(result: Fit) -> bool:
    peaks = np.fmax.reduce(result.observed.reshape(-1, len(result.columns)))
    apart = np.nanmax(peaks) > _APART * np.nanmin(peaks) and np.nanmin(result.observed) > 0
    seen = np.isfinite(result.observed).any((0, 1))
    return all(kind.in_logs for kind, yes in zip(result.kinds, seen) if yes) or bool(apart)


def _curves(
    result: Fit, ax: Any, number: int, shown: list[int], log: bool | None, until: Any
) -> None:
    t, observed, band = result.t[number], result.observed[number], None
    if until is not None:
        band = result.predict(
            even_times(result.model, t[0], result.forecast_times(until, number)[-1], 600),
            series=number,
        )
        ax.axvline(t[-1], color="0.6", lw=0.8, ls=":")
    elif result.can_compute:
        band = result.predict(series=number)
    times, means = (band.t, band.y) if band else (t, result.fitted[number])
    seen = [i for i in shown if np.isfinite(observed[:, i]).any()]
    for i in shown:
        look = {"color": style.colour(i)}
        name = style.literal(result.columns[i]) + ("" if i in seen else " (not observed)")
        dashes = {"ls": "", "marker": "_", "mew": 1.5} if result.model.is_map else {}
        ax.plot(times, means[:, i], label=name, **look, **dashes)
        limit = np.nan if result.detection_limits is None else result.detection_limits[i]
        under = observed[:, i] < limit
        ax.plot(t[~under], observed[~under, i], "o", ms=4, mec="white", mew=0.4, **look)
        if under.any():
            label = "under the limit of detection"
            ax.plot(
                t[under], np.full(under.sum(), limit), "v", ms=5, mfc="none", label=label, **look
            )
    if (_in_logs(result) if log is None else log) and (means[:, shown] > 0).any():
        ax.set_yscale("log")
    if band:
        _bands(ax, band, shown, seen, "mid" if result.model.is_map else None)


def _residuals(result: Fit, ax: Any, number: int, shown: list[int]) -> None:
    ax.axhline(0, color="0.6", lw=0.8)
    for i in shown:
        seen = np.isfinite(own := result.residuals[number, :, i])
        ax.plot(result.t[number, seen], own[seen], ".-", lw=0.5, color=style.colour(i))
    ax.locator_params("x", steps=[1, 2, 5, 10])  # no half years
    noise = result.kinds[0]
    scaled = result.errors is not None or isinstance(result.spread, dict)
    label = "residual / sigma" if scaled and not noise.counts else noise.residual_name
    if not result.is_least_squares:
        label = "one-step residual" if result.process_noise else "residual / deviation"
    ax.set(xlabel=_time_label(result.origin), ylabel=label)


def fit(
    result: Fit,
    ax: Any = None,
    species: Any = None,
    log: bool | None = None,
    series: Any = 0,
    until: Any = None,
) -> Any:
    """Up to 12 series, from `series` on; into given axes, one without its residuals.

    `until` carries the curves on as a forecast.
    """
    shown, first = style.indices(result.columns, species), result.number_of(series)
    if ax is not None:
        _curves(result, style.axes(ax), first, shown, log, until)
        ax.set_xlabel(_time_label(result.origin))
        style.legend(ax)
        if not result.converged:
            ax.set_title(_NOT_CONVERGED, color=style.colour(1), fontsize="medium")
        return ax.figure
    numbers = range(first, min(len(result.t), first + _MOST_SERIES))
    rows = -(-len(numbers) // _IN_A_ROW)
    across = -(-len(numbers) // rows)
    figure = style.new_figure(4.5 + 2.6 * across + 0.6, 5.6 if rows == 1 else 4.2 * rows)
    grid, lines = (
        figure.add_gridspec(2 * rows, across, height_ratios=(3, 1) * rows),
        dict[str, Any](),
    )
    for place, number in enumerate(numbers):
        row, column = divmod(place, across)
        top = style.axes(figure.add_subplot(grid[2 * row, column]))
        bottom = style.axes(figure.add_subplot(grid[2 * row + 1, column], sharex=top))
        present = [i for i in shown if result.fitted[number, :, i].any()]
        _curves(result, top, number, present or shown, log, until)
        _residuals(result, bottom, number, shown)
        top.tick_params(labelbottom=False)
        lines |= dict(zip(*top.get_legend_handles_labels()[::-1]))
        if len(result.t) > 1:
            name = result.series_names[number] if result.series_names else f"series {number}"
            top.set_title(style.literal(name), fontsize="medium")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    bands = ", its 95% band (dark) and that of new data (light)" * result.can_compute
    part = f"; {len(numbers)} of {len(result.t)} series" * (len(numbers) < len(result.t))
    what = "the smoothed state" if result.process_noise and result.can_compute else "the fit"
    title = f"{style.literal(result.model.name)}: {what}{bands}{part}"
    if result.converged:
        figure.suptitle(title, fontsize="medium")
    else:
        figure.suptitle(f"{title}\n{_NOT_CONVERGED}", fontsize="medium", color=style.colour(1))
    return figure


def prediction(band: Prediction, ax: Any = None, species: Any = None, log: bool = False) -> Any:
    """The mean with its band (dark), and that of new data (light)."""
    ax, shown = style.axes(ax), style.indices(band.species, species)
    for i in shown:
        ax.plot(band.t, band.y[:, i], color=style.colour(i), label=style.literal(band.species[i]))
        for end in (band.low[:, i], band.high[:, i]):
            near = abs(end) < 5 * abs(band.y[:, i]).max()
            ax.update_datalim(np.column_stack([band.t, end])[near])
    ax.set(xlabel="time", yscale="log" if log else "linear")
    middle = "median" if band.is_median else "mean"
    title = f"the {middle}, its band (dark) and that of new data (light)"
    doubts = [remark for remark in band.remarks if "did not converge" in remark]
    ax.set_title("\n".join([title, *doubts]), fontsize="medium")
    ax.autoscale_view()
    _bands(ax, band, shown, shown)
    style.legend(ax)
    return ax.figure


def ranking(result: Ranking, ax: Any = None) -> Any:
    """How far each fit's AICc is above the best's."""
    ax = style.axes(ax)
    bars = ax.barh(list(map(style.literal, result.names)), result.delta, color=style.colour(0))
    ax.bar_label(bars, [f"weight {weight:.2g}" for weight in result.weights], padding=4)
    ax.set(xlabel="AICc above the best", xlim=(0, 1.3 * max(result.delta.max(), 2)))
    ax.invert_yaxis()
    return ax.figure


def observations(series: Series, ax: Any = None) -> Any:
    """Every column over time."""
    ax = style.axes(ax)
    for i, name in enumerate(series.names):
        seen, look = np.isfinite(series.y[:, i]), {"color": style.colour(i), "lw": 0.7}
        ax.plot(series.t[seen], series.y[seen, i], ".-", label=style.literal(name), **look)
    ax.set_xlabel(_time_label(series.origin))
    style.legend(ax)
    return ax.figure
