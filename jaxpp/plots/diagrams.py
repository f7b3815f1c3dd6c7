"""Orbit diagrams and branches against one parameter."""

import functools
import itertools
from typing import Any

import numpy as np

from jaxpp.analysis.attractors.orbit_diagram import OrbitDiagram
from jaxpp.analysis.continuation.diagram import Continuation
from jaxpp.analysis.continuation.records import Bifurcation, Branch
from jaxpp.errors import InputError
from jaxpp.plots import marks, placing, style

# Several dashed lines on top of each other would pass for a solid one of the same colour.
_PALE = ("#6fa9cf", "#8c8c8c")


def _panels(names: tuple[str, ...], ax: Any, species: Any, parameter: str) -> list[tuple[Any, int]]:
    shown = style.indices(names, species, 6 if ax is None else np.size(ax))
    pairs = list(zip(style.panels(len(shown), ax), shown))
    pairs[-1][0].set_xlabel(style.literal(parameter))
    return pairs


def orbit_diagram(diagram: OrbitDiagram, ax: Any = None, species: Any = None) -> Any:
    """One panel per species."""
    sweeps = diagram.points.reshape(-1, *diagram.points.shape[-3:])
    size = 1.2 if len(diagram.values) > 300 else 3
    pairs = _panels(diagram.species, ax, species, diagram.parameter)
    for panel, i in pairs:
        for points, name, tint in zip(sweeps, ("swept up", "swept down"), ("0.1", style.colour(1))):
            x = np.repeat(diagram.values, points.shape[1])
            panel.plot(
                x,
                points[..., i].ravel(),
                ".",
                ms=size,
                mew=0,
                color=tint,
                rasterized=True,
                label=name if len(sweeps) > 1 else None,
            )
        section = diagram.settings["section"]
        panel.set_ylabel(
            style.literal(
                f"{section} of {diagram.species[i]}"
                if section in ("maxima", "minima")
                else diagram.species[i]
            )
        )
    style.legend(pairs[0][0], markerscale=4)
    return pairs[0][0].figure


def _places(branch: Branch, bifurcations: np.ndarray) -> np.ndarray:
    """A branch's indices, and a fractional one where its stable part meets a bifurcation."""
    places, values = list(map(float, range(len(branch.values)))), branch.values
    for k in np.flatnonzero(np.diff(branch.stable) & (np.diff(values) != 0)):
        shares = (bifurcations - values[k]) / (values[k + 1] - values[k])
        if (within := shares[(shares > 0) & (shares < 1)]).size:
            places.append(k + (within.min() if branch.stable[k] else within.max()))
    return np.sort(places)


def _draw_branch(ax: Any, branch: Branch, i: int, marked: np.ndarray, minima: bool) -> None:
    is_cycle = branch.kind == "cycle"
    along = functools.partial(np.interp, _places(branch, marked), range(len(branch.values)))
    for values, stable in itertools.product(
        (branch.high, branch.low)[: 1 + (is_cycle and minima)], (False, True)
    ):
        part = (along(branch.stable) > 0) == stable
        part = np.convolve(part, [1, 1, 1], "full")[1:-1] > 0 if not stable else part
        if part.any():
            ax.plot(
                along(branch.values),
                np.where(part, along(values[:, i]), np.nan),
                "-" if stable else ":" if is_cycle else "--",
                color=style.colour(2 * is_cycle) if stable else _PALE[is_cycle],
                lw=(1.3, 2.6)[is_cycle] if stable else (0.9, 1.4)[is_cycle],
                zorder=2.5 if stable else 1.5,
                label=f"{'stable' if stable else 'unstable'} {branch.kind}",
            )


def _height(result: Continuation, found: Bifurcation, i: int) -> float:
    """On a branch of cycles, the peak of the one that is most like it."""
    branch = result.branches[found.branch]
    if branch.kind != "cycle":
        return found.y[i]
    period = found.period or branch.period.max()
    unlike = abs(np.log(branch.period / period)) + abs(branch.values - found.value) / np.ptp(
        result.span
    )
    return branch.high[unlike.argmin(), i]


def _draw_diagram(result: Continuation, i: int, minima: bool, ax: Any) -> None:
    marked = np.array([b.value for b in result.bifurcations])
    for branch in result.branches:
        _draw_branch(ax, branch, i, marked, minima)
    for found in result.bifurcations:
        mark, is_hollow = marks.BIFURCATIONS[found.kind], found.criticality == "subcritical"
        name = (
            " ".join(filter(None, (found.criticality, mark.name)))
            + ", approximate" * found.approximate
        )
        colours = (marks.RED, "white")[:: -1 if is_hollow else 1]
        look = {
            "mfc": colours[0],
            "mec": colours[1],
            "mew": 1.2 if is_hollow else 0.5,
            "ms": 6.5 - is_hollow,
        }
        ax.plot(found.value, _height(result, found, i), mark.marker, zorder=5, label=name, **look)


def branches(
    result: Continuation,
    ax: Any = None,
    species: Any = None,
    minima: bool = True,
    log: Any = False,
    inset: Any = None,
) -> Any:
    """Equilibria, and the extremes of cycles; solid where stable and broken where not.

    `log` is for the densities, or a pair for both axes. `inset` is a window on the first panel.
    """
    pairs = _panels(result.model.species, ax, species, result.parameter)
    logs = (False, log) if np.ndim(log) == 0 else log
    if logs[0] and result.span[0] <= 0:
        raise InputError(f"A logarithmic axis needs a span of {result.parameter} above 0.")
    for panel, i in pairs:
        _draw_diagram(result, i, minima, panel)
        for is_log, scale in zip(logs, (panel.set_xscale, panel.set_yscale)):
            if is_log:
                scale("log", nonpositive="mask")
        panel.set(xlim=result.span, ylabel=style.literal(result.model.species[i]))
        style.short_ticks(panel)
    first, i = pairs[0]
    style.figure_legend(first)
    if inset is not None:
        names, usual = (result.parameter, result.model.species[i]), (result.span, first.get_ylim())
        window = placing.window_of(inset, names, usual, "inset")
        placing.inset(first, window, functools.partial(_draw_diagram, result, i, minima))
    return first.figure
