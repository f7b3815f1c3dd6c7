"""Gradient matching: parameters for which the model's rates match the data's slopes.

No equation is solved, so there are no optima with the wrong period. The estimates are biased,
and serve only as starts.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.records import Record
from jaxpp.engine.system import System
from jaxpp.fitting.objective import Linear
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.search import marquardt

_POINTS = 48


class _Motion(Record):
    rates: np.ndarray
    slopes: np.ndarray


@Kernel
def _rates(lane: Lane, own: tuple[Array, Array, dict[str, Array]], _: object) -> _Motion:
    """The motion at some points, and its derivative along one direction in the parameters."""
    (times, positions, direction), system = own, lane.system

    def motion(t: Any, position: Any, params: Any) -> Any:
        packed, member = system.member(position, params, 0.0)
        return system.unpack(system.motion(t, packed, member))

    def at(point: Any) -> Any:
        return jax.jvp(lambda p: motion(point[0], point[1], p), (dict(lane.params),), (direction,))

    rates, slopes = jax.lax.map(at, (times, positions))
    return _Motion.traced(rates=rates, slopes=slopes)


def _smoothed(
    t: np.ndarray, u: np.ndarray, at: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The value and slope of a local straight line; `width` is in gaps between observations."""
    offset = t - at[:, None]
    reach = np.maximum(width * np.median(np.diff(np.unique(t))), 0.4 * np.sort(abs(offset))[:, 1:2])
    weight = np.exp(-0.5 * (offset / reach) ** 2) + 1e-300
    weight /= weight.sum(1, keepdims=True)
    centre = (weight * offset).sum(1, keepdims=True)
    slope = (weight * (offset - centre)) @ u / ((weight * (offset - centre) ** 2).sum(1) + 1e-300)
    return weight @ u - slope * centre[:, 0], slope


class Matching:
    """The data of one problem, smoothed, at a fixed number of points."""

    def __init__(self, problem: Problem, width: float) -> None:
        self.problem, data = problem, problem.data
        # Starts need not be good, so one variant will do.
        self.variant = max(problem.variants, key=lambda variant: len(variant.series))
        dynamics, times = self.variant.system.dynamics, data.t[self.variant.series]
        guide = problem.guide[self.variant.series]
        each = np.linspace(0, data.t.shape[1] - 1, _POINTS + 2)[1:-1]
        self.t = np.array(
            [
                np.interp(
                    each / data.t.shape[1] * len(np.unique(t)),
                    np.arange(len(np.unique(t))),
                    np.unique(t),
                )
                for t in times
            ]
        )
        self.position, self.slope = np.full((2, *self.t.shape, dynamics.size), np.nan)
        for one, i in np.ndindex(len(times), dynamics.size):
            t, y = (a[np.isfinite(guide[one, :, i])] for a in (times[one], guide[one, :, i]))
            if len(set(t)) > 1 and (y > 0).any():
                u = np.log(np.maximum(y, y[y > 0].min() / 2)) if dynamics.is_species[i] else y
                self.position[one, :, i], self.slope[one, :, i] = _smoothed(
                    t, u, self.t[one].clip(t[0], t[-1]), width
                )
        self.used = np.isfinite(self.slope)
        squares = np.where(self.used, self.slope, 0) ** 2
        self.size = np.broadcast_to(
            np.sqrt(squares.sum((0, 1)) / np.maximum(self.used.sum((0, 1)), 1)) + 1e-12,
            self.used.shape,
        )[self.used]

    def rates(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled rates at the points, and their Jacobian by the parameters."""
        problem, unknowns, count = (
            self.problem,
            self.problem.unknowns,
            self.problem.unknowns.own_count,
        )
        shape = (len(theta), len(self.t), count)
        members, _, directions = problem.lanes(theta, self.variant, np.arange(count))
        # An unobserved species stays at its start.
        starts = members.position.reshape(*shape, 1, -1)
        points = np.where(self.used[:, None], self.position[:, None], starts)
        times = np.broadcast_to(self.t[:, None], (*shape, _POINTS)).reshape(-1, _POINTS)
        own = (times, points.reshape(members.size, _POINTS, -1), directions)
        system = System(self.variant.system.dynamics)
        results = _rates(system, problem.plan.explicit(), members, own, width=64)
        rates = results.rates.reshape(*shape, _POINTS, -1)[:, :, 0]
        slopes = np.zeros((len(theta), unknowns.count, *self.used.shape))
        entries = unknowns.entries[self.variant.series, :count]
        slopes[:, entries, np.arange(len(self.t))[:, None]] = results.slopes.reshape(
            *shape, _POINTS, -1
        )
        return rates[:, self.used] / self.size, (slopes[..., self.used] / self.size).swapaxes(1, 2)

    def fit(self, theta: np.ndarray, iterations: int, rivals: float | None) -> marquardt.Optima:
        unknowns = self.problem.unknowns

        def linearize(theta: np.ndarray, _: Any) -> Linear:
            rates, slopes = self.rates(theta)
            residuals = self.slope[self.used] / self.size - rates
            with np.errstate(all="ignore"):
                cost = np.where(abs(slopes).max((1, 2)) < 1e100, (residuals**2).sum(1), np.inf)
            by_starts = np.zeros((*residuals.shape, theta.shape[1] - unknowns.count))
            return Linear(np.fmin(cost, np.inf), residuals, np.dstack([slopes, by_starts]))

        return marquardt.minimize(
            linearize, theta, unknowns.low, unknowns.high, iterations, 1e-2, rivals
        )

    def tempo(self, theta: np.ndarray) -> np.ndarray:
        """For each candidate, the direction that most nearly speeds up everything alike."""
        rates, slopes = (np.nan_to_num(a, posinf=0, neginf=0) for a in self.rates(theta))
        direction = (np.linalg.pinv(slopes, 1e-4) @ rates[..., None])[..., 0].clip(-2, 2)
        return np.pad(direction, ((0, 0), (0, theta.shape[1] - direction.shape[1])))
