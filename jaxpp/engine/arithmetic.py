"""Arithmetic shaped for XLA, which decides much of the engine's speed."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.modeling.tracing import marks
from jaxpp.modeling.tracing.marks import once

OVERFLOW = 710.0  # exp gives infinity here
_HALF_LN2 = math.log(2) / 2
# exp(r) = 1 + r + r² s(r) for |r| <= ln(2)/2, with s interpolated at Chebyshev points.
_SERIES = np.polynomial.Chebyshev.interpolate(
    np.polynomial.Polynomial([1 / math.factorial(k + 2) for k in range(20)]),
    8,
    [-_HALF_LN2, _HALF_LN2],
).convert(kind=np.polynomial.Polynomial)
_COEFFICIENTS = [*_SERIES.coef[::-1].tolist(), 1.0, 1.0]
_LOG = np.polynomial.Chebyshev.interpolate(np.log, 6, [1, 2])
_LOG_SERIES = _LOG.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@jax.custom_jvp
@marks.jitted_as(marks.EXP)
def exp(u: Array) -> Array:
    """exp(u) for -708 < u <= OVERFLOW, about as exact as u. XLA's own guards other cases too."""
    if u.dtype != jnp.float64:
        return jnp.exp(u)
    whole = lax.floor(lax.add(lax.mul(u, 1 / math.log(2)), 0.5))
    rest = lax.sub(u, lax.mul(whole, math.log(2)))
    total: Any = _COEFFICIENTS[0]
    square = lax.mul(rest, rest)
    # Taken in pairs, fewer of the products wait for each other.
    for odd, even in zip(_COEFFICIENTS[1::2], _COEFFICIENTS[2::2]):
        total = lax.add(lax.mul(total, square), lax.add(lax.mul(rest, odd), even))
    biased = lax.bitcast_convert_type(lax.add(whole, 2.0**52 + 1023), jnp.int64)
    return once(lax.mul(total, lax.bitcast_convert_type(lax.shift_left(biased, 52), jnp.float64)))


@exp.defjvp
def _exp_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = exp(primals[0])
    return value, value * tangents[0]


def rough_log(value: Array) -> Array:
    """A positive number's logarithm, at most 0.06 too low, read off its bits in float32."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(value).astype(jnp.float32), jnp.int32)
    return (bits - (127 << 23)).astype(jnp.float32) * (math.log(2) / 2**23)


def quick_log(value: Array) -> Array:
    """A logarithm that is within 3e-6, and needs no division. It is -inf for 0 or less."""
    if value.dtype != jnp.float64:
        return jnp.log(jnp.maximum(value, 0))
    bits = lax.bitcast_convert_type(value, jnp.int64)
    biased = lax.shift_right_logical(bits, 52) | np.float64(2.0**52).view(np.int64)
    power = lax.bitcast_convert_type(biased, jnp.float64) - (2.0**52 + 1023)
    mantissa = (bits & (2**52 - 1)) | np.float64(1).view(np.int64)
    fraction = lax.bitcast_convert_type(mantissa, jnp.float64)
    rest = functools.reduce(lambda total, c: total * fraction + c, _LOG_SERIES)
    return jnp.where(value > 0, rest + power * math.log(2), -jnp.inf)


def total(terms: Sequence[Array]) -> Array:
    """The sum of every entry of `terms`, with no reduction where they are scalars."""
    first, *rest = (term if term.ndim == 0 else jnp.sum(term) for term in terms)
    return sum(rest, first)


def select(condition: Array | bool, then: Any, otherwise: Any) -> Any:
    """`jnp.where` over two like pytrees, but for what is known while tracing."""
    if isinstance(condition, bool):
        return then if condition else otherwise
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), then, otherwise)


def uneven_weights(like: Array) -> np.ndarray:
    """From 1 to 2 and all different, so that a gap between two like variables does not cancel."""
    return (1 + 0.618 * np.arange(like.size) % 1).reshape(like.shape).astype(like.dtype)
