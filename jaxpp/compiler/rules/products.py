"""Products of matrices. A short one is written out, and a long one is left to `matrices`.

Either way each sum is taken from its first term to its last.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpp.compiler import arrays, matrices
from jaxpp.compiler.arrays import Array, array_of, rearranged, unrolled
from jaxpp.compiler.ir import Constants, Value
from jaxpp.compiler.kinds import BOOL, NumberKind, kind_of
from jaxpp.compiler.rules.elementwise import converted


def _inner(kind: NumberKind, u: Sequence[Value], v: Sequence[Value], zero: Value) -> Value:
    """A constant 0 stands for a link that is not there, so it does not pass on a NaN either."""
    add, times = (operator.or_, operator.and_) if kind is BOOL else (operator.add, operator.mul)
    terms = [times(p, q) for p, q in zip(u, v) if p is not zero and q is not zero]
    return functools.reduce(add, terms) if terms else zero


def _strides(places: np.ndarray) -> tuple[int, int] | None:
    """From row to row and from column to column, if they are the same throughout."""
    down, along = (int(np.diff(line[:2]).sum()) for line in (places[:, 0], places[0]))
    rows, columns = np.arange(len(places))[:, None], np.arange(places.shape[1])
    return (down, along) if (places == places[0, 0] + down * rows + along * columns).all() else None


def matrix_times(matrix: Array, vector: Array) -> Array:
    """The product of floats of one kind, in memory."""
    factor, rows = arrays.in_memory(vector), matrix.shape[0]
    make = functools.partial(factor.program.make, size=rows)
    if (numbers := arrays.known_numbers(matrix)) is not None and matrices.is_sparse(numbers):
        product = make("sparse_product", factor.kind, factor, detail=Constants(numbers))
        return arrays.whole(product, (rows,))
    held = arrays.stored(matrix)
    if (strides := _strides(held.places)) is None:
        held, strides = arrays.whole(arrays.in_memory(held), held.shape), (held.shape[1], 1)
    form = matrices.Form(int(held.places[0, 0]), *strides, *held.shape)
    columns = make("columns", factor.kind, held.memory, detail=form, size=held.size)
    product = make("product", factor.kind, held.memory, columns, factor, detail=form)
    return arrays.whole(product, (rows,))


def _stacked(x: Array, summed: Sequence[int], batch: Sequence[int]) -> Array:
    """With the axes (batch, free, summed)."""
    free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
    sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return rearranged(x, lambda a: a.transpose(*batch, *free, *summed).reshape(sizes))


def _parts(x: Array) -> list[Array]:
    return rearranged(x, list)


def _by_vectors(left: Array, right: Array) -> Array:
    """Of the two factors, that with more free entries is the matrix."""
    if right.shape[1] > left.shape[1]:
        return rearranged(_by_vectors(right, left), lambda a: a.swapaxes(1, 2))
    products = [
        matrix_times(matrix, vector)
        for matrix, vectors in zip(_parts(left), _parts(right))
        for vector in _parts(vectors)
    ]
    whole = products[0] if len(products) == 1 else arrays.combined(_stack, *products)
    return rearranged(whole, lambda a: a.reshape(*right.shape[:2], -1).swapaxes(1, 2))


def _stack(*parts: np.ndarray) -> np.ndarray:
    return np.stack(parts)


def _dot_general(lowering: Any, a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    aval, program = lowering.step.outvars[0].aval, lowering.program
    kind = kind_of(aval.dtype)

    def in_kind(x: Array) -> Array:
        is_right = not x.size or arrays.kind_in(x) is kind
        return x if is_right else arrays.entrywise(lambda entry: converted(entry, kind), x)

    left, right = map(_stacked, map(in_kind, (a, b)), *dimension_numbers)
    if kind.is_float and any(arrays.is_long(program, x.shape[1:]) for x in (left, right)):
        return rearranged(_by_vectors(left, right), lambda a: a.reshape(aval.shape))
    zero = program.constant(kind, 0)
    pairs = ((u, v) for us, vs in zip(unrolled(left), unrolled(right)) for u in us for v in vs)
    return array_of((_inner(kind, u, v, zero) for u, v in pairs), aval.shape)


RULES: dict[str, Callable[..., Any]] = {"dot_general": _dot_general}
