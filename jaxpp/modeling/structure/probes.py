"""Sampling a model's equations. That can refute a role, and never prove one."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.structure.limits import Ranges, Span
from jaxpp.modeling.tracing import sampled
from jaxpp.modeling.tracing.keyed import jit_by_first

_PROBES = 64
_TRIAL_STEPS = 2000


@jit_by_first
def _at_points(equations: Equations, t: Array, x: Array, p: Params) -> Array:
    return jax.lax.map(lambda at: equations(*at), (t, x, p))


def derivatives_at(equations: Equations, t: np.ndarray, x: np.ndarray, p: Params) -> np.ndarray:
    """The points lie along the first axis of each argument."""
    values = sampled.at_points(equations.jaxpr, [t, x, *(p[name] for name in equations.shapes)])
    if values is None:
        with jax.core.eval_context():
            values = np.asarray(_at_points(equations, t, x, p), float)
    return values * x if equations.per_capita else values


class Probes:
    """Seeded times, parameter values, and states from 0.001 to 10,000."""

    def __init__(self, equations: Equations, ranges: Ranges) -> None:
        self.equations, self.ranges, self.rng = equations, ranges, np.random.default_rng(0)
        self.t = 10 ** self.rng.uniform(-2, 3.5, _PROBES)
        self.x = 10 ** self.rng.uniform(-3, 4, (_PROBES, equations.size))

    @functools.cached_property
    def p(self) -> dict[str, np.ndarray]:
        def drawn(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            shares = np.append([0.5, 0, 1], self.rng.uniform(size=_PROBES - 3))[:, None]
            return low + shares * np.where(high < np.inf, high - low, 2)

        shapes = self.equations.shapes
        return {k: drawn(*self.ranges[k]).reshape(_PROBES, *shape) for k, shape in shapes.items()}

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        return derivatives_at(self.equations, self.t, x, self.p)

    def within(self, bounds: Sequence[Span]) -> np.ndarray:
        low, high = np.transpose(bounds)
        x = self.x * np.where(low < 0, self.rng.choice([-1.0, 1.0], self.x.shape), 1)
        return x.clip(low, high)

    def flows(
        self,
        chosen: Sequence[int],
        bounds: Sequence[Span],
        at: float = 0,
        domain: Equations | None = None,
    ) -> np.ndarray:
        """The derivatives of the chosen variables, where they are all at one level.

        They are 0 outside any `domain`.
        """
        x = self.within(bounds)
        x[:, list(chosen)] = at
        with np.errstate(all="ignore"):
            flows = np.nan_to_num(self.derivatives(x)[:, list(chosen)], nan=0)
            if domain is None:
                return flows
            return flows * derivatives_at(domain, self.t, x, self.p).all(1, keepdims=True)

    def depend_on_ratios(self, logs: np.ndarray) -> bool:
        """Whether vanishing densities change in proportion to their size, but not linearly."""
        rare = logs & (
            self.rng.uniform(size=self.x.shape) < np.linspace(0.5, 1.5, _PROBES)[:, None]
        )
        first, second = self.x, np.roll(self.x, 1, 0)

        def at(sizes: np.ndarray, scale: float) -> np.ndarray:
            slopes = self.derivatives(np.where(rare, scale * sizes, self.x))
            return np.where(rare, slopes / scale / (first + second), 0)

        with np.errstate(all="ignore"):
            alone = at(first, 1e-60)
            same = np.isclose(at(first, 1e-30), alone, rtol=1e-9, atol=1e-9).all(1)
            adds = np.isclose(alone + at(second, 1e-60), at(first + second, 1e-60), 1e-6, 1e-6)
        return bool((same & ~adds.all(1)).any())

    def turn_negative(self, start: np.ndarray, densities: np.ndarray) -> bool:
        """Whether a run from `start` takes any of `densities` below 0, for a few parameters."""
        from scipy.integrate import LSODA

        varies = any((low != high).any() for low, high in self.ranges.values())
        for row in range(3 if varies else 1):
            with jax.core.eval_context(), np.errstate(all="ignore"):
                p = {name: jax.numpy.asarray(values[row]) for name, values in self.p.items()}
                slope = jax.jit(lambda t, x, p=p: self.equations(t, x, p))
                solver = LSODA(slope, 0, start, 1e9, rtol=1e-6, atol=1e-10 * abs(start).max())
                for _ in range(_TRIAL_STEPS):
                    if solver.status != "running" or solver.step():
                        break
                    if (solver.y[densities] < -1e-7 * abs(start).max()).any():
                        return True
        return False
