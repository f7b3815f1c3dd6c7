"""Pictures of food webs: who eats whom, who is left, and when the others went."""

from typing import Any

import numpy as np

from jaxpp.communities.studies import links_of
from jaxpp.communities.web import Web
from jaxpp.errors import InputError
from jaxpp.modeling.webs import trophic_levels
from jaxpp.plots import style
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.result import Simulation

_MOST_NAMED = 40
_LONGEST_NAME = 18
_ROW = 0.45  # trophic levels; species that are nearer in level keep apart sideways
_LABEL = 0.075  # of the picture's height: a dot with its name
_LOST = "0.55"
_DEEPEST = 14  # decades under the most abundant species, to which trajectories are shown
_BY_FATE = {
    Fate.PERSISTING: ("holding", style.colour(0)),
    Fate.DYING: ("dying out", style.colour(1)),
    Fate.ABSENT: ("lost or absent", _LOST),
    Fate.UNDETERMINED: ("undetermined", style.colour(2)),
}


def place_in(shape: tuple[int, ...], member: Any) -> tuple[int, ...]:
    """A member's index, from one of that kind or from its number in the flattened batch."""
    try:
        places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        number = places[member] if isinstance(member, tuple) else places.ravel()[member]
        return tuple(map(int, np.unravel_index(number.item(), shape)))
    except (IndexError, ValueError):
        raise InputError(
            f"member={member!r} is not one place in a batch of shape {shape}."
        ) from None


def which(shape: tuple[int, ...], place: tuple[int, ...]) -> str:
    count = np.prod(shape, dtype=int)
    return f", member {', '.join(map(str, place))} of {count:,}" * bool(count > 1)


def eats_of(result: Any, place: tuple[int, ...]) -> np.ndarray | None:
    if (links := links_of(result)) is None:
        return None
    return np.broadcast_to(links, result.status.shape + links.shape[-2:])[place] > 0


def short(name: str) -> str:
    is_long = len(name) > _LONGEST_NAME and name not in style.PAGE.get().labels
    return style.literal(name[: _LONGEST_NAME - 1] + "…" if is_long else name)


def _levels(eats: np.ndarray) -> np.ndarray:
    """Those without one are drawn at 0."""
    return np.nan_to_num(trophic_levels(eats))


def _by_level(levels: np.ndarray) -> Any:
    from matplotlib import cm, colormaps, colors

    shades = colors.ListedColormap(colormaps["viridis_r"](np.linspace(0.12, 1, 128)))
    return cm.ScalarMappable(colors.Normalize(1, max(levels.max(), 2)), shades)


