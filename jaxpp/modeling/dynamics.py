"""What kind of variable each one is, and the per-capita rates of those that are species.

A variable of a `derivatives=` model is a species where its zero face is invariant. That can
depend on parameter values (immigration may be 0), so it is found by probing the faces.
"""

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.modeling import sampled
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params

PROBES = 64
_NUMBERS_AT_ONCE = 2**24


class Role(enum.Enum):
    """How a variable behaves at zero."""

    SPECIES = "species"  # zero stays zero
    SUPPLIED = "supplied"  # flows in at zero, so it never turns negative
    DRAINED = "drained"  # a density that can be pushed below zero, as by a fixed quota
    SIGNED = "signed"  # not a density


@dataclass(frozen=True)
class Dynamics:
    """Equations and roles: all that a kernel is compiled for."""

    equations: Equations
    roles: tuple[Role, ...]
    cancelling: tuple[int, ...] = ()  # species whose f/x loses its digits, as in 1 - exp(-x)
    ratio_dependent: bool = False  # ratios of vanishing densities still matter

    @property
    def size(self) -> int:
        return len(self.roles)

    @property
    def is_species(self) -> np.ndarray:
        return np.array([role is Role.SPECIES for role in self.roles])

    @property
    def is_non_negative(self) -> np.ndarray:
        return np.array([role in (Role.SPECIES, Role.SUPPLIED) for role in self.roles])

    def log_floor(self, dtype: Any) -> float:
        """Rarer species are evaluated at this log density, where slopes and f/x are finite."""
        lowest = 0.975 * float(np.log(np.finfo(dtype).tiny))
        return lowest if self.equations.per_capita else lowest / 2

    def rates(self, t: Any, x: Array, p: Params) -> Array:
        """Per-capita rates of species, which must be positive, and derivatives of the rest."""
        result = self.equations(t, x, p)
        if self.equations.per_capita or not self.is_species.any():
            return result
        result = result / (x if self.is_species.all() else jnp.where(self.is_species, x, 1))
        for i in self.cancelling:
            result = result.at[i].set(self._rate_near_zero(i, t, x, p, result[i]))
        return result

    def _rate_near_zero(self, i: int, t: Any, x: Array, p: Params, quotient: Array) -> Array:
        """f/x is the mean slope of f on [0, x]: Simpson's rule where that slope is straight."""
        low, middle, high = (
            _own_slope(self.equations, i, t, x.at[i].multiply(share), p) for share in (0, 0.5, 1)
        )
        straight = jnp.abs(low - 2 * middle + high) <= 1e-3 * jnp.abs(high - low)
        return jnp.where(straight | (x[i] < 1e-12), (low + 4 * middle + high) / 6, quotient)


def _own_slope(equations: Equations, i: int, t: Any, x: Array, p: Params) -> Array:
    direction = jnp.zeros_like(x).at[i].set(1)
    return jax.jvp(lambda x: equations(t, x, p), (x,), (direction,))[1][i]


