"""The ends of each unknown's 95% interval: Wald's where the profile confirms them, else its own."""

from typing import NamedTuple

import numpy as np

from jaxpp.fitting.objective import Objective
from jaxpp.fitting.uncertainty import intervals, region
from jaxpp.fitting.uncertainty.profiles import FARTHEST, FARTHEST_PLAIN, profiles

MOST_CHECKED = 40  # unknowns: the parameters first, and of each kind the least well known
_MOST_WALKED = 12
_NEAR_ENOUGH = 0.1  # of its reach: Wald's end stands if the profile's is no further from it
_FAR_ALONG = 3.0  # from the estimate, in e-folds
_VAST = np.log(1000)  # an interval that reaches this factor to either side says nothing
_STILL_LOW = 0.7  # a profile that is lost at a lower height gives no end at all
_MOST_RIVALS = 16
_SAME_COST = 1e-3  # of the rise


class Ends(NamedTuple):
    """On the scale of the unknowns. The masks have an entry for each."""

    errors: np.ndarray
    low: np.ndarray
    high: np.ndarray
    open: np.ndarray  # the data do not determine these
    profiled: np.ndarray
    unchecked: np.ndarray  # Wald's, which no profile has confirmed
    waking: np.ndarray  # see `intervals.waking`
    twinned: np.ndarray  # a value outside the interval fits exactly as well
    points: np.ndarray  # candidates at the ends, and in other valleys, that the data allow


