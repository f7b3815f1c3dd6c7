"""Linear systems of a few unknowns, written out entry by entry."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.compiler.arrays import Array, mapped, scalar, unrolled
from jaxpp.compiler.ir import select
from jaxpp.compiler.kinds import I32


def _factor(matrix: np.ndarray, pivots: np.ndarray, order: np.ndarray) -> None:
    """Gaussian elimination in place, with the row exchanges of LAPACK's getrf."""
    constant, rows = matrix[0, 0].program.constant, len(matrix)
    order[:] = [constant(I32, i) for i in range(rows)]
    for k in range(len(pivots)):
        largest, pivot = abs(matrix[k, k]), constant(I32, k)
        for i in range(k + 1, rows):
            larger = abs(matrix[i, k]) > largest
            largest, pivot = select(larger, abs(matrix[i, k]), largest), select(larger, i, pivot)
        pivots[k] = pivot
        for table in (matrix, order[:, None]):
            displaced = table[k].copy()
            for i in range(k + 1, rows):
                chosen = scalar(pivot.equals(i))
                table[k] = mapped(select, chosen, table[i], table[k])
                table[i] = mapped(select, chosen, displaced, table[i])
        inverse = 1 / select(largest.equals(0), 1, matrix[k, k])
        for i in range(k + 1, rows):
            matrix[i, k] *= inverse
            matrix[i, k + 1 :] -= matrix[k, k + 1 :] * matrix[i, k]


def _lu(lowering: Any, x: Array) -> list[Array]:
    factors = unrolled(x).copy()
    pivots, order = (np.empty(v.aval.shape, object) for v in lowering.step.outvars[1:])
    for place in np.ndindex(x.shape[:-2]):
        _factor(factors[place], pivots[place], order[place])
    return [factors, pivots, order]


def _permutation(lowering: Any, pivots: Array, *, permutation_size: int) -> Array:
    result = np.empty((*pivots.shape[:-1], permutation_size), object)
    for place in np.ndindex(pivots.shape[:-1]):
        order = result[place]
        order[:] = [lowering.program.constant(I32, i) for i in range(permutation_size)]
        for k, pivot in enumerate(unrolled(pivots)[place]):
            displaced = order[k]
            for i in (i for i in range(permutation_size) if i != k):
                order[k] = select(pivot.equals(i), order[i], order[k])
                order[i] = select(pivot.equals(i), displaced, order[i])
    return result


def _triangular_solve(
    _: Any, a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **how: Any
) -> Array:
    result = unrolled(b).copy()
    flipped = transpose_a == left_side  # x A = b is A' x' = b'
    matrices = unrolled(a).swapaxes(-1, -2) if flipped else unrolled(a)
    sides = result if left_side else result.swapaxes(-1, -2)
    order = range(a.shape[-1])[:: 1 if lower != flipped else -1]
    for place in np.ndindex(a.shape[:-2]):
        matrix, x = matrices[place], sides[place]
        for done, i in enumerate(order):
            for j in order[:done]:
                x[i] -= x[j] * matrix[i, j]
            if not how["unit_diagonal"]:
                x[i] /= matrix[i, i]
    return result


def _custom_linear_solve(lowering: Any, *xs: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    first = const_lengths.matvec + const_lengths.vecmat
    constants, sides = xs[first : first + const_lengths.solve], xs[sum(const_lengths) :]
    return lowering.run(jaxprs.solve, [*constants, *sides])


RULES: dict[str, Callable[..., Any]] = {
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "triangular_solve": _triangular_solve,
    "custom_linear_solve": _custom_linear_solve,
}
