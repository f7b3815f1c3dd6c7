"""The whole phase portrait of a plane."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxpp.analysis.planar.plane import Window
from jaxpp.analysis.planar.records import Portrait, checked_layers
from jaxpp.analysis.planar.separatrices import Separatrices, Separatrix
from jaxpp.errors import InputError
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.plots import marks, placing, style
from jaxpp.results.base import numbers

_TINTS = ("#e9f2f9", "#f8dcb4", "#a9d4c0", "#e3c6da", "#c9c9a8", "#9dbbd6")  # ever darker in grey
_NULLCLINES = ((marks.BLUE, (0, (5, 1.5))), (marks.ORANGE, (0, (5, 1.2, 1, 1.2))))
_ARROW = 0.028  # of the window
_SHORTEST = 0.08  # of the window: a shorter line gets no arrow
_MOST_RUNS = 50


def _arrows(ax: Any, window: Window, y: np.ndarray, colour: str, size: float) -> None:
    """Along the part that is in the window, in the order of the points."""
    places = window.places(y)
    is_seen = (abs(places - 0.5) < 0.49).all(1)
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1) * (is_seen[:-1] & is_seen[1:])
    if (length := steps.sum()) < _SHORTEST:
        return
    for reach in (length / 2,) if length < 1.2 else (0.3, 0.9):
        k = np.searchsorted(steps.cumsum(), reach)
        look = {"arrowstyle": "-|>", "color": colour, "lw": 0, "shrinkA": 0, "shrinkB": 0}
        tail = window.points(places[k + 1] - 2e-3 * (places[k + 1] - places[k]) / steps[k])
        ax.annotate(
            "", y[k + 1], tail, arrowprops=look | {"mutation_scale": size}, zorder=4
        ).set_in_layout(False)


def _basins(result: Portrait, ax: Any, window: Window) -> None:
    assert result.basins is not None
    x, y = np.moveaxis(window.grid(len(result.basins)), -1, 0)
    if np.unique(result.basins[result.basins > -4]).size < 2:
        return
    for number, attractor in enumerate(result.attractors):
        if (inside := result.basins == number).any():
            shown = [result.model.index(name) for name in result.species]
            name = (
                f"the cycle of period {attractor.period:.3g}"
                if attractor.period
                else numbers(attractor.y[shown], 3)
            )
            tint = _TINTS[number % len(_TINTS)]
            ax.contourf(x, y, inside * 1.0, [0.5, 1.5], colors=[tint], zorder=0)
            ax.fill([], [], fc=tint, ec="0.6", lw=0.4, label=f"basin of {name}")


def _field(result: Portrait, ax: Any, window: Window) -> None:
    """Arrows of one length in the window's own units, so that any scale keeps them true."""
    assert result.field is not None
    points, motion = result.field
    with np.errstate(all="ignore"):
        heading = window.velocities(points, motion)
        heading = _ARROW * heading / np.linalg.norm(heading, axis=-1, keepdims=True)
    is_drawn = np.isfinite(heading).all(-1)
    places, heading = window.places(points)[is_drawn], heading[is_drawn]
    tails, tips = window.points(places - heading / 2), window.points(places + heading / 2)
    look = {"color": "0.62", "width": 0.0022, "headwidth": 4.5, "zorder": 1}
    ax.quiver(*tails.T, *(tips - tails).T, angles="xy", scale_units="xy", scale=1, **look)


def _separatrices(branches: Collection[Separatrix], ax: Any, window: Window, width: float) -> None:
    for branch in branches:
        colour, name = (marks.BLACK, "stable") if branch.stable else (marks.RED, "unstable")
        lw = width * (1.5 if branch.stable else 1.0)
        ax.plot(*branch.y.T, color=colour, lw=lw, zorder=3, label=f"{name} separatrix")
        _arrows(ax, window, branch.y[:: -1 if branch.stable else 1], colour, 11 * width)


