"""A Brownian path as a pure function of a key and a time, made from counters.

Time is counted in cells. Each cell has a Gaussian increment of its own, and inside it the path is
filled in midpoint by midpoint (Levy's construction). So whole cells cost one draw, and any finer
step or save time sees the same path.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FINEST = 2.0**-20  # of a cell
Key = tuple[Array, Array]  # two 32-bit words

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LARGEST_UNROLLED = 4  # pairs of numbers
_UNIFORMS = 0x80000000  # marks counters that no midpoint has
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(8)]


def threefry(key: Key, first: Array, second: Array) -> Key:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), in operations that compile to SIMD."""
    words = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = first + words[0], second + words[1]
    for turn in range(1, 6):
        for shift in _ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(shift)) | (b >> np.uint32(32 - shift)))
        a, b = a + words[turn % 3], b + (words[(turn + 1) % 3] + np.uint32(turn))
    return a, b


def words_of(whole: Array) -> Key:
    """The low and the high bits of a float that is a whole number."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(whole) + 1.5 * 2.0**52, jnp.uint64)
    return bits.astype(jnp.uint32), (bits >> np.uint64(32)).astype(jnp.uint32)


def _centred(word: Array) -> Array:
    """Uniform between -1/2 and 1/2, and never at either."""
    return (lax.bitcast_convert_type(word, jnp.int32).astype(jnp.float64) + 0.5) * 2.0**-32


def _gaussians(a: Array, b: Array) -> tuple[Array, Array]:
    """Box and Muller's pair. The lowest bit of `b` picks a half of the circle."""
    radius, angle = jnp.sqrt(-2 * jnp.log(0.5 + _centred(a))), math.pi * _centred(b)
    sine, cosine = (
        jnp.polyval(np.array(terms[::-1]), angle**2, unroll=8) for terms in (_SINE, _COSINE)
    )
    return radius * angle * sine, jnp.where(b & np.uint32(1), radius, -radius) * cosine


def _drawn(key: Key, cell: Array, node: Array, count: int, gaussian: bool) -> Array:
    low, high = words_of(cell)

    def pair(number: Array | np.ndarray | np.uint32) -> tuple[Array, Array]:
        a, b = threefry((key[0] ^ high, key[1] + number), low, node)
        return _gaussians(a, b) if gaussian else (0.5 + _centred(a), 0.5 + _centred(b))

    numbers = np.arange(-(-count // 2), dtype=np.uint32)
    if len(numbers) > _LARGEST_UNROLLED:
        return jnp.stack(pair(numbers), 1).ravel()[:count]
    return jnp.stack([value for number in numbers for value in pair(number)][:count])


def of_cell(key: Key, cell: Array, count: int) -> Array:
    """How far `count` independent paths move in a whole cell."""
    return _drawn(key, cell, jnp.uint32(0), count, True)


def within(key: Key, cell: Array, part: Array, count: int) -> Array:
    """`count` independent paths, from a cell's start to a `part` of it: a multiple of `FINEST`."""
    whole = of_cell(key, cell, count)

    def halve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        node, left, width, low, high = carry
        middle = (low + high) / 2 + jnp.sqrt(width) / 2 * _drawn(key, cell, node, count, True)
        later = part > left + width / 2
        ends = jnp.where(later, middle, low), jnp.where(later, high, middle)
        return 2 * node + later, jnp.where(later, left + width / 2, left), width / 2, *ends

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (part < carry[1] + carry[2]) & (part > 0) & (carry[2] > FINEST)

    first: tuple[Array, ...] = (
        jnp.uint32(1),
        jnp.zeros_like(part),
        jnp.ones_like(part),
        jnp.zeros_like(whole),
        whole,
    )
    return jnp.where(part > 0, lax.while_loop(unfinished, halve, first)[-1], 0)


def uniforms(key: Key, cell: Array, part: Array, count: int) -> Array:
    """Numbers between 0 and 1 that belong to a moment, and are independent of the path."""
    return _drawn(key, cell, words_of(part / FINEST)[0] | np.uint32(_UNIFORMS), count, False)