def _sideways(eats: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Evenly spaced within each row, and sorted by their partners' places (Sugiyama's rule)."""
    rows, partners = np.round(levels / _ROW), (eats | eats.T).astype(float)
    x = np.linspace(0, 1, len(eats))
    for _ in range(12):
        wanted = (partners @ x + x) / (partners.sum(1) + 1)
        for row in np.unique(rows):
            own = np.flatnonzero(rows == row)
            x[own[np.argsort(wanted[own], kind="stable")]] = (
                np.arange(len(own)) + 0.35 + 0.3 * (row % 2)
            ) / len(own)
    # Neighbours in two rows may still meet, so those that are too near push each other aside.
    is_level = (abs(levels - levels[:, None]) < _LABEL * max(np.ptp(levels), 1)) & ~np.eye(
        len(x), dtype=bool
    )
    room = np.minimum(0.9 / (is_level.sum(1) + 1), 0.1)
    for _ in range(60):
        apart = x[:, None] - x + 1e-9 * np.subtract.outer(range(len(x)), range(len(x)))
        overlap = (np.minimum(room, room[:, None]) - abs(apart)).clip(0) * is_level
        x = (x + 0.3 * (np.sign(apart) * overlap).sum(1)).clip(0, 1)
    return x


def _graph(
    ax: Any, eats: np.ndarray, names: Any, lost: np.ndarray, sizes: Any, named: bool | None
) -> Any:
    from matplotlib import patheffects, ticker
    from matplotlib.collections import LineCollection

    ax, levels = style.axes(ax), _levels(eats)
    points = np.column_stack([_sideways(eats, levels), levels])
    consumers, resources = np.nonzero(eats)
    lines, faded = (
        np.stack([points[consumers], points[resources]], 1),
        lost[consumers] | lost[resources],
    )
    ink = float(np.clip(6 / np.sqrt(len(lines) + 1), 0.06, 0.7))
    ax.add_collection(LineCollection(lines[faded], color="0.6", lw=0.5, ls=":", alpha=ink))
    ax.add_collection(LineCollection(lines[~faded], color="0.3", lw=0.7, alpha=ink))
    scale, colours = float(np.clip(50 / len(eats), 0.2, 1.3)), _by_level(levels).to_rgba(levels)
    look: dict[str, Any] = {"zorder": 3, "linewidths": 0.6}
    sizes = np.broadcast_to(sizes, len(eats))[~lost] * scale
    ax.scatter(*points[~lost].T, sizes, colours[~lost], edgecolors="black", label="left", **look)
    if lost.any():
        ax.scatter(
            *points[lost].T,
            40 * scale,
            "white",
            marker="X",
            edgecolors=style.colour(1),
            label="lost",
            **look | {"linewidths": 1},
        )
    ax.set(
        xticks=[],
        xlim=(-0.04, 1.04),
        ylabel="trophic level",
        ylim=(levels.min() - 0.3, levels.max() + 0.3),
    )
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.spines["bottom"].set_visible(False)
    if len(eats) <= _MOST_NAMED if named is None else named:
        halo, rows = (
            [patheffects.withStroke(linewidth=2, foreground="white")],
            np.round(levels / _ROW),
        )
        for i, name in enumerate(names):
            beside = rows == rows[i]
            is_crowded = (
                beside.sum() * max(len(short(names[j])) for j in np.flatnonzero(beside)) > 60
            )
            is_below = is_crowded and (points[beside, 0] < points[i, 0]).sum() % 2
            ax.annotate(
                short(name),
                points[i],
                (0, -7 if is_below else 6),
                textcoords="offset points",
                ha="center",
                va="top" if is_below else "bottom",
                fontsize="x-small",
                color=_LOST if lost[i] else "black",
                path_effects=halo,
                zorder=4,
            )
    return ax


def web(found: Web, ax: Any = None, member: Any = 0, names: bool | None = None) -> Any:
    """Each species at its trophic level, with a line for each link."""
    place = place_in(found.shape, member)
    eats = found.eats[place]
    ax = _graph(ax, eats, found.names, np.zeros(len(eats), bool), 60, names)
    ax.set_title(
        f"{len(eats)} species and {eats.sum():,} links{which(found.shape, place)}",
        fontsize="medium",
    )
    return ax.figure


def name_ticks(ax: Any, names: list[str], axes: str = "xy") -> None:
    for axis in axes:
        shown = range(len(names)) if len(names) <= 1.5 * _MOST_NAMED else ()
        getattr(ax, f"set_{axis}ticks")(
            shown,
            [short(names[i]) for i in shown],
            rotation=90 * (axis == "x"),
            fontsize=float(np.clip(260 / len(names), 4.5, 9)),
        )


def matrix(found: Web, ax: Any = None, member: Any = 0) -> Any:
    """A square for each link."""
    ax, place = style.axes(ax), place_in(found.shape, member)
    ax.imshow(found.eats[place], cmap="Greys", vmin=0, vmax=1.2, interpolation="nearest")
    ax.axline((0, 0), slope=1, color="0.7", lw=0.5)
    name_ticks(ax, list(found.names))
    ax.set(xlabel="resource", ylabel="consumer")
    return ax.figure


def survivors(result: Any, ax: Any = None, member: Any = 0, names: bool | None = None) -> Any:
    """The web at the end of a run. A dot's size grows with the logarithm of its biomass."""
    place = place_in(result.status.shape, member)
    if (eats := eats_of(result, place)) is None:
        raise InputError("Only a model from pp.webs has a web to draw.")
    if not result.ok[place]:
        raise InputError("That member failed, so it has no end to draw. Choose another member=.")
    y = np.asarray(result.y[place]).reshape(-1, len(eats))[-1]
    is_a_run = isinstance(result, Simulation)
    lost = (y == 0) | (np.asarray(result.fate[place]) == Fate.DYING if is_a_run else False)
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = 130 + 24 * np.nan_to_num(np.log10(y / y.max())).clip(-5)
    ax = _graph(ax, eats, result.species, lost, sizes, names)
    end = result.t.flat[-1] if is_a_run else result.settings["t"]
    gone = "lost or dying" if (lost & (y > 0)).any() else "lost"
    ax.set_title(
        f"at t = {end:g}, {lost.sum()} of {len(eats)} are {gone} (×)"
        + which(result.status.shape, place),
        fontsize="medium",
    )
    return ax.figure


