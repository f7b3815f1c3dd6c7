"""Pseudo-arclength continuation of any curve F(z) = 0, with its events located."""

import abc
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from jaxpp.analysis.continuation.endings import Ending

_LARGEST_DENSE = 110
_FAINT = 1e-5
_ON_THE_EDGE = 1e-9  # of a span


@dataclass(frozen=True)
class Point:
    """A point of a curve. The last entries of `z` are parameters, scaled to [0, 1]."""

    z: np.ndarray
    tangent: np.ndarray
    detail: Any = None  # whatever the curve's tests and records need
    tests: dict[tuple[str, str | None], float] = field(default_factory=dict)  # by (kind, species)


class Curve(abc.ABC):
    """The equations of one curve. Steps are measured in the norm that `weights` gives."""

    parameters = 1
    longest_step = 0.02
    tolerance = 1e-10
    noise = 1e-9  # a smaller test value has no sign
    most_steps = 1500
    most_events = 100
    keeps_events = False  # among its points
    final_events: ClassVar[dict[str, Ending]] = {}  # by kind, those at which it ends

    @abc.abstractmethod
    def evaluate(self, z: np.ndarray, near: Point) -> tuple[np.ndarray, Any, Any] | None:
        """F, its Jacobian (dense or sparse) and the point's detail; None if that fails."""

    @abc.abstractmethod
    def weights(self, z: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        """Functions that change sign at an event."""

    @abc.abstractmethod
    def ending(self, points: list[Point]) -> Ending | None:
        """Why the curve ends at the last point, if it does."""

    def refusal(self, point: Point) -> Ending | None:
        """Why the point is no state of the model, if it is none."""
        return None

    def prepared(self, point: Point) -> tuple[Point, float]:
        """The point to step from, perhaps on a new mesh, and the longest step allowed from it."""
        return point, self.longest_step


class _LostError(Exception):
    pass


def solve_bordered(jacobian: Any, rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For a dense or sparse Jacobian, with the dense `rows` that make it square."""
    if isinstance(jacobian, np.ndarray) or rows.shape[-1] < _LARGEST_DENSE:
        dense = jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
        return np.linalg.solve(np.vstack([dense, rows]), targets)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    below, columns = np.indices((rows := np.atleast_2d(rows)).shape).reshape(2, -1)
    places = np.append(jacobian.row, jacobian.shape[0] + below), np.append(jacobian.col, columns)
    entries = np.append(jacobian.data, rows)
    # A full row that became a pivot would fill the factors, so those are scaled down.
    is_full = np.bincount(places[0], minlength=len(targets)) > len(targets) / 2
    largest = np.zeros(len(targets))
    np.maximum.at(largest, places[0], abs(entries))
    scale = np.where(is_full, _FAINT / np.where(largest > 0, largest, 1), 1)
    matrix = sparse.csc_matrix((entries * scale[places[0]], places), (len(targets),) * 2)
    return splu(matrix).solve(targets * scale[:, None])


def correct(curve: Curve, base: Point, step: float, fixed: int | None = None) -> Point | None:
    """The point `step` along the tangent, by Newton's method across it or with one entry fixed."""
    weights, z = curve.weights(base.z), base.z + step * base.tangent
    row = weights**2 * base.tangent if fixed is None else np.eye(1, len(z), fixed % len(z))[0]
    previous = np.inf
    for _ in range(9):
        found = curve.evaluate(z, base)
        if found is None:
            return None
        targets = np.zeros((len(z), 2))
        targets[:-1, 0], targets[-1, 1] = -found[0], 1
        try:
            change, tangent = solve_bordered(found[1], row, targets).T
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        size = float(np.linalg.norm(weights * change))
        # Near a branch point the last digits cannot be had, and need not be.
        if size < curve.tolerance or previous / 4 < size < 1e3 * curve.tolerance:
            tangent = tangent / np.linalg.norm(weights * tangent)
            point = Point(
                z + change, tangent * np.sign(tangent @ (weights**2 * base.tangent) or 1), found[2]
            )
            return replace(point, tests=curve.tests(point))
        if not size < min(1.5 * previous, 10 * curve.longest_step):
            return None
        z, previous = z + change, size
    return None


def _locate(curve: Curve, base: Point, end: Point, name: tuple[str, str | None]) -> Point | None:
    from scipy.optimize import brentq

    reach = float((end.z - base.z) @ (curve.weights(base.z) ** 2 * base.tangent))
    known = {0.0: base, reach: end}

    def test(step: float) -> float:
        # Right on a branch point Newton's method is singular, and a hair beside it is not.
        beside = (correct(curve, base, step + share * reach) for share in (0, 1e-9, -1e-7))
        point = known.get(step) or next(filter(None, beside), None)
        if point is None:
            raise _LostError
        known[step] = point
        return point.tests[name]

    try:
        brentq(test, 0.0, reach, xtol=1e-11, rtol=1e-9, maxiter=40, disp=False)
    except _LostError:
        if between := _interpolated(curve, base, known, name):
            return between
    best = min(known.values(), key=lambda point: abs(point.tests[name]))
    if abs(least := best.tests[name]) < 1e-7:
        return best
    # A test changes sign at a pole too. It then only grows from the ends inward.
    is_an_end = best is base or best is end
    is_a_pole = is_an_end and any(point.tests[name] / least > 10 for point in known.values())
    is_small = abs(least) < 1e-3 * max(abs(base.tests[name]), abs(end.tests[name]))
    return best if is_small and not is_a_pole else None


def _interpolated(
    curve: Curve, base: Point, known: dict[float, Point], name: tuple[str, str | None]
) -> Point | None:
    """A test's zero at a branch point, from points either side that Newton's method reaches."""
    (s0, a), (s1, b) = sorted(known.items(), key=lambda one: abs(one[1].tests[name]))[:2]
    if a.tests[name] == b.tests[name] or abs(a.tests[name]) < 1e-7:
        return None
    guess = s0 - a.tests[name] * (s1 - s0) / (b.tests[name] - a.tests[name])
    steps = guess + max(known) * np.array([-0.1, -0.05, 0.05, 0.1])
    near = list(filter(None, (correct(curve, base, step) for step in steps)))
    tests = np.array([point.tests[name] for point in near])
    if len(near) < len(steps) or abs(np.sign(np.diff(tests)).sum()) < len(steps) - 1:
        return None
    z = np.polyfit(tests / abs(tests).max(), [point.z for point in near], len(near) - 1)[-1]
    if (found := curve.evaluate(z, base)) is None:
        return None
    point = Point(z, near[1].tangent, found[2])
    point = replace(point, tests=curve.tests(point))
    return point if abs(point.tests[name]) < 1e-3 * abs(tests).min() else None


def _last_admitted(curve: Curve, base: Point, step: float) -> Point:
    """By bisection, where the curve is refused within a step."""
    inside, outside, last = 0.0, step, base
    for _ in range(14):
        point = correct(curve, base, middle := (inside + outside) / 2)
        if point and not curve.refusal(point):
            inside, last = middle, point
        else:
            outside = middle
    return last


def _step(curve: Curve, base: Point, step: float) -> tuple[Point | None, bool]:
    """The next point, and whether it lies on the edge of the parameters' box."""
    point, axes = None, range(-curve.parameters, 0)
    for _ in range(2):  # first by the prediction, then by where the correction went
        ahead = base.z + step * base.tangent if point is None else point.z
        edges = [
            ((np.clip(ahead[axis], 0, 1) - base.z[axis]) / base.tangent[axis], axis)
            for axis in axes
            if not 0 <= ahead[axis] <= 1 and base.tangent[axis]
        ]
        if edges:
            to_edge, axis = min(edges)  # near a corner, a step can pass two
            point = correct(curve, base, to_edge, axis) if abs(to_edge) < 2 * step else None
            is_inside = point and abs(point.z[axes] - 0.5).max() < 0.5 + _ON_THE_EDGE
            return (point if is_inside else None), True
        point = point or correct(curve, base, step)
        if point is None:
            break
    return point, False


def follow(
    curve: Curve, start: Point, step: float
) -> tuple[list[Point], list[tuple[Any, Point]], Ending]:
    """The points from `start` along its tangent, the events among them, and why they end."""
    points, events = [start], list[tuple[Any, Point]]()
    for _ in range(curve.most_steps):
        base, longest = curve.prepared(points[-1])
        met: list[tuple[Any, Point]] = []
        step, weights = min(step, longest), curve.weights(base.z)
        base = replace(base, tangent=base.tangent / np.linalg.norm(weights * base.tangent))
        while True:
            point, at_edge = _step(curve, base, step)
            turn = (
                np.inf
                if point is None
                else np.linalg.norm(weights * (point.tangent - base.tangent))
            )
            if (
                point
                and turn < 0.35
                and np.linalg.norm(weights * (point.z - base.z))
                < 1.3 * step + 1e-6 + step * at_edge
            ):
                break
            step /= 3
            if step < 1e-7 * curve.longest_step:
                edge = np.minimum(base.z, 1 - base.z)[-curve.parameters :].min() < 1e-4
                return (
                    points,
                    events,
                    Ending.END_OF_SPAN if edge else Ending.LOST,
                )
        step, taken = step * float(np.clip(0.15 / max(turn, 1e-9), 0.6, 1.9)), step
        for name, before in base.tests.items():
            after = point.tests[name]
            if (
                max(abs(before), abs(after)) < 10 * curve.noise
                or min(abs(before), abs(after)) < curve.noise / 1e3
            ):
                continue
            if before * after < 0 and (event := _locate(curve, base, point, name)):
                met += [] if curve.refusal(event) else [(name, event)]
            elif 0 < after / before < 1:  # do not jump over a dip through zero and back
                step = min(step, max(1.37 * taken * after / (before - after), 0.02 * longest))
        ahead = weights**2 * base.tangent
        for name, event in sorted(met, key=lambda one: one[1].z @ ahead):
            events.append((name, event))
            points += [event] * curve.keeps_events
            if name[0] in curve.final_events:
                return points, events, curve.final_events[name[0]]
        if refusal := curve.refusal(point):
            return [*points, _last_admitted(curve, base, taken)], events, refusal
        points.append(point)
        if len(events) > curve.most_events:
            return points, events, Ending.MANY_EVENTS
        if reason := Ending.END_OF_SPAN if at_edge else curve.ending(points):
            return points, events, reason
    return points, events, Ending.MANY_STEPS


def follow_both_ways(
    curve: Curve, start: Point
) -> tuple[list[Point], list[Any], tuple[Ending, Ending]]:
    """The whole curve through `start`, unless it closes on itself in one direction."""
    points, events, last = follow(curve, start, curve.longest_step / 7)
    if last == Ending.CLOSES:
        return points, events, (last, last)
    back = replace(start, tangent=-start.tangent)
    earlier, more, first = follow(
        curve, replace(back, tests=curve.tests(back)), curve.longest_step / 7
    )
    return earlier[:0:-1] + points, more + events, (first, last)
