"""Products of matrices. A small or sparse one is written out, and a large one becomes a loop.

Either way each sum is taken from its first term to its last.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpp.compiler import arrays
from jaxpp.compiler.arrays import Array, Stored, array_of, mapped, rearranged, unrolled
from jaxpp.compiler.ir import Value
from jaxpp.compiler.kinds import BOOL, INDEX, NumberKind, kind_of
from jaxpp.compiler.rules.elementwise import converted

_MOST_WRITTEN_OUT = 1024  # terms of a matrix in memory, not counting a constant one's zeros
_ROWS_AT_ONCE = 4  # so that their sums do not wait for each other


def _inner(kind: NumberKind, u: Sequence[Value], v: Sequence[Value], zero: Value) -> Value:
    """A constant 0 stands for a link that is not there, so it does not pass on a NaN either."""
    add, times = (operator.or_, operator.and_) if kind is BOOL else (operator.add, operator.mul)
    terms = [times(p, q) for p, q in zip(u, v) if p is not zero and q is not zero]
    return functools.reduce(add, terms) if terms else zero


def _suits_a_loop(matrix: Array, kind: NumberKind) -> bool:
    """Whether it is large, and its rows lie equally far apart in memory."""
    if not isinstance(matrix, Stored) or matrix.memory.kind is not kind or len(matrix.places) > 1:
        return False
    [places], memory = matrix.places, matrix.memory
    terms = np.count_nonzero(memory.detail.numbers[places]) if memory.op == "table" else places.size
    if terms <= _MOST_WRITTEN_OUT or len(places) <= _ROWS_AT_ONCE:
        return False
    return bool((np.diff(places, axis=0) == places[1, 0] - places[0, 0]).all())


def _in_a_loop(matrix: Stored, vector: Sequence[Value]) -> np.ndarray:
    """The product with each row. The last turn goes over some rows again, so as to be full."""
    [places], memory = matrix.places, matrix.memory
    program, rows = memory.program, len(places)
    zero, stride = program.constant(memory.kind, 0), int(places[1, 0] - places[0, 0])

    def turn(carried: list[Value]) -> list[Value]:
        count, sums = carried
        first = count.apply("min", rows - _ROWS_AT_ONCE)
        for row in range(_ROWS_AT_ONCE):
            entries = [arrays.load(memory, first * stride + int(place)) for place in places[row]]
            total = _inner(memory.kind, entries, vector, zero)
            sums = program.make("update", memory.kind, sums, first + row, total, size=rows)
        return [count + _ROWS_AT_ONCE, sums]

    if (key := (_in_a_loop, memory, places.tobytes(), *vector)) not in program.known:
        program.known[key] = program.loop(
            program.constant(BOOL, 1),
            [program.constant(INDEX, 0), program.make("fill", memory.kind, zero, size=rows)],
            turn,
            lambda carried: carried[0] < rows,
            region=program.home([memory, *vector]),
            turns=-(-rows // _ROWS_AT_ONCE),
        )[1]
    return unrolled(arrays.whole(program.known[key], (rows,)))


def _stacked(x: Array, summed: Sequence[int], batch: Sequence[int]) -> Array:
    """With the axes (batch, free, summed)."""
    free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
    sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return rearranged(x, lambda a: a.transpose(*batch, *free, *summed).reshape(sizes))


def _dot_general(lowering: Any, a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    aval = lowering.step.outvars[0].aval
    kind = kind_of(aval.dtype)
    left, right = map(_stacked, (a, b), *dimension_numbers)

    def entries(x: Array) -> np.ndarray:
        return mapped(lambda entry: converted(entry, kind), x)

    for matrix, other in ((right, left), (left, right)):
        if isinstance(matrix, Stored) and _suits_a_loop(matrix, kind):
            products = np.array([_in_a_loop(matrix, vector) for vector in entries(other)[0]])
            return (products if matrix is right else products.T).reshape(aval.shape)
    zero = lowering.program.constant(kind, 0)
    pairs = ((u, v) for us, vs in zip(entries(left), entries(right)) for u in us for v in vs)
    return array_of((_inner(kind, u, v, zero) for u, v in pairs), aval.shape)


RULES: dict[str, Callable[..., Any]] = {"dot_general": _dot_general}
