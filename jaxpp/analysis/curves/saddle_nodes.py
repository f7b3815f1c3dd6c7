"""The parts of a fold curve on which the saddle-node lies on a cycle."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.saddle_nodes import are_on_a_cycle
from jaxpp.analysis.continuation.steady import SteadyCurve
from jaxpp.analysis.curves.traces import Trace

_PARTS, _SECTIONS = 12, 3  # a step is cut into so many, so often, to find where such a part ends
_NEAR = 0.01  # in the curve's norm
_CLOSER = np.geomspace(2e-5, 5e-3, 7)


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


def _round(fold: Trace, hint: np.ndarray) -> Iterator[tuple[float, Point]]:
    """Points of the fold ever closer to a saddle beside it, each with its place on the fold."""
    if len(hint) != len(fold.points[0].z):
        return
    curve, z = fold.curve, np.array([point.z for point in fold.points])
    weights = curve.weights(hint)
    offsets, chords = (hint - z[:-1]) * weights, np.diff(z, axis=0) * weights
    lengths = np.linalg.norm(chords, axis=1) + 1e-300
    shares = ((offsets * chords).sum(1) / lengths**2).clip(0, 1)
    misses = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
    if not misses.size or misses[k := int(misses.argmin())] > _NEAR:
        return
    # The saddle lies off the fold along the null vector, so its parameters place it better.
    base = Point(z[k], chords[k] / weights / lengths[k], fold.points[k].detail)
    step = shares[k] * lengths[k]
    for _ in range(3):
        if (point := correct(curve, base, step)) and (ahead := point.tangent[-2:]).any():
            step += np.clip((hint - point.z)[-2:] @ ahead / (ahead @ ahead), -_NEAR, _NEAR)
    for own in step + np.concatenate([-_CLOSER, [0], _CLOSER]):
        if point := correct(curve, base, own):
            arc = np.append(0, lengths.cumsum())
            yield float(np.interp(arc[k] + own, arc, range(len(arc)))), point


def on_a_cycle(fold: Trace, hints: Sequence[np.ndarray]) -> list[Trace]:
    """`hints` are the saddles, as z, that a loop has brought to a fold.

    A part begins at each, and may be far shorter than a step, so more points are set there.
    """
    more = [
        one for hint in hints for one in _round(fold, hint) if 0 < one[0] < len(fold.points) - 1
    ]
    points = [
        point for _, point in sorted([*enumerate(fold.points), *more], key=lambda one: one[0])
    ]
    curve, found = fold.curve, []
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