@functools.partial(jax.jit, static_argnums=0)
def _values_and_own_slopes(equations: Equations, t: Array, x: Array, p: Params) -> Any:
    """`x` has shape (probe, variable, species); variable i is judged at x[:, i]."""

    def one(t: Array, x: Array, p: Params, direction: Array) -> Any:
        pair = jax.jvp(lambda x: equations(t, x, p), (x,), (direction,))
        return [jnp.sum(jnp.where(direction > 0, values, 0)) for values in pair]

    directions = jnp.eye(x.shape[-1], dtype=x.dtype)
    if PROBES * equations.size * equations.weight < _NUMBERS_AT_ONCE:
        return jax.vmap(jax.vmap(one, (None, 0, None, 0)), (0, 0, 0, None))(t, x, p, directions)

    def probe(at: Any) -> Any:
        batch = max(_NUMBERS_AT_ONCE // (64 * equations.weight), 1)
        return jax.lax.map(
            lambda a: one(at[0], a[0], at[2], a[1]), (at[1], directions), batch_size=batch
        )

    return jax.lax.map(probe, (t, x, p))


def _depends_on_ratios(equations: Equations, x: np.ndarray, t: np.ndarray, p: Params) -> bool:
    def at(points: np.ndarray) -> np.ndarray:
        values = sampled.at_points(
            equations.jaxpr, [t, points, *map(p.__getitem__, equations.shapes)]
        )
        if values is None:
            values = _probe(equations, t, np.repeat(points[:, None], equations.size, 1), p)[0]
        return values if equations.per_capita else values / points

    rare, rarer, shuffled = at(x * 1e-30), at(x * 1e-60), at(np.roll(x, 1, 0) * 1e-60)
    same = np.isclose(rare, rarer, rtol=1e-9, atol=1e-9).all()
    return bool(same and not np.allclose(rarer, shuffled, rtol=1e-6, atol=1e-6))


def _probe(equations: Equations, t: np.ndarray, x: np.ndarray, p: Params) -> list[np.ndarray]:
    with jax.core.eval_context():
        return [np.asarray(a, float) for a in _values_and_own_slopes(equations, t, x, p)]


def classify(equations: Equations, samples: Params, signed: Sequence[bool]) -> Dynamics:
    """Probe the faces. `samples` has each constant's values in use, or None if it may be any."""
    size, rng = equations.size, np.random.default_rng(0)
    if equations.closes_over_tracers:
        return Dynamics(equations, (Role.SPECIES if equations.per_capita else Role.SIGNED,) * size)
    p = {
        name: rng.uniform(0.5, 1.5, (PROBES, *shape))
        if samples[name] is None
        else np.resize(samples[name], (PROBES, *shape))
        for name, shape in equations.shapes.items()
    }
    t, x = 10 ** rng.uniform(-2, 3.5, PROBES), 10 ** rng.uniform(-3, 4, (PROBES, size))
    if equations.per_capita:
        roles, cancelling = [Role.SPECIES] * size, list[int]()
    else:
        roles, cancelling = _roles(equations, t, x, p, np.array(signed), rng)
    with np.errstate(all="ignore"):
        ratios = 1 < size <= 8 and set(roles) == {Role.SPECIES} and jax.enable_x64.value
        ratios = ratios and _depends_on_ratios(equations, x, t, p)
    return Dynamics(equations, tuple(roles), tuple(cancelling), bool(ratios))


def _roles(
    equations: Equations,
    t: np.ndarray,
    x: np.ndarray,
    p: Params,
    signed: np.ndarray,
    rng: np.random.Generator,
) -> tuple[list[Role], list[int]]:
    own = np.eye(equations.size, dtype=bool)
    signs = rng.choice([-1.0, 1.0], x.shape)
    tiny = 1e-100 if jax.enable_x64.value else 1e-18
    for _ in range(equations.size + 1):  # a signed variable can make its dependants signed
        others = np.where(signed, signs * x, x)[:, None]
        flow = _probe(equations, t, np.where(own, 0.0, others), p)[0]
        near, slope = _probe(equations, t, np.where(own, tiny, others), p)
        flow = np.where(np.isfinite(flow), flow, np.where(np.abs(near) < 1e9 * tiny, 0, near))
        inward, outward = (np.asarray(side.any(0)) for side in (flow > 0, flow < 0))
        if (signed >= (inward & outward)).all():
            break
        signed = signed | (inward & outward)
    roles = [
        Role.SIGNED if both else Role.DRAINED if out else Role.SUPPLIED if into else Role.SPECIES
        for both, into, out in zip(signed, inward, outward)
    ]
    if Role.DRAINED in roles:  # an inflow may turn once its source is negative
        roles = [Role.DRAINED if role is Role.SUPPLIED else role for role in roles]
    with np.errstate(all="ignore"):
        lost = (np.abs(near / tiny - slope) > 1e-4 * np.abs(slope)) & (np.abs(slope) < 1e15)
    return roles, [i for i, role in enumerate(roles) if role is Role.SPECIES and lost[:, i].any()]