def _stepped(
    objective: Objective,
    theta: np.ndarray,
    entries: np.ndarray,
    floor: float,
    rise: np.ndarray,
    waking: np.ndarray,
    expected: np.ndarray,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """How far each entry's interval reaches down and up, NaN if unknown; and the points there."""
    starts = np.array([theta, theta + waking] if waking.any() else [theta])
    starts = starts if start is None else start[None]
    entry = np.tile(entries.repeat(2), len(starts))
    sign = np.resize([-1.0, 1.0], len(entry))
    slopes = sign[:, None] * np.eye(len(theta))[entry]
    farthest = np.where(objective.unknowns.is_log, FARTHEST, FARTHEST_PLAIN)[entry]
    farthest += np.maximum(sign * (objective.unknowns.guess - theta)[entry], 0)
    toward = sign * waking[entry]
    found = region.extremes(
        objective,
        starts.repeat(2 * len(entries), 0),
        lambda trial, rows: ((trial * slopes[rows]).sum(1), slopes[rows]),
        slopes @ theta,
        floor,
        rise[entry],
        np.where(toward < 0, -np.inf, farthest + toward),  # an idle one has no end where it lies
        expected[entry],
    )
    reaches = (found.value - slopes @ theta).reshape(len(starts), -1)
    farther = reaches.argmax(0) * reaches.shape[1] + np.arange(reaches.shape[1])
    is_known = (found.converged.reshape(reaches.shape) & (reaches >= 0.99 * reaches.max(0))).any(0)
    return np.where(is_known, reaches.max(0), np.nan).reshape(-1, 2), found.theta[farther]


def ends_at(
    objective: Objective,
    theta: np.ndarray,
    found: intervals.Curvature,
    variance: float,
    freedom: np.ndarray,
    others: np.ndarray,
    keeps_wald: bool = True,
) -> Ends:
    """`others` are where the search's other starts ended."""
    unknowns, quick = objective.unknowns, objective.loosened()
    errors = np.where(found.unseen, np.inf, np.sqrt(np.diag(found.covariance)))
    critical = intervals.critical_value(freedom, 0.95)
    rise, wald = objective.rise(critical, variance), critical * errors
    if np.isfinite((local := quick.linearize(theta[None])).cost[0]):
        objective = quick
    else:  # the optimum is on the edge of what can be solved
        local = objective.linearize(theta[None])
    floor, jacobian = float(local.cost[0]), local.jacobian[0]
    waking = intervals.waking(objective, theta, jacobian, float(rise.max()))
    # The profile knows nothing of the correction for separate sizes, so neither does its yardstick.
    plain = np.sqrt(rise * np.diag(intervals.curvature(jacobian, unknowns).covariance))
    expected = plain * (1 if keeps_wald and not waking.any() else np.nan)
    order = np.lexsort([-wald, np.arange(len(theta)) >= unknowns.count])
    checked = order[~unknowns.fixed[order]][:MOST_CHECKED]
    reach, points = np.full((len(theta), 2), np.nan), [theta[None]]
    if is_exact := wald.max(initial=0, where=~found.unseen) < 1e-6:  # data without noise
        reach[~found.unseen] = wald[~found.unseen, None]
    elif (seen := checked[~found.unseen[checked]]).size:
        reach[seen], ends = _stepped(objective, theta, seen, floor, rise, waking, expected)
        points.append(ends)

    def is_outside(candidates: np.ndarray) -> np.ndarray:
        low, high = np.where(np.isnan(reach), np.inf, reach).T
        return (theta - candidates > 1.05 * low) | (candidates - theta > 1.05 * high)

    others = others[is_outside(others).any(1)][:_MOST_RIVALS]
    excess = (objective.costs(others) - floor) / rise.min() if len(others) else np.zeros(0)
    twins, rivals = others[excess <= _SAME_COST], others[(excess > _SAME_COST) & (excess < 1)]
    is_unsure = np.isnan(reach).any(1) | is_outside(rivals).any(0)
    walked = checked[(is_unsure | (objective.is_rough and not is_exact))[checked]][:_MOST_WALKED]
    if walked.size:
        known = np.vstack([*points, rivals])
        walks = profiles(objective, theta, found.covariance, walked, rise[walked].max(), known)
        is_lost = np.isnan(walks.ends) & (walks.heights < _STILL_LOW)
        reach[walked] = np.where(is_lost, np.inf, abs(walks.ends - theta[walked, None]))
        points.append(walks.points.reshape(-1, len(theta)))
    if (seen := checked[~found.unseen[checked]]).size and walked.size:
        # The other unknowns may have more room where a ridge bends than where it is flat.
        bends = walks.points[np.isfinite(walks.ends) & (reach[walked] > _FAR_ALONG)]
        for start in bends[:1]:
            there, ends = _stepped(
                objective, theta, seen, floor, rise, waking, np.nan * plain, start
            )
            reach[seen] = np.where(there > reach[seen], there, reach[seen])
            points.insert(1, ends)
    wall = np.stack([theta - unknowns.low, unknowns.high - theta], 1)
    with np.errstate(invalid="ignore"):
        miss = abs(reach - np.minimum(plain[:, None], wall))
    agrees = (miss <= _NEAR_ENOUGH * plain[:, None]).all(1) & ~found.unseen & keeps_wald
    is_wald = (agrees | (is_exact & ~found.unseen))[:, None] | np.isnan(reach)
    unchecked = np.isnan(reach).any(1) & ~found.unseen & ~unknowns.fixed
    allowed = points[-1] - theta  # where an end was not located, it is at least so far
    least = np.stack([-allowed.min(0), allowed.max(0)], 1) * np.isnan(reach) * bool(walked.size)
    reach = np.where(is_wald, np.maximum(wald[:, None], least), reach)
    far = reach > np.where(unknowns.is_log, _VAST, 1e3 * np.maximum(abs(theta), 1))[:, None]
    at_wall = reach >= wall * (1 - 1e-9)
    is_open = (far.all(1) & ~at_wall[:, 0]) | np.isinf(reach[:, 1]) | (far & at_wall)[:, 1]
    is_open |= found.unseen & (far | at_wall).any(1) | (~unknowns.is_log & far[:, 0])
    return Ends(
        errors=errors,
        low=theta - reach[:, 0],
        high=theta + reach[:, 1],
        open=is_open & ~unknowns.fixed,
        profiled=~is_wald.all(1) & ~unknowns.fixed,
        unchecked=unchecked,
        waking=waking,
        twinned=is_outside(twins).any(0) & ~is_open & (not is_exact),
        points=np.vstack([*points, twins, rivals]),
    )
