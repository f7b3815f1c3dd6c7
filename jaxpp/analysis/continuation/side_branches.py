"""Where a branch of cycles leaves another: at a branch point, or as an invader enters."""

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct, solve_bordered
from jaxpp.analysis.continuation.periodic import PeriodicCurve
from jaxpp.engine.coordinates.positions import from_logs, to_logs

_STRAIGHT = 1e-7  # of the span: a smaller move of the parameter may be rounding
_STEPS_ACROSS = (2e-2, 5e-3)
_DEPTHS = (18, 22, 14)  # e-folds under the density that counts as unbounded
_TURNS = 12  # round the cycle, for the proportions of a group to settle


def passes_straight(points: list[Point], event: Point) -> bool:
    """Whether the parameter goes on through a multiplier of 1, where at a fold it would turn."""
    k = next((k for k, point in enumerate(points[1:-1], 1) if point is event), None)
    if k is None:
        return False
    moves = np.diff([point.z[-1] for point in points[k - 1 : k + 2]])
    return bool(moves.prod() > 0 and abs(moves).min() > _STRAIGHT)


def across(curve: PeriodicCurve, event: Point, neighbour: Point) -> Point | None:
    """A point of the other branch through a branch point.

    The Jacobian has two null vectors there. With the known branch's chord as its border it is all
    but singular, so inverse iteration finds the other one (Keller 1977).
    """
    if (found := curve.evaluate(event.z, event)) is None:
        return None
    weights, way = curve.weights(event.z), np.random.default_rng(0).normal(size=len(event.z))
    try:
        for _ in range(2):
            border = weights**2 * (neighbour.z - event.z)
            way = solve_bordered(found[1], border, way[:, None])[:, 0]
            way /= np.linalg.norm(weights * way)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    points = (correct(curve, Point(event.z, way), step) for step in _STEPS_ACROSS)
    return next(filter(None, points), None)


def _rare_logs(event: Point, members: np.ndarray) -> np.ndarray:
    """The logarithms of a rare population at each node, up to a constant; (nodes, members)."""
    legs, logs = event.detail.legs, [np.zeros(len(members))]
    maps = legs.by_rare[:, members][..., members]
    maps = maps if maps.any() else np.ones_like(maps)  # a species has no tangent
    for gains, shares in [*zip(legs.gains[:, members], maps)] * _TURNS:
        top = logs[-1].max()
        logs.append(gains + top + np.log(abs(shares @ np.exp(logs[-1] - top)) + 1e-300))
    last = np.array(logs[-1 - len(maps) : -1])
    return last - last.max()


def invaded(curve: PeriodicCurve, event: Point, invader: str) -> tuple[PeriodicCurve, Point | None]:
    """The cycles with the invader, and one of them on which it is rare."""
    setting, dynamics, orbit = curve.setting, curve.setting.dynamics, curve.orbit(event.z)
    stay = ~curve.present & ~dynamics.mask(curve.entrants[invader].own)
    new = ~curve.present & ~dynamics.whole(stay)
    wider = PeriodicCurve(setting, curve.present | new, curve.drive)
    logs = np.where(dynamics.is_log, to_logs(dynamics, orbit.nodes), orbit.nodes)
    rare = _rare_logs(event, np.flatnonzero(new))
    node, member = np.unravel_index(rare.argmax(), rare.shape)
    fixed = int(node * wider.count + np.flatnonzero(new[wider.present])[member])
    for depth in _DEPTHS:
        logs[:, new] = setting.huge[new].min() - depth + rare
        z = wider.seed(from_logs(dynamics, logs)[:, wider.present], orbit.period, event.z[-1]).z
        if point := correct(wider, Point(z, np.eye(1, len(z), fixed)[0]), 0, fixed):
            return wider, point
    return wider, None
