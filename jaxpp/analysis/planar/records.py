"""What `portrait` returns."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxpp.analysis.attractors.basins import Attractor
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.analysis.planar.contours import Nullcline, Threshold
from jaxpp.analysis.planar.separatrices import (
    Separatrix,
)
from jaxpp.errors import InputError, unknown
from jaxpp.modeling.model import Model
from jaxpp.results.base import Result, counted, numbers

LAYERS = (
    "field", "nullclines", "equilibria", "separatrices", "cycles", "basins", "thresholds", "orbits",
)  # fmt: skip


class Portrait(Result):
    """A phase portrait in the two variables `species`. Draw it with `pp.plot`.

    Attributes:
        model: the model, with the parameter values that were used.
        species: the two variables that are shown.
        window: each one's lowest and highest value, shape `(2, 2)`.
        log: for each, whether its axis is in logarithms.
        layers: those that were worked out.
        held: the values of any other variables.
        equilibria, cycles: as `pp.equilibria` and `pp.limit_cycle` give them, stable or not.
        kinds: of those equilibria within the plane, whether or not others could invade it.
        cycle_lines: for each cycle, points of shape `(points, 2)` that are close on the page.
        attractors: each an `Attractor`.
        nullclines: pieces, each a `Nullcline`. The axes are left out.
        separatrices: each a `Separatrix`.
        thresholds: pieces, each a `Threshold`.
        orbits: arrays of shape `(points, 2)`, in the order of time.
        field: points and the derivatives there, shape `(2, rows, columns, 2)`.
        basins: on an even grid over the window, an index into `attractors`; -1 where a run did not
            settle, -2 where it diverged or failed, and -4 outside the model's states.
        remarks: on what could not be determined.

    Example:
        >>> import jaxpp as pp
        >>> rivals = pp.Model(lambda t, x, p: 1 - x - 3 * x[::-1], species=["a", "b"])
        >>> pp.portrait(rivals).kinds
        ('unstable node', 'stable node', 'stable node', 'saddle')
    """

    model: Model
    species: tuple[str, ...]
    window: np.ndarray
    log: np.ndarray
    layers: tuple[str, ...]
    held: dict[str, float]
    equilibria: Equilibria
    kinds: tuple[str, ...]
    cycles: tuple[Cycle, ...]
    cycle_lines: tuple[np.ndarray, ...]
    attractors: tuple[Attractor, ...]
    nullclines: tuple[Nullcline, ...]
    separatrices: tuple[Separatrix, ...]
    thresholds: tuple[Threshold, ...]
    orbits: tuple[np.ndarray, ...]
    field: np.ndarray | None
    basins: np.ndarray | None
    remarks: tuple[str, ...]

    def summary(self) -> str:
        spans = (f"{name} in [{a:.4g}, {b:.4g}]" for name, (a, b) in zip(self.species, self.window))
        lines = [
            *(f"{kind} at {numbers(e.y)}" for e, kind in zip(self.equilibria, self.kinds)),
            *(f"{cycle.stability} cycle of period {cycle.period:.6g}" for cycle in self.cycles),
            counted(len(self.separatrices), "separatrix", "separatrices"),
        ]
        title = f"{self.model.name}: phase portrait for {' and '.join(spans)}"
        return "\n".join([title, *(f"  {line}" for line in lines), *self.remarks])


def checked_layers(layers: Any) -> tuple[str, ...]:
    layers = LAYERS if layers is None else [layers] if isinstance(layers, str) else layers
    if not isinstance(layers, Collection):
        raise InputError(f"layers must be a list of names, of {', '.join(LAYERS)}.")
    for name in layers:
        if name not in LAYERS:
            raise unknown("layer", name, LAYERS)
    return tuple(name for name in LAYERS if name in layers)
