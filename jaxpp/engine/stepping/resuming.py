"""A carry as two flat arrays, in which it passes from one launch to the next.

Two arrays, because every argument of a launch costs time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.engine.stepping.interface import Carry


class FlatCarry(NamedTuple):
    floats: Array
    integers: Array


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def packed(carry: Carry) -> FlatCarry:
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(carry)]
    return FlatCarry(
        floats=jnp.concatenate([a.astype(carry.t.dtype) for a in leaves if _is_float(a)]),
        integers=jnp.concatenate([a.astype(int) for a in leaves if not _is_float(a)]),
    )


def unpacked(kept: FlatCarry, like: Carry) -> Carry:
    """The inverse of `packed`, for a carry that has the pieces of `like`."""
    used = {True: 0, False: 0}

    def restored(leaf: Array) -> Array:
        start = used[_is_float(leaf)]
        used[_is_float(leaf)] += leaf.size
        source = kept.floats if _is_float(leaf) else kept.integers
        return source[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(restored, like)
