"""The lines on which something is 0: nullclines, and the thresholds of a model's switches."""

from collections.abc import Callable

import jax
import numpy as np

from jaxpp.analysis.planar.plane import Plane, Window
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.results.base import Result

_GRID = 201
_INSET = 1e-7  # of the window; on an axis itself, a rate per head is a limit
_BISECTIONS = 24
_JUMP = 1e-3  # of the change across a cell: if so much is left at the root, it is a jump or a pole
_BESIDE = 1e-7  # of the window


class Nullcline(Result):
    """A piece of the line on which one variable does not change: one of `Portrait.nullclines`.

    Attributes:
        variable: its name.
        y: points along it, shape `(points, 2)`.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.portrait(pp.models.rosenzweig_macarthur, layers=["nullclines"])
        >>> {round(float(one.y[0, 0]), 3) for one in found.nullclines if one.variable == "predator"}
        {0.667}
    """

    variable: str
    y: np.ndarray


class Threshold(Result):
    """A piece of the line on which the equations switch: one of `Portrait.thresholds`.

    Attributes:
        y: points along it, shape `(points, 2)`.
        sliding: marks the points toward which both sides push, so that orbits run along the line.

    Example:
        >>> import jaxpp as pp
        >>> rates = lambda t, x, p: (1 - x[1] - 2 * (x[0] > 1.5), x[0] - 1 - x[1])
        >>> model = pp.Model(rates, species=["pest", "enemy"], initial=[2, 2])
        >>> [line] = pp.portrait(model, layers=["thresholds"]).thresholds
        >>> round(float(line.y[0, 0]), 3), bool(line.sliding.any())
        (1.5, True)
    """

    y: np.ndarray
    sliding: np.ndarray


def _places(indices: np.ndarray) -> np.ndarray:
    """A little lopsided, so that no round number is on the grid."""
    return _INSET + indices * (1 - 7.3 * _INSET) / (_GRID - 1)


def _zeros(function: Callable[[np.ndarray], np.ndarray], window: Window) -> list[np.ndarray]:
    """Lines of places. Each point is moved onto the root, along its edge of the grid."""
    import contourpy

    def at(indices: np.ndarray) -> np.ndarray:
        return function(window.points(_places(indices)))

    values = at(np.stack(np.meshgrid(*[np.arange(_GRID)] * 2), -1))
    finder = contourpy.contour_generator(z=np.ma.masked_invalid(values), corner_mask=False)
    lines = list(map(np.asarray, finder.lines(0)))
    if not lines:
        return []
    indices = np.vstack(lines)
    low, high = np.floor(indices + 1e-12), np.ceil(indices - 1e-12)
    below, above = at(low), at(high)
    change = np.minimum(abs(below), abs(above)) + _JUMP * abs(above - below)
    for _ in range(_BISECTIONS):
        value = at(middle := (low + high) / 2)
        is_short = (np.sign(value) == np.sign(below))[:, None]
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    is_root = abs(value) <= np.maximum(_JUMP * change, _JUMP**2 * abs(above - below))
    places, pieces = _places(middle), []
    for rows in np.split(np.arange(len(places)), np.cumsum(list(map(len, lines)))[:-1]):
        for run in np.split(rows, np.flatnonzero(np.diff(is_root[rows])) + 1):
            pieces += [places[run]] * bool(len(run) > 1 and is_root[run[0]])
    return pieces


def nullclines_in(plane: Plane, window: Window) -> list[Nullcline]:
    """Without the axes, on which an absent population rests too."""
    names = plane.bound.model.species
    return [
        Nullcline(names[i], window.points(line))
        for column, i in enumerate(plane.shown)
        for line in _zeros(lambda points, k=column: plane.rates(points)[..., k], window)  # type: ignore[misc]
    ]


@unchecked
def thresholds_in(plane: Plane, window: Window) -> list[Threshold]:
    if not (switches := plane.bound.dynamics.switches):
        return []
    each = jax.jit(jax.vmap(lambda y: switches(0.0, y, plane.bound.model.constants)[1]))

    def gaps(points: np.ndarray) -> np.ndarray:
        y = plane.states(points.reshape(-1, 2))
        return np.asarray(each(y)).reshape(*points.shape[:-1], -1)

    found = []
    for number in range(len(switches)):
        for line in _zeros(lambda points, k=number: gaps(points)[..., k], window):  # type: ignore[misc]
            normal = np.gradient(line, axis=0)[:, ::-1] * [1, -1]
            normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300
            beside = window.points(line + _BESIDE * np.array([-normal, normal]))
            pushes = (window.velocities(beside, plane.motion(beside)) * normal).sum(-1)
            found.append(Threshold(window.points(line), (pushes[0] > 0) & (pushes[1] < 0)))
    return found
