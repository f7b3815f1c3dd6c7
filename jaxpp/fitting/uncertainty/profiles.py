"""Profile-likelihood intervals by walking: slower than `region`, but it keeps to any valley.

Each side of each interval holds its unknown at ever farther values, refits the others, and then
closes in on where the cost has risen enough. All sides walk together, in one batch. A refit that
loses the valley looks like such a rise, so a jump is tried again from close by before it counts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpp.fitting.objective import Objective
from jaxpp.fitting.search.marquardt import Optima, descended
from jaxpp.fitting.uncertainty import intervals

FARTHEST = 14.0  # a profile that is still low a factor of a million away has no end
FARTHEST_PLAIN = 1e4  # for an unknown that is no logarithm, in its units
_TURNS = 70
_PRECISION = 1e-4  # of the rise, for a refit
_TALL = 10.0  # heights beyond it say nothing of where the end is
_AS_GOOD_AS_ENDLESS = 3.4  # a valley that is lost beyond a factor of 30 is taken to go on
_PROBES, _HOPS, _IDLE_HOPS = 32, 10, 2  # for each side; rounds; rounds without gain


class Profiles(NamedTuple):
    """Each has a first axis for the entries, and a second for the lower and the upper side."""

    ends: np.ndarray  # NaN where one was not located
    points: np.ndarray  # the farthest candidate inside
    heights: np.ndarray  # of the profile there: the root of its share of the rise


@dataclass
class _Walks:
    """One row for each side. Distances count from `theta`; at a height of 1 the interval ends."""

    objective: Objective
    theta: np.ndarray
    covariance: np.ndarray
    entries: np.ndarray
    rise: float

    def __post_init__(self) -> None:
        unknowns, theta = self.objective.unknowns, self.theta
        self.entry = entry = np.repeat(self.entries, 2)
        self.sign = np.tile([-1.0, 1.0], len(self.entries))
        self.held = entry[:, None] == np.arange(len(theta))
        local = self.objective.linearize(theta[None])
        self.floor = local.cost[0]
        self.waking = intervals.waking(self.objective, theta, local.jacobian[0], self.rise)
        # An estimate near 0 or infinity has this far to go before it has any effect.
        self.jump = np.maximum(self.sign * self.waking[entry] - 2, 0)
        bound = np.where(self.sign < 0, unknowns.low[entry], unknowns.high[entry])
        self.wall = abs(bound - theta[entry])
        # Along a ridge, an estimate may have drifted far from the guess, and from the ridge's end.
        drift = np.maximum(self.sign * (unknowns.guess - theta)[entry], self.jump)
        farthest = np.where(unknowns.is_log[entry], FARTHEST + drift, FARTHEST_PLAIN)
        self.room = np.minimum(self.wall, farthest)
        errors = np.sqrt(np.diag(self.covariance))[entry]
        self.first = np.where(self.jump > 0, 0.5, np.clip(0.5 * errors, 1e-9, 0.1))
        self.best, self.before = np.tile(theta, (2, len(entry), 1))
        self.inner, self.inner_height, self.outer_height, self.ends = np.zeros((4, len(entry)))
        self.outer = np.full(len(entry), np.inf)
        self.misses = np.zeros(len(entry), int)  # trials inside since the last one beyond
        self.going = np.ones(len(entry), bool)

    def heights(self, cost: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(cost - self.floor, 0) / self.rise)

    def resume_from(self, points: np.ndarray, cost: np.ndarray) -> bool:
        """Each side that one of these points lies beyond goes on from the farthest."""
        heights = self.heights(cost)
        points, heights = points[heights < 1], heights[heights < 1]
        if not len(points):
            return False
        reaches = self.sign * (points - self.theta)[:, self.entry]
        rows = np.flatnonzero(reaches.max(0) > 1.01 * np.fmax(self.inner, self.ends))
        chosen = reaches.argmax(0)[rows]
        self.best[rows] = self.before[rows] = points[chosen]
        self.inner[rows], self.inner_height[rows] = reaches[chosen, rows], heights[chosen]
        self.outer[rows], self.going[rows] = np.inf, True
        return bool(rows.size)

    def _next_reach(self, turn: int) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            share = (1 - self.inner_height) / (self.outer_height - self.inner_height)
            # A profile can jump, and interpolation then only creeps toward the jump.
            halves = (self.outer_height >= _TALL) | (turn % 4 == 3)
            share = np.where(halves, 0.5, share.clip(0.05, 0.95))
            share = np.where(self.misses >= 3, 1, share)
            growth = np.where(self.inner_height < 0.01, 3, 1.35)
            onward = self.jump + growth * np.maximum(self.inner - self.jump, 0) + self.first
            between = self.inner + share * (self.outer - self.inner)
        return np.where(np.isinf(self.outer), np.minimum(onward, self.room), between)

    def _refits(self, rows: np.ndarray, reach: np.ndarray) -> Optima:
        """From the best of the last optimum and where its drift leads, in logarithms or in the
        values themselves; and from there with any idle unknown brought back.
        """
        unknowns, held = self.objective.unknowns, self.held[rows]
        best, before = self.best[rows], self.before[rows]
        aim = np.where(held, (self.theta[self.entry] + self.sign * reach)[rows, None], best)

        def drifted(aim: np.ndarray, best: np.ndarray, before: np.ndarray) -> np.ndarray:
            last = (best - before)[held]
            ahead = (aim - best)[held] / np.where(last == 0, np.inf, last)
            return best + ahead[:, None] * (best - before)

        straight = unknowns.transformed(drifted(*map(unknowns.values, (aim, best, before))))
        starts = np.where(
            held, aim, [best, drifted(aim, best, before), np.maximum(straight, best - 3)]
        )
        starts = starts.clip(unknowns.low, unknowns.high)
        costs = self.objective.costs(starts.reshape(-1, best.shape[1])).reshape(len(starts), -1)
        chosen = [starts[costs.argmin(0), np.arange(len(rows))]]
        if self.waking.any():
            is_asleep = (self.waking * (self.theta + self.waking - best) > 0) & ~held
            chosen.append(np.where(is_asleep, self.theta + self.waking, chosen[0]))
        tolerance = min(
            _PRECISION * self.rise / (self.objective.yardstick or self.floor + self.rise), 1e-4
        )
        found = descended(
            self.objective, np.vstack(chosen), 40, tolerance, np.tile(held, (len(chosen), 1))
        )
        better = found.cost.reshape(len(chosen), -1).argmin(0) * len(rows) + np.arange(len(rows))
        return Optima(*(a[better] for a in found))

    def _turn(self, turn: int) -> None:
        rows, reach = np.flatnonzero(self.going), self._next_reach(turn)
        found = self._refits(rows, reach)
        height = self.heights(found.cost)
        is_inside = height < 1
        inside, beyond = rows[is_inside], rows[~is_inside]
        self.before[inside], self.best[inside] = self.best[inside], found.theta[is_inside]
        self.inner[inside], self.inner_height[inside] = reach[inside], height[is_inside]
        self.outer[beyond] = reach[beyond]
        self.outer_height[beyond] = np.minimum(height[~is_inside], _TALL)
        self.misses[rows] = (self.misses[rows] + 1) * (is_inside & (self.outer[rows] < np.inf))
        disproved = inside[self.inner[inside] >= self.outer[inside] * (1 - 1e-12)]
        self.outer[disproved], self.misses[disproved] = np.inf, 0
        is_narrow = (
            self.outer - self.inner < 1e-4 * np.minimum(self.inner + self.first, FARTHEST)
        )[rows]
        has_crossed = abs(height - 1) < 1e-3
        # A smooth cost has no cliff: there the valley was lost, or the model could not be solved.
        has_failed = np.isinf(found.cost)
        is_steep = is_narrow & (self.inner_height[rows] > 0.9)
        is_cliff = is_narrow & ~is_inside & ~has_failed & self.objective.is_rough
        width = np.where(self.inner - self.jump > _AS_GOOD_AS_ENDLESS, 2, 0.02 * self.inner)
        is_cornered = has_failed & (self.outer - self.inner < width)[rows]
        has_ended = has_crossed | is_steep | is_cliff
        self.ends[rows] = np.where(has_ended, reach[rows], np.nan)
        self.going[rows] = ~(has_ended | (is_narrow & ~is_inside) | is_cornered)
        endless = inside[self.inner[inside] >= self.room[inside]]
        self.ends[endless] = np.where(self.wall > self.room, np.inf, self.wall)[endless]
        self.going[endless] = False

    def walk(self) -> None:
        for turn in range(_TURNS):
            if not self.going.any():
                break
            self._turn(turn)
        self.going[:] = False
        is_far = self.inner - self.jump > _AS_GOOD_AS_ENDLESS
        # Nor is it an end if only the largest value that we allow has held another unknown back.
        is_held_back = (
            np.isinf(self.objective.unknowns.bounded_values(self.best + 0.5)) & ~self.held
        )
        is_held_back &= np.isfinite(self.objective.unknowns.bounded_values(self.theta + 1))
        self.ends[(np.isnan(self.ends) | is_held_back.any(1)) & is_far] = np.inf

    def hop(self, rng: np.random.Generator) -> bool:
        """Look past each end for another valley, and say whether there was one."""
        rows = np.flatnonzero(np.nan_to_num(self.ends) < self.room).repeat(_PROBES)
        if not rows.size:
            return False
        values, vectors = np.linalg.eigh(self.covariance)
        root = vectors * np.sqrt(values.clip(0, 1))
        ahead = rng.uniform(0.03, 1.2, (len(rows), 1)) ** 2 + 0.02
        along = self.covariance[self.entry[rows]] / (
            np.diag(self.covariance)[self.entry[rows], None] + 1e-300
        )
        reach = (self.sign * (self.inner + self.first))[rows, None]
        scatter = (
            rng.normal(size=(len(rows), len(values))) @ root.T * rng.uniform(0.3, 3, ahead.shape)
        )
        starts = self.best[rows] + ahead * reach * np.where(self.held[rows], 1, along.clip(-10, 10))
        starts += np.where(self.held[rows], 0, scatter)
        unknowns = self.objective.unknowns
        found = descended(
            self.objective, starts.clip(unknowns.low, unknowns.high), 10, 1e-4, self.held[rows]
        )
        return self.resume_from(found.theta, found.cost)


def profiles(
    objective: Objective,
    theta: np.ndarray,
    covariance: np.ndarray,
    entries: np.ndarray,
    rise: float,
    known: np.ndarray,
) -> Profiles:
    """Where each entry's profile has risen by `rise` for the last time, on either side.

    `known` has other candidates that may be inside, and so may lie in valleys of their own.
    """
    walks, rng = _Walks(objective, theta, covariance, entries, rise), np.random.default_rng(0)
    if len(known):
        walks.resume_from(known, objective.costs(known))
    walks.walk()
    idle = 0
    for _ in range(_HOPS if objective.is_rough else 0):
        if (idle := 0 if walks.hop(rng) else idle + 1) >= _IDLE_HOPS:
            break
        walks.walk()
    ends = theta[walks.entry] + walks.sign * walks.ends
    return Profiles(
        ends.reshape(-1, 2),
        walks.best.reshape(len(entries), 2, -1),
        walks.inner_height.reshape(-1, 2),
    )
