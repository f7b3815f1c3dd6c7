"""The parts of a fold curve on which the saddle-node lies on a cycle."""

from collections.abc import Sequence

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.saddle_nodes import are_on_a_cycle
from jaxpp.analysis.continuation.steady import SteadyCurve
from jaxpp.analysis.curves.traces import Trace

_PARTS, _SECTIONS = 12, 3  # a step is cut into so many, so often, to find where such a part ends
_NEAR = 0.1  # in the curves' features


def _between(curve: SteadyCurve, a: Point, b: Point) -> list[Point]:
    if not (length := np.linalg.norm(curve.weights(a.z) * (b.z - a.z))):
        return []
    base = Point(a.z, (b.z - a.z) / length, a.detail)
    return list(filter(None, (correct(curve, base, length * k / _PARTS) for k in range(1, _PARTS))))


def _last_on_a_cycle(curve: SteadyCurve, inside: Point, outside: Point) -> Point:
    for _ in range(_SECTIONS):
        points = [inside, *_between(curve, inside, outside), outside]
        first_off = 1 + np.append(are_on_a_cycle(curve, points[1:-1]), False).argmin()
        inside, outside = points[first_off - 1], points[first_off]
    return inside


def on_a_cycle(fold: Trace, hints: Sequence[np.ndarray]) -> list[Trace]:
    """`hints` are the features of saddles that a loop has brought to a fold.

    A part begins at each, and may be shorter than a step, so the points are set closer there.
    """
    curve, points, found = fold.curve, list(fold.points), []
    misses = (
        abs(fold.features - hint).max(1) for hint in hints if len(hint) == len(fold.features.T)
    )
    nearest = {int(miss.argmin()) for miss in misses if miss.min() < _NEAR}
    for k in sorted({k - side for k in nearest for side in (0, 1)}, reverse=True):
        if 0 <= k < len(fold.points) - 1:
            points[k + 1 : k + 1] = _between(curve, *fold.points[k : k + 2])
    edges = np.flatnonzero(np.diff(are_on_a_cycle(curve, points), prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2):
        own, (beginning, end) = points[first:stop], fold.ends
        if first:
            own.insert(0, _last_on_a_cycle(curve, own[0], points[first - 1]))
            beginning = Ending.LEAVES_THE_CYCLE
        if stop < len(points):
            own.append(_last_on_a_cycle(curve, own[-1], points[stop]))
            end = Ending.LEAVES_THE_CYCLE
        found.append(Trace("saddle_node_on_cycle", curve, own, (beginning, end)))
    return found