def draw(result: Portrait, ax: Any, layers: Collection[str], thin: bool = False) -> None:
    """All but the field and the legend."""
    window, width = Window(result.window, result.log), 0.75 if thin else 1.0
    shown = [result.model.index(name) for name in result.species]
    scales = ["log" if one else "linear" for one in result.log]
    ax.set(xscale=scales[0], yscale=scales[1], xlim=result.window[0], ylim=result.window[1])
    style.name_axes(ax, result.species)
    style.short_ticks(ax)
    if "basins" in layers and result.basins is not None:
        _basins(result, ax, window)
    for line in result.nullclines if "nullclines" in layers else ():
        colour, dashes = _NULLCLINES[result.species.index(line.variable)]
        name = style.literal(f"{line.variable} nullcline")
        ax.plot(*line.y.T, color=colour, ls=dashes, lw=1.1 * width, zorder=2, label=name)
    for edge in result.thresholds if "thresholds" in layers else ():
        ax.plot(*edge.y.T, ":", color="0.2", lw=width, zorder=2, label="threshold")
        if edge.sliding.any():
            sliding = np.where(edge.sliding, edge.y.T, np.nan)
            ax.plot(*sliding, color=marks.PINK, lw=4 * width, zorder=2, label="sliding")
    for y in result.orbits if "orbits" in layers else ():
        ax.plot(*y.T, color="0.45", lw=0.7 * width, zorder=2.5, label="orbit")
        _arrows(ax, window, y, "0.45", 10 * width)
    _separatrices(result.separatrices if "separatrices" in layers else (), ax, window, width)
    for cycle, y in zip(result.cycles, result.cycle_lines) if "cycles" in layers else ():
        is_stable = cycle.leading_in_its_face < 0
        name = f"{'stable' if is_stable else 'unstable'} cycle"
        look = {"color": marks.GREEN, "ls": "-" if is_stable else (0, (1.6, 1)), "lw": 2.4 * width}
        ax.plot(*y.T, zorder=3.5, label=name, **look)
        _arrows(ax, window, y, marks.GREEN, 15 * width)
    for point, kind in zip(result.equilibria, result.kinds) if "equilibria" in layers else ():
        if not point.isolated:
            ax.plot(*point.continuum[:, shown].T, ".", color="0.4", ms=3, label=kind)
        elif (abs(window.places(point.y[shown]) - 0.5) < 0.5 + 1e-9).all():
            ax.plot(*point.y[shown], **marks.of_equilibrium(kind) | {"ms": 7 * width})


def _points_of(data: Any, names: tuple[str, ...]) -> tuple[np.ndarray, str]:
    """Of shape (lines, points, 2), and how they are drawn."""
    known = getattr(data, "species", None) or getattr(data, "names", None)
    if known is None:
        y = finite_numbers(data, "data")
        if y.ndim != 2 or y.shape[1] != 2:
            raise InputError("data must be a series, a simulation, or points of shape (count, 2).")
        return y[None], "."
    y = np.asarray(data.y)[..., style.indices(known, names)]
    return y.reshape(-1, *np.atleast_2d(y).shape[-2:])[:_MOST_RUNS], "-" if hasattr(
        data, "status"
    ) else ".-"


def portrait(
    result: Portrait, ax: Any = None, layers: Any = None, data: Any = None, inset: Any = None
) -> Any:
    """The `layers` that were computed, or some of them, and any `data` over them."""
    layers = result.layers if layers is None else checked_layers(layers)
    for name in set(layers) - set(result.layers):
        raise InputError(f"This portrait has no {name}. Its layers are {', '.join(result.layers)}.")
    ax = style.axes(ax if ax is not None else style.new_figure(7.6, 4.9).add_subplot())
    lines, look = ((), "") if data is None else _points_of(data, result.species)

    def fill(axes: Any) -> None:
        draw(result, axes, layers, thin=style.PAGE.get().is_narrow)
        for y in lines:
            axes.plot(*y.T, look, color="#5b2a86", lw=0.6, ms=5, zorder=5, label="data")

    fill(ax)
    if result.held:
        held = ", ".join(f"{name} = {value:.4g}" for name, value in result.held.items())
        ax.set_title(style.literal(f"in the plane {held}"), fontsize="medium")
    style.legend_beside(ax, most=24)
    if inset is not None:
        placing.inset(ax, placing.window_of(inset, result.species, result.window, "inset"), fill)
    if "field" in layers:
        _field(result, ax, Window(result.window, result.log))
    return ax.figure


def separatrices(result: Separatrices, ax: Any = None) -> Any:
    ax = style.axes(ax)
    _separatrices(result, ax, Window(result.window, np.zeros(2, bool)), 1.0)
    for branch in result:
        ax.plot(*branch.saddle, **marks.of_equilibrium("saddle"))
    ax.set(xlim=result.window[0], ylim=result.window[1])
    style.name_axes(ax, result.species)
    style.legend_beside(ax)
    return ax.figure
