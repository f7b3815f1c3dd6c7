"""The extremes of a quantity over all the unknowns that the data allow.

Those are the candidates whose cost is at most a limit above the optimum's, so the extremes are the
ends of the quantity's profile-likelihood interval. Each step goes to the extreme of the quantity's
tangent over the cost's quadratic model, as in Venzon and Moolgavkar (1988). Where both are exact,
the first step from the optimum lands on the end of Wald's interval.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpp.fitting.objective import Objective
from jaxpp.fitting.unknowns import Unknowns

# Given candidates and their rows: the values to be raised, and their slopes by the unknowns.
Target = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_ITERATIONS = 25
_LONGEST_STEP = 2.0
_AS_EXPECTED, _NEAR_THE_LIMIT = 0.07, 0.5  # of that distance, and of the rise
_LEAST_DAMPING = 1e-5  # of the rise; it keeps a step finite where the cost is flat
_SLACK = 0.03  # of the rise: a point that is no further above the limit counts as inside
_PRECISION = 0.005  # of the distance from the optimum's value


class Extremes(NamedTuple):
    """One entry for each row."""

    theta: np.ndarray
    value: np.ndarray
    converged: np.ndarray
    visited: np.ndarray  # of all rows: the points on the way that were inside


class _Local(NamedTuple):
    cost: np.ndarray
    curvature: np.ndarray
    descent: np.ndarray
    value: np.ndarray
    slope: np.ndarray


def _local(objective: Objective, target: Target, theta: np.ndarray, rows: np.ndarray) -> _Local:
    is_one = (theta == theta[0]).all()  # as at first, when all set out from the optimum
    local = objective.linearize(theta[:1] if is_one else theta)
    cost, residuals, jacobian = (np.broadcast_to(a, (len(theta), *a.shape[1:])) for a in local)
    value, slope = target(theta, rows)
    usable = np.isfinite(cost) & np.isfinite(value) & (abs(slope).max(1) < 1e100)
    jacobian = np.where(usable[:, None, None], jacobian, 0)
    transposed = jacobian.transpose(0, 2, 1)
    descent = transposed @ np.where(usable[:, None], residuals, 0)[..., None]
    slope = np.where(usable[:, None], slope, 0)
    return _Local(
        np.where(usable, cost, np.inf), transposed @ jacobian, descent[..., 0], value, slope
    )


def _step(
    unknowns: Unknowns, theta: np.ndarray, local: _Local, limit: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    """An entry on a bound is held if the step would take it beyond."""
    identity = np.eye(theta.shape[1])
    slope = local.slope / (abs(local.slope).max(1, keepdims=True) + 1e-300)
    held = np.tile(unknowns.fixed, (len(theta), 1))
    # Rounding must not make a flat direction's curvature negative.
    diagonal = damping[:, None] + 1e-13 * local.curvature.diagonal(0, 1, 2)
    while True:
        matrix = (
            local.curvature * ~(held[:, None] | held[..., None]) + diagonal[..., None] * identity
        )
        pulls = np.stack([local.descent, slope], -1) * ~held[..., None]
        downhill, onward = np.linalg.solve(matrix, pulls).transpose(2, 0, 1)
        room = limit - local.cost + (local.descent * downhill).sum(1)
        length = np.sqrt(np.maximum(room, 0) / np.maximum((slope * onward).sum(1), 1e-300))
        step = downhill + length[:, None] * onward
        blocked = ((theta <= unknowns.low) & (step < 0)) | ((theta >= unknowns.high) & (step > 0))
        if not (blocked & ~held).any():
            return step
        held |= blocked


def extremes(
    objective: Objective,
    starts: np.ndarray,
    target: Target,
    centre: np.ndarray,
    floor: float,
    rise: np.ndarray,
    farthest: np.ndarray | float = np.inf,
    expected: np.ndarray | float = np.nan,
    held: np.ndarray | bool = False,
) -> Extremes:
    """Raise each row's target from its start, while the cost stays within `rise` of `floor`.

    `centre` has the targets' values at the optimum. One that gets `farthest` above it has no end,
    and is infinite. One that is heading for about the `expected` distance need not go all the way.
    The unknowns in the mask `held` stay as they start.
    """
    unknowns, rows = objective.unknowns, np.arange(len(starts))
    theta = starts.clip(unknowns.low, unknowns.high)
    low, high = (np.where(held, np.inf, bound) for bound in (unknowns.low, unknowns.high))
    bounds, unknowns = (unknowns.low, unknowns.high), replace(unknowns, low=low, high=high)
    rise, farthest = np.broadcast_to(rise, len(rows)), np.broadcast_to(farthest, len(rows))
    limit, least = floor + rise, _LEAST_DAMPING * rise
    here, damping, last = _local(objective, target, theta, rows), least.copy(), 0 * theta
    value, converged, visited = centre.astype(float), np.zeros(len(rows), bool), [theta[:0]]
    rows = rows[np.isfinite(here.cost)]
    for _ in range(_ITERATIONS):
        local = _Local(*(part[rows] for part in here))
        is_inside = local.cost <= (limit + _SLACK * rise)[rows]
        visited.append(theta[rows[is_inside]])
        value[rows] = np.where(is_inside, np.maximum(value[rows], local.value), value[rows])
        gain = (local.slope * _step(unknowns, theta[rows], local, limit[rows], least[rows])).sum(1)
        reach = local.value - centre[rows]
        arrived = is_inside & (abs(gain) <= _PRECISION * abs(reach))
        aim = np.broadcast_to(expected, len(value))[rows]
        is_near = abs(local.cost - limit[rows]) <= _NEAR_THE_LIMIT * rise[rows]
        arrived |= is_near & (abs(reach + gain - aim) <= _AS_EXPECTED * aim)
        value[rows[arrived]] = (local.value + gain)[arrived]
        endless = is_inside & (reach >= farthest[rows])
        value[rows[endless]] = np.inf
        converged[rows] = arrived | endless
        local = _Local(*(part[~converged[rows]] for part in local))
        if not (rows := rows[~converged[rows]]).size:
            break
        step = _step(unknowns, theta[rows], local, limit[rows], damping[rows])
        step /= np.maximum(abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
        bent = (local.curvature @ step[..., None])[..., 0]
        step[(bent * last[rows]).sum(1) < -0.5 * (bent * step).sum(1)] /= 2  # it swings to and fro
        there = (theta[rows] + step).clip(*bounds)
        trial = _local(objective, target, there, rows)
        taken = trial.cost <= np.maximum((limit + 2 * rise)[rows], local.cost)
        along = (bent * step).sum(1) / ((step**2).sum(1) + 1e-300)
        firmer = np.maximum(np.maximum(8 * damping[rows], 2 * along), rise[rows] / 4)
        damping[rows] = np.where(taken, np.maximum(damping[rows] / 4, least[rows]), firmer)
        last[rows[taken]], theta[rows[taken]] = step[taken], there[taken]
        for old, new in zip(here, trial):
            old[rows[taken]] = new[taken]
    return Extremes(theta, value, converged, np.vstack(visited))
