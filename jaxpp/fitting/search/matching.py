"""Gradient matching: parameters for which the model's rates match the data's slopes.

No equation is solved, so there are no optima with the wrong period. The estimates are biased,
and serve only as starts. A map is matched to each step's change. A lag looks back at the data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.records import Record
from jaxpp.engine.system import System
from jaxpp.fitting.objective import Linear
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.search import marquardt
from jaxpp.modeling.delays import Delays
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.parameters import Params

_POINTS = 48
_EARLIER_POINTS = 256


class _Motion(Record):
    rates: np.ndarray
    slopes: np.ndarray


class _Earlier(NamedTuple):
    """The smoothed densities, at even times."""

    span: Any
    x: Any


def _looking_back(delays: Delays, earlier: _Earlier, t: Array, params: Params) -> Params:
    """A memory is taken for a lag of its mean."""
    times = jnp.hstack([delays.earlier(t, params), t - delays.mean_times(params, t.dtype)])
    (first, last), count = earlier.span, len(earlier.x)
    places = ((times - first) / (last - first)).clip(0, 1) * (count - 1)
    weights = jnp.maximum(1 - abs(places[:, None] - np.arange(count)), 0)
    return {**params, PAST: weights @ earlier.x}


@Kernel
def _rates(lane: Lane, own: tuple[Array, Array, Params, _Earlier], _: object) -> _Motion:
    """The motion at some points, and its derivative along one direction in the parameters."""
    (times, positions, direction, earlier), system = own, lane.system

    def motion(t: Any, position: Any, params: Any) -> Any:
        packed, member = system.member(position, params, 0.0)
        if delays := system.dynamics.delays:
            member = member._replace(params=_looking_back(delays, earlier, t, member.params))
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


def _stepped(t: np.ndarray, u: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value, and its change in one step. Smoothing would wipe out a map's own swings."""
    at = np.minimum(at, t[-1] - 1)
    return np.interp(at, t, u), np.interp(at + 1, t, u) - np.interp(at, t, u)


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
        self.t = np.floor(self.t) if dynamics.next else self.t
        self.spans = times[:, [0, -1]]
        self.earlier = np.full((len(times), _EARLIER_POINTS, dynamics.size), np.nan)
        self.position, self.slope = np.full((2, *self.t.shape, dynamics.size), np.nan)
        for one, i in np.ndindex(len(times), dynamics.size):
            t, y = (a[np.isfinite(guide[one, :, i])] for a in (times[one], guide[one, :, i]))
            if len(set(t)) > 1 and (y > 0).any():
                u = np.log(np.maximum(y, y[y > 0].min() / 2)) if dynamics.is_species[i] else y
                at = self.t[one].clip(t[0], t[-1])
                self.position[one, :, i], self.slope[one, :, i] = (
                    _stepped(t, u, at) if dynamics.next else _smoothed(t, u, at, width)
                )
                if dynamics.delays:
                    at = np.linspace(times[one, 0], times[one, -1], _EARLIER_POINTS).clip(
                        t[0], t[-1]
                    )
                    self.earlier[one, :, i] = _smoothed(t, u, at, width)[0]
        self.used = np.isfinite(self.slope)
        squares = np.where(self.used, self.slope, 0) ** 2
        self.size = np.broadcast_to(
            np.sqrt(squares.sum((0, 1)) / np.maximum(self.used.sum((0, 1)), 1)) + 1e-12,
            self.used.shape,
        )[self.used]

    def _past(self, starts: np.ndarray) -> _Earlier | None:
        """`starts` has the shape (candidates, series, ways, 1, variables)."""
        if not (dynamics := self.variant.system.dynamics).delays:
            return None
        u = np.where(np.isnan(self.earlier[:, None]), starts, self.earlier[:, None])
        x = np.exp(u, out=u, where=dynamics.is_species)
        spans = np.broadcast_to(self.spans[:, None], (*starts.shape[:3], 2))
        return _Earlier(spans.reshape(-1, 2), x.reshape(-1, *x.shape[-2:]))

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
        own = (times, points.reshape(members.size, _POINTS, -1), directions, self._past(starts))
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
