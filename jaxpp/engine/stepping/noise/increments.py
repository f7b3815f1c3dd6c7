"""What the noise alone does to a member over a short time. Every variable keeps its mean.

Noise in proportion to a density multiplies it by a lognormal factor, which is exact. Demographic
noise uses Andersen's (2008) quadratic-exponential factor: it has the right variance, is never
negative, and near 0 is exactly 0 with the right probability.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine import arithmetic
from jaxpp.engine.coordinates.member import GONE, Member, Vector
from jaxpp.engine.coordinates.rescaling import with_groups
from jaxpp.engine.system import System

_TINY = 1e-300
_SPARED = 1e-12  # the least factor on the way to a save time, from which a path may yet recover
_QUADRATIC_UP_TO = 1.5  # relative variance
_HALF_DEMOGRAPHIC = 0.75  # the share of such a variance that is left in twice the crowd
_MOST_DOUBLINGS = 8  # in a larger model, several variables are doubled at once


def _tail_terms() -> np.ndarray:
    def rest(t: np.ndarray) -> np.ndarray:
        z = 3 / t - 3
        return np.log([math.erfc(v / math.sqrt(2)) / 2 for v in z]) + z**2 / 2 - np.log(t)

    fitted = np.polynomial.Chebyshev.interpolate(rest, 11, [0.2, 1])
    return fitted.convert(kind=np.polynomial.Polynomial).coef[::-1]


_TAIL = _tail_terms()


def log_upper_tail(z: Array) -> Array:
    """The logarithm of the chance that a standard Gaussian exceeds z."""
    size = jnp.minimum(abs(z), 12)
    t = 3 / (3 + size)
    far = jnp.log(t) - size**2 / 2 + jnp.polyval(_TAIL, t, unroll=12)
    return jnp.where(z > 0, far, jnp.log1p(-jnp.exp(far)))


def demographic_factor(variance: Array, z: Array) -> Array:
    """With mean 1 and this variance, from a standard Gaussian."""
    half = jnp.minimum(variance, _QUADRATIC_UP_TO) / 2
    root = jnp.sqrt(1 - half)
    spread = jnp.sqrt(jnp.maximum(half / (1 + root), _TINY))
    mean = (1 + jnp.maximum(variance, _QUADRATIC_UP_TO)) / 2  # of those that are left
    lucky = mean * jnp.maximum(-jnp.log(mean) - log_upper_tail(z), 0)
    return jnp.where(variance <= _QUADRATIC_UP_TO, (jnp.sqrt(root) + spread * z) ** 2, lucky)


def _seen(system: System, position: Vector, member: Member) -> Array:
    """The densities, none of which is 0 if its noise is to be divided by it."""
    dynamics, x = system.dynamics, system.densities(position, member)
    assert dynamics.diffusion is not None
    relative = dynamics.mask(dynamics.diffusion.relative)[: len(x)]
    if (plain := relative & ~dynamics.is_species[: len(x)]).any():
        least = jnp.where(dynamics.is_non_negative[: len(x)], x, abs(x))
        x = jnp.where(plain & (least < _TINY), _TINY, x)
    return x


def sizes(
    system: System, t: Array, position: Vector, member: Member, times: np.ndarray | int = 1
) -> Array:
    """Of each variable's noise: per head where that is relative, and else as it stands.

    The densities are taken `times` as large.
    """
    dynamics, x = system.dynamics, _seen(system, position, member) * times
    assert dynamics.diffusion is not None
    relative = dynamics.mask(dynamics.diffusion.relative)[: len(x)]
    given = dynamics.diffusion.noise.sizes(t, x, member.params)
    return given if dynamics.equations.per_capita else given / jnp.where(relative, x, 1)


def _is_mostly_demographic(
    system: System, t: Array, position: Vector, member: Member, own: Array
) -> Array:
    """Whether more than half of a variance per head is of the kind that halves in twice the crowd.

    Where the weather has the greater part, the lognormal factor is the right one.
    """
    dynamics, chosen = system.dynamics, jnp.zeros(len(own), bool)
    for first in range(min(len(dynamics.demographic), _MOST_DOUBLINGS)):
        doubled = dynamics.mask(dynamics.demographic[first::_MOST_DOUBLINGS])[: len(own)]
        crowded = sizes(system, t, position, member, 1 + doubled)
        chosen |= doubled & ~(crowded**2 > _HALF_DEMOGRAPHIC * own**2)
    return chosen


class Increment(NamedTuple):
    """The noise of one interval, as a map of positions."""

    t: Array
    span: Array
    brownian: Array  # how far the independent Brownian motions move
    spares: Array  # nothing is taken to 0

    def __call__(self, system: System, position: Vector, member: Member) -> tuple[Vector, Array]:
        """The position after it, and the noise's `sizes`."""
        dynamics, size = system.dynamics, system.dynamics.equations.size
        assert dynamics.diffusion is not None
        noise, relative = (
            dynamics.diffusion.noise,
            dynamics.mask(dynamics.diffusion.relative)[:size],
        )
        u, present = system.unpack(position), system.unpack(member.present)
        places = np.searchsorted(noise.variables, np.arange(size)).clip(
            max=len(noise.variables) - 1
        )
        s, dw = (
            sizes(system, self.t, position, member),
            noise.mixed(self.brownian, self.t, _seen(system, position, member), member.params),
        )
        noisy, species = dynamics.mask(noise.variables)[:size], dynamics.is_species[:size]
        shock, variance = s * (dw if noisy.all() else dw[places]), s * s * self.span
        # An absent species' own luck averages to 0, and would only blur its invasion rate.
        gain = jnp.where(present[:size] | ~species, shock, 0) - variance / 2
        factor = jnp.exp(gain)
        if dynamics.demographic:
            z = shock / jnp.sqrt(jnp.maximum(variance, _TINY))
            drawn = demographic_factor(jnp.minimum(variance, 1e300), z)
            drawn = jnp.where(self.spares, jnp.maximum(drawn, _SPARED), drawn)
            chosen = _is_mostly_demographic(system, self.t, position, member, s)
            factor = jnp.where(chosen, drawn, factor)
            lost = jnp.where(u[:size] < GONE / 2, 0, GONE - u[:size])
            gain = jnp.where(
                chosen, jnp.where(drawn == 0, lost, jnp.log(jnp.where(drawn == 0, 1, drawn))), gain
            )
        if dynamics.diffusion.totals:
            factor, shock = _balanced(system, position, member, factor, shock)
            gain = jnp.where(factor > 0, jnp.log(jnp.where(factor > 0, factor, 1)), gain)
        own = jnp.where(
            species, u[:size] + gain, jnp.where(relative, u[:size] * factor, u[:size] + shock)
        )
        for i, top in dynamics.tops:
            own = jnp.where(dynamics.mask([i])[:size], jnp.minimum(own, math.log(top)), own)
        after = jnp.concatenate([jnp.where(noisy, own, u[:size]), u[size:]])
        if any(noisy[list(group.members)].any() for group in dynamics.groups):
            new = system.densities(position, member) * jnp.where(noisy, factor, 1)
            after = with_groups(system, after, new, position, member)
        after = after if system.tracks_absent else jnp.where(present, after, u)
        return tuple(map(arithmetic.once, system.pack(after))), s


def _balanced(
    system: System, position: Vector, member: Member, factor: Array, shock: Array
) -> tuple[Array, Array]:
    """Factors keep a total only to first order. Each variable gives back its share of the rest."""
    dynamics, x = system.dynamics, system.densities(position, member)
    assert dynamics.diffusion is not None
    weights, relative = (
        np.array(dynamics.diffusion.totals),
        dynamics.mask(dynamics.diffusion.relative)[: len(x)],
    )
    reach = jnp.where(
        relative & dynamics.mask(dynamics.diffusion.noise.variables)[: len(x)], x * factor, 0
    )
    miss, response = (
        weights @ jnp.where(relative, x * (factor - 1), shock),
        (weights * reach) @ weights.T,
    )
    response += jnp.diag(1e-12 * jnp.diag(response) + _TINY)
    push = miss / response[0] if len(weights) == 1 else jnp.linalg.solve(response, miss)
    return factor * (1 - push @ weights), shock
