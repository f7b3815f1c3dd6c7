"""Orbit diagrams and branches against one parameter."""

import functools
from typing import Any

import numpy as np

from jaxpp.analysis.attractors.orbit_diagram import OrbitDiagram
from jaxpp.analysis.continuation.diagram import Continuation
from jaxpp.analysis.continuation.records import Branch
from jaxpp.plots import style

# Several dashed lines on top of each other would pass for a solid one of the same colour.
_PALE = ("#8fbfdc", "#b5b5b5")
_MARKERS = {
    "hopf": "o", "fold": "s", "transcritical": "D", "pitchfork": "P", "period_doubling": "^",
    "cycle_fold": "v", "torus": "*", "cycle_transcritical": "X",
}  # fmt: skip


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


def branches(result: Continuation, ax: Any = None, species: Any = None, minima: bool = True) -> Any:
    """Equilibria, and the extremes of cycles; solid where stable and dashed where not."""
    pairs = _panels(result.model.species, ax, species, result.parameter)
    marks = np.array([b.value for b in result.bifurcations])
    for panel, i in pairs:
        for branch in result.branches:
            cycle = branch.kind == "cycle"
            along = functools.partial(np.interp, _places(branch, marks), range(len(branch.values)))
            for values in (branch.high, branch.low)[: 1 + (cycle and minima)]:
                for stable in (False, True):
                    part = (along(branch.stable) > 0) == stable
                    part = np.convolve(part, [1, 1, 1], "full")[1:-1] > 0 if not stable else part
                    if part.any():
                        label = f"{'stable' if stable else 'unstable'} {branch.kind}"
                        panel.plot(
                            along(branch.values),
                            np.where(part, along(values[:, i]), np.nan),
                            "-" if stable else "--",
                            color=style.colour(2 * cycle) if stable else _PALE[cycle],
                            lw=1.7 if stable else 0.9,
                            zorder=2.5 if stable else 1.5,
                            label=label,
                        )
        for b in result.bifurcations:
            branch = result.branches[b.branch]
            height = b.y[i]
            if branch.kind == "cycle":
                height = branch.high[
                    np.argmin(
                        abs(np.log(branch.period / b.period))
                        + abs(branch.values - b.value) / np.ptp(result.span)
                    ),
                    i,
                ]
            panel.plot(
                b.value,
                height,
                _MARKERS[b.kind],
                color=style.colour(1),
                mec="white",
                mew=0.5,
                ms=6.5,
                zorder=5,
                label=b.kind.replace("_", " ").replace("hopf", "Hopf"),
            )
        panel.set(xlim=result.span, ylabel=style.literal(result.model.species[i]))
    style.figure_legend(pairs[0][0])
    return pairs[0][0].figure
