"""The stable and unstable manifolds of the saddles of a plane."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.planar import saddles
from jaxpp.analysis.planar.paths import orbit_from
from jaxpp.analysis.planar.plane import Plane, Window
from jaxpp.modeling.model import Model
from jaxpp.results.base import Result, counted, numbers, table

_FIRST_SWING = 60  # e-folds at the saddle's rate
_BOUNDED = 30  # times the known states


class Separatrix(Result):
    """One branch of a saddle's manifolds.

    Attributes:
        saddle: its place in the plane, shape `(2,)`.
        stable: whether orbits on this branch run toward the saddle.
        y: shape `(points, 2)`, from the saddle outward, whichever way the time runs.

    Example:
        >>> import jaxpp as pp
        >>> rivals = pp.Model(lambda t, x, p: 1 - x - 3 * x[::-1], species=["a", "b"])
        >>> pp.separatrices(rivals)[0].saddle.round(3).tolist()
        [0.25, 0.25]
    """

    saddle: np.ndarray
    stable: bool
    y: np.ndarray

    def summary(self) -> str:
        kind = "stable" if self.stable else "unstable"
        return f"{kind} separatrix from {numbers(self.saddle)} to {numbers(self.y[-1], 4)}"


class Separatrices(Result, Sequence):
    """A sequence of `Separatrix`.

    Attributes:
        model: the model, with the parameter values that were used.
        species: the two variables.
        window: their ranges, shape `(2, 2)`, as far as the branches were followed.
        items: the branches.
        remarks: on any that could not be followed.

    Example:
        >>> import jaxpp as pp
        >>> rivals = pp.Model(lambda t, x, p: 1 - x - 3 * x[::-1], species=["a", "b"])
        >>> len(pp.separatrices(rivals))
        4
    """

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


def _starts(
    plane: Plane, point: Equilibrium, extent: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Each branch's eigenvalue and first state, if the point is a saddle of the plane."""
    dynamics = plane.bound.dynamics
    if point.jacobian is None or not plane.holds(point.y) or plane.kind(point) != "saddle":
        return
    sizes = extent @ abs(plane.basis)
    for rate, direction in saddles.departures(dynamics, point.y, point.jacobian, sizes) or ():
        for start in point.y + np.outer([1, -1], saddles.OFFSET * direction):
            if saddles.leads_inside(dynamics, start, plane.spanned):
                yield rate, start


def reach_of_separatrices(
    plane: Plane, points: Sequence[Equilibrium], known: np.ndarray
) -> Iterator[np.ndarray]:
    """The lowest and highest states of the unstable ones that stay near the `known` states."""
    sizes = np.where(known.any(0), abs(known).max(0), 1)
    each = (one for point in points for one in _starts(plane, point, sizes[plane.shown]))
    for rate, start in each if plane.is_invariant else ():
        if rate > 0:
            run = plane.flows.forward.run(start[None], _FIRST_SWING / rate)
            reach = np.array([run.low[0].min(0), run.high[0].max(0)])
            if (abs(reach) < _BOUNDED * sizes).all():
                # A dive toward an axis would stretch a logarithmic window without end.
                least = np.where(known > 0, known, np.inf).min(0)
                yield np.where(reach > 0, np.maximum(reach, np.minimum(least, reach[1])), reach)


def separatrices_in(
    plane: Plane, window: Window, points: Sequence[Equilibrium]
) -> tuple[list[Separatrix], list[str]]:
    """Those that enter the window, but for any along an axis; and remarks on those not followed."""
    shown, found, remarks = plane.shown, [], []
    for point in (point for point in points if plane.holds(point.y)):
        kind = plane.kind(point)
        is_unclear = kind in ("non-hyperbolic", "singular") and not point.eigenvalues.imag.any()
        if is_unclear or (point.jacobian is None and point.isolated and not point.stable):
            remarks.append(
                f"Any separatrices of the {kind if is_unclear else 'sliding'} equilibrium "
                f"{numbers(point.y[shown], 4)} are not followed."
            )
        for rate, start in _starts(plane, point, np.diff(window.ends)[:, 0]):
            if len(y := orbit_from(plane.flows[rate > 0], shown, window, start, abs(rate))) > 1:
                # Backward, a supplied variable runs on through 0.
                is_state = ~((y < 0) & plane.bound.dynamics.is_non_negative).any(1)
                path = np.vstack([point.y, y[np.logical_and.accumulate(is_state)]])[:, shown]
                found.append(Separatrix(point.y[shown], bool(rate < 0), path))
    return found, remarks
