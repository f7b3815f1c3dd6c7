"""The stable and unstable manifolds of the saddles of a plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.planar import saddles
from jaxpp.analysis.planar.paths import orbit_from
from jaxpp.analysis.planar.plane import Plane, Window
from jaxpp.modeling.model import Model
from jaxpp.results.base import Result, counted, numbers, table


class Separatrix(Result):
    """One branch of a saddle's manifolds.

    Attributes:
        saddle: its place in the plane, shape `(2,)`.
        stable: whether orbits on this branch run toward the saddle.
        y: shape `(points, 2)`, from the saddle outward, whichever way the time runs.
    """

    saddle: np.ndarray
    stable: bool
    y: np.ndarray

    def summary(self) -> str:
        kind = "stable" if self.stable else "unstable"
        return f"{kind} separatrix from {numbers(self.saddle)} to {numbers(self.y[-1], 4)}"


class Separatrices(Result, Sequence):
    """A sequence of `Separatrix`, in the two variables `species`, as far as the `window` goes."""

    model: Model
    species: tuple[str, ...]
    window: np.ndarray
    items: tuple[Separatrix, ...]
    remarks: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def summary(self) -> str:
        rows = [
            (numbers(b.saddle), "stable" if b.stable else "unstable", numbers(b.y[-1], 4))
            for b in self
        ]
        title = f"{self.model.name}: {counted(len(self), 'separatrix', 'separatrices')}"
        lines = table((f"saddle ({', '.join(self.species)})", "branch", "followed to"), rows)
        return "\n".join([title, *lines * bool(rows), *self.remarks])


def separatrices_in(
    plane: Plane, window: Window, points: Sequence[Equilibrium]
) -> tuple[list[Separatrix], list[str]]:
    """Those that enter the window, but for any along an axis; and remarks on those not followed."""
    dynamics, shown, found, remarks = plane.bound.dynamics, plane.shown, [], []
    extent = np.diff(window.ends)[:, 0] @ abs(plane.basis)
    for point in (point for point in points if plane.holds(point.y)):
        if point.jacobian is None or not point.hyperbolic:
            if not point.stable and point.isolated and not point.eigenvalues.imag.any():
                what = point.kind if not point.hyperbolic else "sliding"
                remarks.append(
                    f"Any separatrices of the {what} equilibrium {numbers(point.y[shown], 4)} are "
                    "not followed."
                )
            continue
        for rate, direction in saddles.departures(dynamics, point.y, point.jacobian, extent) or ():
            for start in point.y + np.outer([1, -1], saddles.OFFSET * direction):
                if not saddles.leads_inside(dynamics, start, plane.spanned):
                    continue
                y = orbit_from(plane.flows[rate > 0], shown, window, start, abs(rate))
                if len(y) > 1:
                    path = np.vstack([point.y, y])[:, shown]
                    found.append(Separatrix(point.y[shown], bool(rate < 0), path))
    return found, remarks