def by_level(run: Simulation, ax: Any = None, member: Any = 0, log: bool | None = None) -> Any:
    """One member's trajectories, coloured by trophic level; without a web, by fate."""
    ax, place, t = style.axes(ax), place_in(run.status.shape, member), run.t.ravel()
    y, log_y = (np.asarray(a[place]).reshape(len(t), -1) for a in (run.y, run.log_y))
    lowest = np.max(log_y, where=np.isfinite(log_y), initial=-np.inf) - _DEEPEST * np.log(10)
    values = style.scaled(
        ax,
        "y",
        y,
        np.where(np.isfinite(log_y), np.fmax(log_y, lowest - 50), log_y),
        True if log is None and not (y < 0).any() else log,
    )
    look: dict[str, Any] = {"lw": 0.9 if y.shape[1] < 80 else 0.5} | style.as_points(
        run.model, y.size
    )
    if (eats := eats_of(run, place)) is None:
        labels, colours = zip(*(_BY_FATE[Fate(fate)] for fate in np.asarray(run.fate[place])))
    else:
        shades = _by_level(levels := _levels(eats))
        labels, colours = ("",) * len(eats), shades.to_rgba(levels)
        ax.figure.colorbar(shades, ax=ax, label="trophic level", aspect=30)
    for line, label, colour in zip(values.T, labels, colours):
        ax.plot(t, line, color=colour, label=label, **look)
    is_log = ax.get_yscale() == "log"
    if run.extinct_at is not None and is_log:
        times, floors = np.asarray(run.extinct_at[place]), run.settings["extinct_below"]
        floors = np.broadcast_to(floors, times.shape)
        for i in np.flatnonzero((times > t[0]) & (times <= t[-1]) & (floors > 0)):
            last = np.searchsorted(t, times[i]) - 1
            ax.plot(
                [t[last], times[i]],
                [values[last, i], floors[i]],
                "-x",
                color=colours[i],
                lw=0.9,
                ms=4,
                markevery=[1],
            )
    if is_log and (log_y[np.isfinite(log_y)] < lowest).any():
        ax.set_ylim(np.exp(lowest), 3 * np.nanmax(values))
    ax.set(xlabel="time", ylabel="density" if eats is None else "biomass")
    ax.set_title(f"{y.shape[1]} species{which(run.status.shape, place)}", fontsize="medium")
    style.legend_beside(ax)
    return ax.figure


def overview(run: Simulation, ax: Any = None, log: bool | None = None) -> Any:
    """The first member's trajectories, beside its web."""
    has_a_web = links_of(run) is not None and run.ok.flat[0]
    if run.t.size == 1 and has_a_web:
        return survivors(run, ax)
    if ax is not None or not has_a_web:
        return by_level(run, ax, log=log)
    figure = style.new_figure(11, 4.6)
    by_level(run, figure.add_subplot(121), log=log)
    figure.suptitle(style.literal(run.model.name))
    return survivors(run, figure.add_subplot(122))
