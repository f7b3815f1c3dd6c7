"""What one count does to a Gaussian belief.

A count measures one number z, such as a log density, with mean m and variance v before it. Let Z(m)
be the chance of the count. Then the state's mean moves by P h Z'/Z, and its covariance loses
P h h' P times minus the second derivative of log Z, where h is z's gradient. That matches the exact
mean and variance for any kind of noise (assumed-density filtering; Minka 2001). For Gaussian errors
it is Kalman's update, and for the others Z comes from Gauss-Hermite quadrature round the mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.stepping.noise.increments import log_upper_tail
from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.process.moments import Belief

Measure = Callable[[Array], Array]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_SCORING_STEPS = 6
_TINY = 1e-50
_LEAST_VARIANCE = 1e-12  # of a logarithm
_TABLED_TAIL = 12.0  # `log_upper_tail` goes no further


class Count(NamedTuple):
    value: Array
    spread: Array
    limit: Array | None  # of detection


class Evidence(NamedTuple):
    log_density: Array
    shift: Array  # the slope of that by m
    shrink: Array  # and minus its curvature
    residual: Array  # in units of its deviation
    weight: Array  # of a change in m on the residual
    log_deviation: Array  # of the count; its changes carry information on the noises' sizes


def _log_gamma(x: Array) -> Array:
    """Stirling's series from 8 on, right to 1e-11. The compiler has no such function."""
    z = x + 8
    series = jnp.polyval(np.array([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), 1 / (z * z)) / z
    rising = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6) * (x + 7)
    return (z - 0.5) * jnp.log(z) - z + _LOG_ROOT_TWO_PI + series - jnp.log(rising)


def _log_below(a: Array) -> Array:
    far = jnp.maximum(-a, _TABLED_TAIL)
    return log_upper_tail(-a) - (far**2 - _TABLED_TAIL**2) / 2 - jnp.log(far / _TABLED_TAIL)


def gaussian(count: Count, m: Array, v: Array, in_logs: bool) -> Evidence:
    """For errors that are Gaussian in z."""
    scale = jnp.log if in_logs else jnp.asarray
    is_under = False if count.limit is None else count.value < count.limit
    z = scale(count.value if count.limit is None else jnp.maximum(count.value, count.limit))
    deviation = jnp.sqrt(v + count.spread**2)
    residual, log_deviation = (z - m) / deviation, jnp.log(deviation)
    height = -(residual**2) / 2 - _LOG_ROOT_TWO_PI
    log_density = height - log_deviation - (z if in_logs else 0)
    seen = Evidence(
        log_density, residual / deviation, deviation**-2, residual, 1 / deviation, log_deviation
    )
    if count.limit is None:
        return seen
    chance = _log_below(residual)
    hazard = jnp.exp(height - chance)
    share = jnp.clip(hazard * (hazard + residual), 1e-200, 1)
    root = lax.stop_gradient(jnp.sqrt(share))
    under = Evidence(
        chance, -hazard / deviation, share / deviation**2, -hazard / root, root / deviation, 0 * m
    )
    return jax.tree.map(lambda a, b: jnp.where(is_under, a, b), under, seen)


def by_quadrature(kind: ObservationNoise, count: Count, m: Array, v: Array) -> Evidence:
    """For any other errors, where z is the logarithm of their mean."""
    y, spread, _ = count
    v = v + _LEAST_VARIANCE

    def log_density(z: Array) -> Array:
        return kind.log_density(y, jnp.exp(z), z, spread, jnp, _log_gamma)

    def information(z: Array) -> Array:
        return jnp.exp(2 * z) / kind.variance(jnp.exp(z), spread)

    def toward_the_mode(_: Array, z: Array) -> Array:
        slope = jax.jvp(log_density, (z,), (jnp.ones_like(z),))[1] - (z - m) / v
        return z + jnp.clip(slope / (information(z) + 1 / v), -1, 1)

    own = jnp.log(likely_mean(kind, count))
    first = m + (own - m) * v / (v + 1 / information(own))
    mode = lax.fori_loop(0, _SCORING_STEPS, toward_the_mode, first)
    centre, width = lax.stop_gradient(
        ((mode - m) / jnp.sqrt(v), (1 + v * information(mode)) ** -0.5)
    )
    points = centre + width * _NODES  # in deviations of z
    logs = _LOG_WEIGHTS - points**2 / 2 + log_density(m + jnp.sqrt(v) * points)
    shares = jnp.exp(logs - (top := lax.stop_gradient(logs.max())))
    total = shares.sum()
    mean = (shares * points).sum() / total
    variance = (shares * (points - mean) ** 2).sum() / total
    expected = lax.stop_gradient(m)
    deviation = jnp.sqrt(v + 1 / information(expected))
    return Evidence(
        log_density=top + jnp.log(total * width),
        shift=mean / jnp.sqrt(v),
        shrink=(1 - variance) / v,
        residual=(y * jnp.exp(-m - v / 2) - 1)
        / jnp.sqrt(jnp.expm1(v) + 1 / information(m + v / 2)),
        weight=1 / deviation,
        log_deviation=jnp.log(deviation),
    )


def likely_mean(kind: ObservationNoise, count: Count) -> Array:
    """A positive one, given this count alone."""
    least = 0.5 if kind.counts else 0.5 * count.spread if kind.is_signed else 0.0
    return jnp.maximum(count.value, least + _TINY)


def _tangent(measure: Measure, belief: Belief) -> tuple[Array, Array]:
    def along(axis: Array) -> tuple[Array, Array]:
        return jax.jvp(measure, (belief.mean,), (axis,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(belief.mean)))


def updated(
    belief: Belief, measure: Measure, weigh: Callable[[Array, Array], Evidence]
) -> tuple[Belief, Array, Evidence]:
    """The belief after a count, the m that was expected, and what the count says."""
    m, gradient = _tangent(measure, belief)
    pull = belief.covariance @ gradient
    evidence = weigh(m, jnp.maximum(gradient @ pull, 0))
    covariance = belief.covariance - evidence.shrink * jnp.outer(pull, pull)
    return Belief(belief.mean + evidence.shift * pull, covariance), m, evidence


def anchored(
    belief: Belief, measure: Measure, z: Array, variance: Array, along: Array, steps: int
) -> Belief:
    """After a first count z, before which nothing was known of the state in the direction `along`.

    It is Kalman's update in the limit of an infinite variance there (Koopman 1997).
    """
    for _ in range(steps):
        m, gradient = _tangent(measure, belief)
        slope = gradient @ along
        gain = along / jnp.where(slope == 0, 1, slope)
        belief = belief._replace(mean=belief.mean + gain * (z - m))
    rest = jnp.eye(len(along)) - jnp.outer(gain, gradient)
    return Belief(belief.mean, rest @ belief.covariance @ rest.T + variance * jnp.outer(gain, gain))
