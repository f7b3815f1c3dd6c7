"""Primitives that combine the entries along some axes."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpp.compiler import arrays, looping, windows
from jaxpp.compiler.arrays import Array, Stored, array_of, mapped, rearranged, scalar, unrolled
from jaxpp.compiler.ir import LONGEST_UNROLLED, Value, select
from jaxpp.compiler.kinds import BOOL, NumberKind, kind_of
from jaxpp.compiler.rules.elementwise import maximum, minimum

Combine = Callable[[Value, Value], Value]
_STRANDS = 8  # of a long row, which need not wait for each other


def _rows(x: Array, axes: Sequence[int]) -> Any:
    """A matrix with a row for each result, holding the entries along `axes`."""
    terms = math.prod(x.shape[axis] for axis in axes)
    results = math.prod(length for axis, length in enumerate(x.shape) if axis not in axes)
    last = range(-len(axes), 0)
    return rearranged(x, lambda a: np.moveaxis(a, axes, last).reshape(results, terms))


def _along_rows(combine: Combine, rows: Stored) -> Array:
    """Each row's entries, from its first to its last; but a lone long row's in strands."""
    if rows.shape[1] <= LONGEST_UNROLLED:
        columns = rearranged(rows, lambda a: list(a.T))
        return functools.reduce(functools.partial(arrays.entrywise, combine), columns)
    if np.ptp(np.diff(rows.places)) or rows.places[0, 1] < rows.places[0, 0]:
        rows = arrays.whole(arrays.in_memory(rows), rows.shape)
    if rows.shape[0] > 1:
        return _in_a_loop(combine, rows)
    whole, rest = np.split(rows.places[0], [rows.size - rows.size % _STRANDS])
    strands = _in_a_loop(combine, Stored(rows.memory, whole.reshape(-1, _STRANDS).T))
    parts = [*unrolled(strands), *unrolled(Stored(rows.memory, rest))]
    return array_of([functools.reduce(combine, parts)], (1,))


def _in_a_loop(combine: Combine, rows: Stored) -> Array:
    first, stride = Stored(rows.memory, rows.places[:, 0]), int(np.diff(rows.places[0, :2])[0])

    def step(count: Value, totals: Array) -> Array:
        return arrays.entrywise(combine, totals, windows.shifted(first, count * stride))

    return looping.counted(range(1, rows.shape[1]), first, step, [rows])


def _reduce(combine: Combine, of_nothing: Callable[[NumberKind], Any]) -> Callable[..., Array]:
    def rule(lowering: Any, x: Array, *, axes: Sequence[int], **_: Any) -> Array:
        aval, rows = lowering.step.outvars[0].aval, _rows(x, axes)
        if isinstance(rows, Stored) and arrays.is_long(lowering.program, x.shape):
            return rearranged(_along_rows(combine, rows), lambda a: a.reshape(aval.shape))
        kind = kind_of(aval.dtype)
        empty = lowering.program.constant(kind, of_nothing(kind))
        totals = (functools.reduce(combine, row) if len(row) else empty for row in unrolled(rows))
        return array_of(totals, aval.shape)

    return rule


def _place_of(beats: Combine) -> Callable[..., Array]:
    """The first place of the extreme entry, or of the first NaN."""

    def rule(lowering: Any, x: Array, *, axes: Sequence[int], index_dtype: Any) -> Array:
        def search(row: np.ndarray) -> Value:
            best, place = row[0], lowering.program.constant(kind_of(index_dtype), 0)
            for i, entry in enumerate(row[1:], 1):
                better = beats(entry, best) | (entry.differs(entry) & best.equals(best))
                best, place = select(better, entry, best), select(better, i, place)
            return place

        return array_of(map(search, _rows(unrolled(x), axes)), lowering.step.outvars[0].aval.shape)

    return rule


def _cumulative(combine: Combine) -> Callable[..., Array]:
    def rule(_: Any, x: Array, *, axis: int, reverse: bool) -> Array:
        order = slice(None, None, -1 if reverse else 1)
        layers = [layer[0, ...] for layer in np.moveaxis(unrolled(x), axis, 0)[order, None]]
        running = itertools.accumulate(layers, lambda a, b: mapped(combine, a, b))
        return np.stack(list(running)[order], axis)

    return rule


def _precedes(a: Value, b: Value) -> Value:
    return (a < b) | (a.equals(a) & b.differs(b))  # NaN comes last


def _sort(_: Any, *xs: Array, dimension: int, num_keys: int, **__: Any) -> list[Array]:
    """Exchanges of neighbours only, which keep equal entries in their order."""
    results = [unrolled(x).copy() for x in xs]
    views = [np.moveaxis(result, dimension, -1) for result in results]
    length = views[0].shape[-1]
    for place in np.ndindex(views[0].shape[:-1]):
        rows = [view[place] for view in views]
        for i in (i for turn in range(length) for i in range(turn % 2, length - 1, 2)):
            swap = rows[0][i].program.constant(BOOL, 0)
            for key in reversed(rows[:num_keys]):
                swap = _precedes(key[i + 1], key[i]) | (swap & ~_precedes(key[i], key[i + 1]))
            for row in rows:
                row[i : i + 2] = mapped(select, scalar(swap), row[[i + 1, i]], row[i : i + 2])
    return list(results)


RULES: dict[str, Callable[..., Any]] = {
    "reduce_sum": _reduce(operator.add, lambda kind: 0),
    "reduce_prod": _reduce(operator.mul, lambda kind: 1),
    "reduce_max": _reduce(maximum, lambda kind: -math.inf if kind.is_float else kind.lowest),
    "reduce_min": _reduce(minimum, lambda kind: math.inf if kind.is_float else kind.highest),
    "reduce_and": _reduce(operator.and_, lambda kind: -1),
    "reduce_or": _reduce(operator.or_, lambda kind: 0),
    "reduce_xor": _reduce(operator.xor, lambda kind: 0),
    "argmax": _place_of(operator.gt),
    "argmin": _place_of(operator.lt),
    "cumsum": _cumulative(operator.add),
    "cumprod": _cumulative(operator.mul),
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
    "sort": _sort,
    # Equinox reduces over the members with these. Each lane goes its own way, as if it were alone.
    "unvmap_any": lambda _, x: scalar(functools.reduce(operator.or_, unrolled(x).flat)),
    "unvmap_all": lambda _, x: scalar(functools.reduce(operator.and_, unrolled(x).flat)),
    "unvmap_max": lambda _, x: scalar(functools.reduce(maximum, unrolled(x).flat)),
}
