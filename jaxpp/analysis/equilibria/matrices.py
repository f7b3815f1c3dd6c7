"""Jacobians and least squares inside a kernel. Large ones are loops, to keep the code short."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_LARGEST_UNROLLED = 6
_DAMPING = 1e-14


def jacobian_of(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """And the function's value."""
    if len(x) <= _LARGEST_UNROLLED:
        return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    value, linear = jax.linearize(function, x)
    places = jnp.arange(len(x))
    return lax.map(lambda i: linear((places == i).astype(x.dtype)), places).T, value


def least_squares(matrix: Array, target: Array) -> Array:
    """Slightly damped, which only matters where the matrix is singular."""
    size = len(target)
    damping, right = _DAMPING * jnp.eye(size, dtype=target.dtype), matrix.T @ target
    if size <= _LARGEST_UNROLLED:
        return jnp.linalg.solve(matrix.T @ matrix + damping, right)
    normal = lax.map(lambda column: column @ matrix, matrix.T) + damping

    def eliminate(k: Array, rows: Array) -> Array:  # positive definite, so it needs no pivoting
        pivot = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        pivot = pivot / lax.dynamic_index_in_dim(pivot, k, keepdims=False)
        column = lax.dynamic_index_in_dim(rows, k, 1, keepdims=False)
        return rows - (column - (jnp.arange(size) == k))[:, None] * pivot

    return lax.fori_loop(0, size, eliminate, jnp.column_stack([normal, right]))[:, -1]
