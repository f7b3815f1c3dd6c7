"""The band of a fitted trajectory: at each time, the extremes of the curves that the data allow.

A linearisation gives those extremes only while the curves stay near the fitted one. So at some
times the true extremes are found, with `region`, and their curves are compared with the linear
ones at all times. Where they agree, the linear band stands, or is scaled to fit. Elsewhere, as
near a tipping point or when a cycle's phase is lost, the band is the envelope of those curves.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from jaxpp.fitting.internals import Internals
from jaxpp.fitting.objective import Objective
from jaxpp.fitting.problem import Means, Problem
from jaxpp.fitting.uncertainty import intervals, region

_FEWEST_TIMES, _MOST_TIMES = 8, 64  # at which the extremes are found
_LANES = 4000  # in one step of that search, which sets the number between those
_MOST_ROWS = 512
_MOST_CURVES = 1500
_STANDS, _BENDS = 0.05, 0.4  # misses, as shares of the linear reach
_SHARES = np.array([0.2, 0.4, 0.6, 0.8])  # of the way to an extreme, to fill a cycle's phases
_FAR_ALONG = 3.0  # from the estimate, in e-folds
_BESIDE = 1e-7  # a time, in a date's units
_EXACT = 1e-6  # a relative reach that is rounding
_SIDES = np.array([-1.0, 1.0])[:, None, None]


@dataclass
class Bands:
    """For one series. Columns that are `positive` are taken in logarithms."""

    objective: Objective
    problem: Problem
    kept: Internals
    series: int
    t: np.ndarray
    positive: np.ndarray

    def __post_init__(self) -> None:
        self.patient = replace(self.problem, plan=replace(self.problem.plan, max_steps=None))
        self.width = len(self.problem.unknowns.guess)
        paths = self.patient.paths(self.kept.theta[None, : self.width], self._times(self.t))
        self.mean = paths.mean[0, self.series, 1:]
        self.centre, self.slopes = (part[0] for part in self._scaled(paths))

    def _times(self, t: np.ndarray) -> np.ndarray:
        """The other series stay at their starts."""
        starts = self.problem.data.t[:, :1]
        times = np.zeros((*t.shape[:-1], len(starts), t.shape[-1] + 1)) + starts
        times[..., self.series, 1:] = t
        return times

    def _scaled(self, paths: Means) -> tuple[np.ndarray, np.ndarray]:
        mean, log_mean, slopes = (part[:, self.series, 1:] for part in paths[:3])
        with np.errstate(all="ignore"):
            factor = np.where(self.positive & ~self.problem.in_logs, 1 / mean, 1)
            slopes = slopes * np.where(mean == 0, self.problem.in_logs, factor)[..., None]
        sizes = np.zeros((*mean.shape, len(self.kept.theta) - self.width))
        return np.where(self.positive, log_mean, mean), np.concatenate([slopes, sizes], -1)

    @functools.cached_property
    def _quick(self) -> Problem:
        plan = self.problem.loosened().plan
        longer = max(
            np.ptp(np.append(self.t, self.problem.data.t)) / np.ptp(self.problem.data.t), 1
        )
        return replace(self.problem, plan=replace(plan, max_steps=int(plan.max_steps * longer)))

    def _curves(self, theta: np.ndarray) -> np.ndarray:
        mean, log_mean = self._quick.trajectories(theta[:, : self.width], self._times(self.t))
        return np.where(self.positive, log_mean, mean)[:, self.series, 1:]

    def _errors(self, covariance: np.ndarray) -> np.ndarray:
        return np.sqrt(((self.slopes @ covariance) * self.slopes).sum(-1).clip(0))

    def _probes(self, varies: np.ndarray) -> np.ndarray:
        """Rows of a side, a time and a column."""
        lanes = 2 * varies.any(0).sum() * len(self.problem.unknowns.ways) * len(self.problem.data.t)
        count = np.clip(_LANES // lanes, _FEWEST_TIMES, _MOST_TIMES)
        times = np.flatnonzero(varies.any(1))
        times = times[np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))]
        places = np.argwhere(varies[times])
        places = places[np.unique(np.linspace(0, len(places) - 1, _MOST_ROWS // 2).astype(int))]
        return np.array([(side, times[k], i) for k, i in places for side in (0, 1)])

    def reaches(self, critical: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """How far the band lies below and above the curve, shape (2, times, columns).

        `critical` is by column, and `is_open` marks the unknowns that have no interval.
        """
        kept, objective = self.kept, self.objective.loosened()
        linear = np.nan_to_num(critical * self._errors(kept.covariance), posinf=np.inf)
        largest = np.nan_to_num(abs(self.slopes)).max((0, 2))
        unseen = abs(self.slopes @ kept.blind) > 1e-4 * largest[:, None]
        # A trajectory that moves along an endless ridge is not known at all.
        is_lost = (unseen & is_open).any(-1)
        size = np.where(self.positive, 1, np.nan_to_num(abs(self.centre)).max(0))
        varies = np.isfinite(self.centre) & (largest > 0) & ~is_lost
        is_noisy = (linear > _EXACT * size).any() or np.diag(kept.covariance).max() > _EXACT**2
        reach = np.array([linear, linear])
        if varies.any() and is_noisy:
            reach = self._checked(objective, linear, critical, varies)
        return np.where(is_lost, np.inf, reach)

    def _checked(
        self, objective: Objective, linear: np.ndarray, critical: np.ndarray, varies: np.ndarray
    ) -> np.ndarray:
        theta = self.kept.theta
        local = objective.linearize(theta[None])
        floor, rise = local.cost[0], objective.rise(critical.max(), self.kept.variance)
        flat = intervals.curvature(local.jacobian[0], objective.unknowns).covariance
        expected = np.sqrt(rise) * self._errors(flat) + 1e-300
        side, time, column = self._probes(varies).T
        sign = _SIDES[side, 0, 0]

        def target(trial: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            times = self._times(self.t[time[rows], None])
            value, slope = self._scaled(self._quick.paths(trial[:, : self.width], times))
            own = (np.arange(len(rows)), 0, column[rows])
            return sign[rows] * value[own], sign[rows, None] * slope[own]

        def allowed(points: np.ndarray) -> np.ndarray:
            return points[objective.costs(points) <= floor + 1.05 * rise]

        known = theta[None] if self.kept.points is None else np.vstack([theta, self.kept.points])
        values = np.nan_to_num(sign * self._curves(known)[:, time, column], nan=-np.inf)
        centre = sign * self.centre[time, column]
        found = region.extremes(objective, known[values.argmax(0)], target, centre, floor, rise)
        ends, unknowns = np.vstack([known, found.theta]), objective.unknowns
        # No slope leads back from where an unknown has no effect, so they also start from there.
        if (far := np.flatnonzero(abs(known - theta).max(1) > _FAR_ALONG)).size:
            swerves = np.where(np.isfinite(values), abs(values - centre), 0).sum(1)
            starts = np.tile(known[far[swerves[far].argmax()]], (len(side), 1))
            again = region.extremes(objective, starts, target, centre, floor, rise)
            np.maximum(found.value, again.value, out=found.value)
            ends = np.vstack([ends, again.theta])
        # Where a date passes the time itself the curve has a corner, on which no step settles.
        for i in np.flatnonzero(np.isin(unknowns.labels, self.kept.settings.get("dates", ()))):
            places = (self.t[time] - unknowns.origin[i]) / unknowns.unit[i]
            near = np.flatnonzero(
                (places >= known[:, i].min()) & (places <= known[:, i].max())
            ).repeat(2)
            if near.size:
                starts, held = found.theta[near], np.arange(len(theta)) == i
                starts[:, i] = places[near] + np.resize([-_BESIDE, _BESIDE], len(near))
                aim = functools.partial(lambda near, trial, rows: target(trial, near[rows]), near)
                beside = region.extremes(
                    objective, starts, aim, centre[near], floor, rise, held=held
                )
                np.maximum.at(found.value, near, beside.value)
                ends = np.vstack([ends, beside.theta])
        inner = (theta + _SHARES[:, None, None] * (ends - theta)).reshape(-1, len(theta))
        ends = allowed(ends)
        with np.errstate(invalid="ignore"):
            curves = self._curves(ends) - self.centre
        straight = np.einsum("tcp,kp->ktc", self.slopes, ends - theta)
        miss = np.fmax.reduce(abs(curves - straight), 0) / expected
        ratio = np.ones((2, *linear.shape))
        for one, i in np.ndindex(2, linear.shape[1]):
            if (own := (side == one) & (column == i)).any():
                measured = (found.value - centre)[own] / expected[time[own], i]
                ratio[one, :, i] = np.interp(np.arange(len(self.t)), time[own], measured)
        misses = np.maximum(miss, abs(ratio - 1).max(0))
        stands = (np.where(varies, misses, 0) <= _STANDS).all(0)
        if (misses > _BENDS)[varies].any():
            more = np.vstack([allowed(inner), found.visited])
            more = more[np.unique(np.linspace(0, len(more) - 1, _MOST_CURVES).astype(int))]
            with np.errstate(invalid="ignore"):
                curves = np.vstack([curves, self._curves(more) - self.centre])
        envelope = np.fmax.reduce(_SIDES[:, None] * curves, 1, initial=0)
        scaled = np.where(misses <= _BENDS, ratio * linear, 0)
        return np.where(stands | ~varies, linear, np.maximum(envelope, scaled))
