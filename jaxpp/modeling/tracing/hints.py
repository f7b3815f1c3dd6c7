"""What a JAX program can tell the compiler. To XLA these are ordinary calls."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

BRIEF, UNWRITTEN, SPARSE = "with_brief_loops", "unwritten_zeros", "sparse_identity"
INVERSE = "inverse_in_loops"
Made = TypeVar("Made")


def briefly(work: Callable[[], Made]) -> Made:
    """`work()`, whose loops are sure to end soon.

    A GPU thread cannot be stopped in them, so the values around them can stay in registers.
    """

    def with_brief_loops() -> Made:
        return work()

    return jax.jit(with_brief_loops)()


@functools.partial(jax.jit, static_argnums=(0, 1))
def unwritten_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """For a table of which only the entries that are written later count. It may hold anything."""
    return jnp.zeros(shape, dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def sparse_identity(size: int, dtype: DTypeLike) -> jax.Array:
    """The directions for a Jacobian. Products with its zeros are left out, even those with NaN."""
    return jnp.eye(size, dtype=dtype)


@jax.jit
def inverse_in_loops(matrix: jax.Array) -> jax.Array:
    """For a matrix that is too large for its elimination to be written out."""
    return jnp.linalg.inv(matrix)
