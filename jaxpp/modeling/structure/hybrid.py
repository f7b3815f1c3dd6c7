"""What events and thresholds add to a model's structure."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Jump, replaced
from jaxpp.modeling.structure.probes import Probes
from jaxpp.modeling.thresholds import Thresholds, thresholds_of
from jaxpp.modeling.tracing.keyed import jit_by_first
from jaxpp.modeling.tracing.smoothness import may_have_poles

MAX_SWITCHES = 64
_MOST_SIFTED = 4096  # comparisons, of which those that cannot flip are left out
_ALL_PROBED = 24  # variables; in a larger model, only those that a screening suspects
_SCREENED = 8  # one in so many variables is rare at each probe of that screening


def _with_terms(
    equations: Equations, jumps: tuple[Jump, ...], term: Callable[..., Array]
) -> Equations:
    def derivatives(t: Any, x: Array, p: Any) -> Array:
        p = {name: p[name] for name in equations.shapes}
        total = equations(t, x, p) * (x if equations.per_capita else 1)
        for number, jump in enumerate(jumps):
            if jump.values:
                new = zip(jump.targets, jump.values(t, x, p))
                sums = [total[i] + term(value, x[i], t + number) for i, value in new]
                total = replaced(total, jump.targets, jnp.stack(sums))
        return total

    return Equations(derivatives, False, equations.size, equations.shapes, {})


@functools.lru_cache(maxsize=64)
def with_inflows(equations: Equations, jumps: tuple[Jump, ...]) -> Equations:
    """Equations whose zeros are invariant just where those of the model with its jumps are."""
    return _with_terms(equations, jumps, lambda new, *_: jnp.maximum(new, 0))


@functools.lru_cache(maxsize=64)
def with_changes(equations: Equations, jumps: tuple[Jump, ...]) -> Equations:
    """Equations that conserve just what the flow and each of the jumps conserve."""
    return _with_terms(equations, jumps, lambda new, old, t: jnp.tanh(0.377 * t) * (new - old))


def switches_of(dynamics: Dynamics, probes: Probes) -> Thresholds | None:
    """The comparisons of the state that can flip. A guard such as x > 0 on a density cannot."""
    found = thresholds_of(dynamics.equations)
    if not 0 < len(found) <= _MOST_SIFTED:
        return found or None
    rng = np.random.default_rng(0)
    x = 10 ** (rng.uniform(-30, 30, (len(probes.x), 1)) + rng.uniform(-4, 4, probes.x.shape))
    x[:8] = 1e-30
    free = dynamics.having(Role.SIGNED, Role.DRAINED) & ~dynamics.mask(dynamics.guarded)
    x *= np.where(free, rng.choice([-1, 1], x.shape), 1)
    with jax.core.eval_context():
        gaps = np.asarray(_gaps(found, probes.t, x, probes.p))
    flips = (gaps > 0).any(0) & (gaps < 0).any(0)
    return found.keeping(flips | (abs(gaps[:8]) > 1e-20).all(0)) or None


@jit_by_first
def _gaps(thresholds: Thresholds, t: Array, x: Array, p: Any) -> Array:
    return jax.vmap(lambda t, x, p: thresholds(t, x, p)[1])(t, x, p)


def ending(dynamics: Dynamics, probes: Probes) -> tuple[int, ...]:
    """The species whose per-capita loss has no bound near 0, so that they can reach it."""
    suspects = dynamics.is_species
    if dynamics.size > _ALL_PROBED:
        suspects = suspects & _may_end(probes)

    def rates(i: int, level: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return probes.derivatives(np.where(dynamics.mask([i]), level, probes.x))[:, i] / level

    def ends(i: int) -> bool:
        return bool(
            (deep := rates(i, 1e-100)).min() < -1e3
            and (deep < 30 * rates(i, 1e-50).clip(max=-30)).any()
        )

    return tuple(filter(ends, np.flatnonzero(suspects).tolist()))


def _may_end(probes: Probes) -> np.ndarray:
    """The variables that fall very fast when they are rare, along with a random few others."""
    if not may_have_poles(probes.equations.jaxpr, 1):
        return np.zeros(probes.equations.size, bool)
    rng, (count, size) = np.random.default_rng(0), probes.x.shape
    turns = rng.integers(_SCREENED, size=(count // _SCREENED, 1, size))
    rare = (turns == np.arange(_SCREENED)[:, None]).reshape(count, size)
    with np.errstate(all="ignore"):
        rates = probes.derivatives(np.where(rare, 1e-100, probes.x)) / 1e-100
    return (rare & (rates < -1e3)).any(0)
