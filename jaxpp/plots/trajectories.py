"""Pictures of a simulation: time series, phase portraits and the end cloud."""

import math
import warnings
from typing import Any

import numpy as np

from jaxpp.errors import InputError, JaxppError
from jaxpp.modeling.webs import web_equations
from jaxpp.plots import cobwebs, style, webs
from jaxpp.plots.jumps import with_jumps
from jaxpp.results.base import counted, numbers
from jaxpp.simulation.result import Simulation
from jaxpp.simulation.simulate import simulate
from jaxpp.simulation.summaries import Summary

_MOST_MEMBERS = 20_000
_MOST_LINES = 12
_LONGEST_CHORD = 0.2  # of a variable's range
_MOST_DOTS = 2500
_MOST_PANELS = 8
_MOST_JOINED = 150
_MOST_COLOURS = 14  # species that a legend can name
_DECADES_APART = 6


def drawable(run: Simulation, species: Any) -> tuple[str, ...]:
    """What can be drawn. The definitions join the variables if any is asked for."""
    asked = [species] if isinstance(species, str) else () if species is None else species
    return (*run.species, *run.definitions) if set(asked) & set(run.definitions) else run.species


def sample(
    run: Simulation, most: int = _MOST_MEMBERS, species: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """y and log_y of evenly spread members, shaped (members, times, names)."""
    pieces = list(run.pieces("y", "log_y", most=4))
    if drawable(run, species) != run.species:
        with np.errstate(divide="ignore", invalid="ignore"):
            pieces = [
                [np.dstack([y, values]), np.dstack([log_y, np.log(values)])]
                for (y, log_y), [values] in zip(pieces, run.pieces("definitions", most=4))
            ]
    stride = -(-sum(len(y) for y, _ in pieces) // most)
    parts = [[a[::stride] for a in piece] for piece in pieces]
    y, log_y = (np.concatenate(arrays) for arrays in zip(*parts))
    return y, log_y


def quantiles(values: np.ndarray, levels: Any) -> np.ndarray:
    """Quantiles over the first axis, leaving out NaN."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, 0, -1)))
    last = np.maximum((~np.isnan(ordered)).sum(-1, keepdims=True) - 1, 0)
    return np.moveaxis(
        np.take_along_axis(ordered, np.rint(last * np.array(levels)).astype(int), -1), -1, 0
    )


def _in_order(ax: Any, points: np.ndarray, colour: str) -> None:
    """A hairline that leads the eye from each of a map's points to the next."""
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection([points], color=colour, lw=0.4, alpha=0.35), autolim=False)


def time_series(
    run: Simulation, ax: Any = None, species: Any = None, log: bool | None = None
) -> Any:
    """Each member as a line or, for many, the median within the 25-75% and 5-95% bands."""
    names, run = drawable(run, species), with_jumps(run)
    ax, shown, t = style.axes(ax), style.indices(names, species), run.t.ravel()
    y, log_y = (a[..., shown] for a in sample(run, species=species))
    banded, marker = len(y) > _MOST_LINES, "o" if len(t) < 12 else None
    members = math.prod(run.status.shape)
    if banded:
        log_y = quantiles(log_y, [0.05, 0.25, 0.5, 0.75, 0.95])
        y = (
            quantiles(y, [0.05, 0.25, 0.5, 0.75, 0.95])
            if np.isnan(log_y).any() or (y < 0).any()
            else np.exp(log_y)
        )
    values = style.scaled(ax, "y", y, log_y, log)
    for column, i in enumerate(shown):
        look: Any = {"color": style.colour(i), "label": style.literal(names[i])}
        lines = values[..., column]
        if banded:
            for low, high in ((0, 4), (1, 3)):
                ax.fill_between(t, lines[low], lines[high], color=look["color"], alpha=0.2, lw=0)
        look |= {"lw": 1.3 if len(t) < 3000 else 0.7, "marker": marker}
        ax.plot(t, lines[2] if banded else lines.T, **look | style.as_points(run.model, len(t)))
        if run.model.is_map and len(lines) == 1 and len(t) <= _MOST_JOINED:
            _in_order(ax, np.column_stack([t, lines[0]]), style.colour(i))
    label = "density" if len(run.settings["densities"]) == len(names) else "value"
    ax.set(xlabel="time", ylabel=style.literal(names[shown[0]]) if len(shown) == 1 else label)
    if banded:
        ax.set_title(
            f"median, 25-75% and 5-95% of {members:,} {'paths' if run.model.noise else 'members'}",
            fontsize="medium",
        )
    if len(shown) > 1:
        (style.legend if banded else style.legend_beside)(ax)
    return ax.figure


def _in_space(
    run: Simulation, ax: Any, species: Any, log: Any, y: Any, log_y: Any
) -> tuple[Any, list[Any]]:
    names = drawable(run, species)
    shown = style.indices(names, species, 3 if ax is None or ax.name == "3d" else 2)
    if len(shown) not in (2, 3):
        raise InputError("This picture needs two or three species; try kind='time'.")
    ax, values = style.axes(ax, three=len(shown) == 3), []
    style.name_axes(ax, [names[i] for i in shown])
    for which, i in zip("xyz", shown):
        values.append(style.scaled(ax, which, y[..., i], log_y[..., i], log))
        _widen_if_flat(ax, which, values[-1])
    return ax, values


def _widen_if_flat(ax: Any, which: str, values: np.ndarray) -> None:
    """Left to itself, Matplotlib would magnify the solver's error into a cloud."""
    finite = values[np.isfinite(values)]
    if finite.size and np.ptp(finite) < 1e-4 * abs(finite[0]):
        ax.set(**{f"{which}lim": sorted([0.9 * finite[0], 1.1 * finite[0]])})


def phase_portrait(
    run: Simulation, ax: Any = None, species: Any = None, log: bool | None = None, members: int = 40
) -> Any:
    """Orbits in the space of two or three species, from a circle to a dot."""
    ax, values = _in_space(run, ax, species, log, *sample(with_jumps(run), members, species))
    count = len(values[0])
    for i, orbit in enumerate(zip(*values)):
        tint = style.colour(i if count <= 4 else 0)
        points = style.as_points(run.model, values[0].size)
        ax.plot(*orbit, color=tint, lw=0.7, alpha=1 if count <= 4 else 0.5, **points)
    ax.plot(*(v[:, 0] for v in values), "o", mfc="white", color="0.3", ms=4, label="start")
    ax.plot(*(v[:, -1] for v in values), "o", color="black", ms=4, label="end")
    style.legend(ax, loc="best" if run.model.is_map else "upper right")
    return ax.figure


def _finer(run: Simulation, y: np.ndarray) -> Simulation | None:
    """Some members again, where the first save time is so late that its chords are no paths."""
    model, t = run.model, run.t.ravel()
    if (
        model.noise
        or model.events
        or model.is_map
        or model.delays
        or run.params
        or "extinct_below" in run.settings
        or len(t) < 2
        or not (t[1] > t[0] and np.isfinite(y).all())
    ):
        return None
    if not (abs(y[:, 1] - y[:, 0]) > _LONGEST_CHORD * np.ptp(y, axis=(0, 1))).any():
        return None
    times = np.union1d(t, t[0] + (t[-1] - t[0]) * np.geomspace(1e-3 / len(t), 1, 200)[:-1])
    try:
        return simulate(
            model, y[:, 0], times, t0=t[0], backend="xla" if run.backend == "xla" else "auto"
        )
    except JaxppError:  # as for a model that was saved without its equations
        return None


def paths(
    run: Simulation,
    ax: Any = None,
    species: Any = None,
    log: bool | None = None,
    members: int = 40,
) -> Any:
    """A cloud of starts, the paths of some `members`, and where all end.

    The axes are linear by default: a species that dies would leave a logarithmic one no room.
    """
    y, log_y = sample(with_jumps(run), _MOST_DOTS, species)
    ax, values = _in_space(run, ax, species, bool(log), y, log_y)
    chosen = slice(None, None, -(-len(y) // members))
    lines = [own[chosen] for own in values]
    if drawable(run, species) == run.species and (finer := _finer(run, y[chosen])):
        lines = _in_space(run, ax, species, bool(log), finer.y, finer.log_y)[1]
    for orbit in zip(*lines):
        points = style.as_points(run.model, lines[0].size)
        ax.plot(*orbit, color=style.colour(0), lw=0.5, alpha=0.6, **points)
    for end, name, colour, size in ((0, "starts", style.colour(4), 2.5), (-1, "ends", "black", 5)):
        look = {"color": colour, "ms": size, "mew": 0, "rasterized": True, "label": name}
        ax.plot(*(v[:, end] for v in values), ".", zorder=3 if end else 1.5, **look)
    count, t = math.prod(run.status.shape), run.t.ravel()
    ax.set_title(f"{counted(count, 'member')} from t = {t[0]:g} to {t[-1]:g}", fontsize="medium")
    style.legend(ax, loc="upper right", markerscale=2.5)
    return ax.figure


def end_cloud(run: Simulation, ax: Any = None, species: Any = None, log: bool | None = None) -> Any:
    """Every member at the last time."""
    ax, values = _in_space(run, ax, species, log, *(a[:, -1] for a in sample(run, species=species)))
    ax.plot(*values, ".", color=style.colour(0), ms=4, alpha=0.5, rasterized=True)
    members = math.prod(run.status.shape)
    part = f"{len(values[0]):,} of " * (len(values[0]) < members)
    ax.set_title(f"{part}{counted(members, 'member')} at t = {run.t.flat[-1]:g}", fontsize="medium")
    return ax.figure


def _living_beside_the_dying(run: Simulation, shown: list[str]) -> list[str]:
    """The species that one axis would flatten into a line, as others fall by many decades."""
    logs = sample(run, 200, shown)[1][..., style.indices(drawable(run, shown), shown)]
    if np.isnan(logs).all((0, 1)).any():  # a variable that is no density
        return []
    lowest = np.where(np.isfinite(logs), logs, np.inf).min(1)
    depth = np.median(lowest, 0) / np.log(10)
    sunk = depth < depth[np.isfinite(depth)].max(initial=-np.inf) - _DECADES_APART
    return [name for name, low in zip(shown, sunk) if not low] if sunk.any() else []


def overview(run: Simulation, ax: Any = None, species: Any = None, log: bool | None = None) -> Any:
    """Time series, beside the paths of a large batch's cloud or the orbits of a small one."""
    if species is None and (
        web_equations(run.model) or (len(run.species) > _MOST_COLOURS and run.t.size > 1)
    ):
        return webs.overview(run, ax, log)
    names = drawable(run, species)
    shown = [names[i] for i in style.indices(names, species)]
    many = math.prod(run.status.shape) > _MOST_LINES
    second = paths if many else phase_portrait
    second = end_cloud if run.t.size < 12 or (many and run.model.noise) else second  # type: ignore[assignment]
    if len(shown) > 1 and (run.t.size == 1 or getattr(ax, "name", "") == "3d"):
        return second(run, ax, species and shown[:3], log)
    if ax is None and cobwebs.suits(run) and not many:
        figure = style.new_figure(10.5, 4.3)
        time_series(run, figure.add_subplot(121), species, log)
        figure.suptitle(style.literal(run.model.name))
        return cobwebs.cobweb(run, figure.add_subplot(122))
    if ax is not None or len(shown) == 1:
        return time_series(run, ax, species, log)
    figure = style.new_figure(10.5, 4.3)
    grid = figure.add_gridspec(2, 2)
    if log is None and (living := _living_beside_the_dying(run, shown)):
        above = figure.add_subplot(grid[0, 0])
        time_series(run, above, living)
        above.set(xlabel="")
        above.tick_params(labelbottom=False)
        below = figure.add_subplot(grid[1, 0], sharex=above)
        time_series(run, below, [name for name in shown if name not in living], True)
        below.set_title("on a logarithmic scale of its own", fontsize="medium")
    else:
        time_series(run, figure.add_subplot(grid[:, 0]), species, log)
    second(
        run,
        figure.add_subplot(grid[:, 1], projection="3d" if len(shown) > 2 else None),
        shown[:3],
        log,
    )
    figure.suptitle(style.literal(run.model.name))
    return figure


def definitions(run: Simulation, ax: Any = None, log: bool | None = None) -> Any:
    """A panel for each of the first definitions; into given axes, all of them together."""
    if not (names := list(run.definitions)):
        raise InputError(f"{run.model.name} has no definitions to draw; add some to the model.")
    if ax is not None:
        return time_series(run, ax, names, log)
    panels = style.panels(min(len(names), _MOST_PANELS), height=1.7)
    for panel, name in zip(panels, names):
        time_series(run, panel, [name], log)
        panel.set(title=panel.get_title() * (panel is panels[0]))
        panel.label_outer()
    return panels[0].figure


def summary_bands(
    summary: Summary, ax: Any = None, species: Any = None, log: bool | None = None
) -> Any:
    """The middle quantile, within bands between the outer ones."""
    ax, shown, order = (
        style.axes(ax),
        style.indices(summary.model.species, species),
        np.argsort(summary.quantiles),
    )
    values = style.scaled(
        ax, "y", summary.y[order][..., shown], summary.log_y[order][..., shown], log
    )
    for lines, i in zip(np.moveaxis(values, -1, 0), shown):
        for low, high in zip(lines[: len(lines) // 2], lines[::-1]):
            ax.fill_between(summary.t, low, high, color=style.colour(i), alpha=0.2, lw=0)
        ax.plot(
            summary.t,
            lines[len(lines) // 2],
            color=style.colour(i),
            label=style.literal(summary.model.species[i]),
            **style.as_points(summary.model, summary.t.size),
        )
    ax.set(xlabel="time", ylabel="density", title=f"quantiles {numbers(summary.quantiles)}")
    style.legend(ax)
    return ax.figure
