"""Reading and writing a part of an array, at a place that may be known only when the code runs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpp.compiler import arrays, looping
from jaxpp.compiler.arrays import Array, Stored, load, mapped, rearranged, unrolled
from jaxpp.compiler.ir import LONGEST_UNROLLED, Value, select
from jaxpp.compiler.kinds import INDEX

_MOST_SELECTS = 16  # up to this many places, a chain of selects picks one faster than memory does


def _window(corner: Sequence[int], sizes: Sequence[int]) -> tuple[Any, ...]:
    return (*(slice(start, start + size) for start, size in zip(corner, sizes)), ...)


def _corners(array: Array, starts: Sequence[Value], sizes: Sequence[int]) -> list | None:
    """Where a window can be, each with the condition for it. None if memory is the better way."""
    ranges = [
        [start.detail] if start.op == "constant" else range(length - size + 1)
        for start, length, size in zip(starts, array.shape, sizes)
    ]
    count = math.prod(map(len, ranges))
    if count > (1 if isinstance(array, Stored) else _MOST_SELECTS):
        return None
    return [
        (corner, [s.equals(c) for s, c, r in zip(starts, corner, ranges) if len(r) > 1])
        for corner in itertools.product(*ranges)
    ]


def _places(
    shape: Sequence[int], starts: Sequence[Value], sizes: Sequence[int]
) -> tuple[Value, np.ndarray]:
    """That of the window's corner, and those of its entries from there."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first, *rest = (start * stride for start, stride in zip(starts, strides))
    return sum(rest, first), np.tensordot(strides, np.indices(sizes), 1)


def _chosen(conditions: Sequence[Value], then: Array, otherwise: Array) -> np.ndarray:
    if not conditions:
        return unrolled(then)
    condition = conditions[0]
    for other in conditions[1:]:
        condition &= other
    return mapped(select, arrays.scalar(condition), then, otherwise)


def shifted(array: Stored, offset: Value) -> Array:
    """The entries that lie `offset` places further on in memory."""
    if arrays.is_long(offset.program, array.shape):
        return arrays.whole(arrays.view(array, offset), array.shape)
    found = (load(array.memory, offset + int(place)) for place in array.places.flat)
    return arrays.array_of(found, array.shape)


def read(array: Array, starts: Sequence[Value], sizes: Sequence[int]) -> Array:
    """The window of shape `sizes` at `starts`, which must keep it inside the array."""
    corners = _corners(array, starts, sizes)
    if corners is None:
        corner, places = _places(array.shape, starts, sizes)
        return shifted(Stored(arrays.in_memory(array), places), corner)
    window = rearranged(array, lambda a: a[_window(corners[0][0], sizes)])
    for at, conditions in corners[1:]:
        window = _chosen(conditions, unrolled(array)[_window(at, sizes)], window)
    return window


def _written_in_memory(array: Array, starts: Sequence[Value], window: Array) -> Array:
    corner, places = _places(array.shape, starts, window.shape)
    array = arrays.whole(arrays.in_memory(array), array.shape)
    if window.size <= LONGEST_UNROLLED or not isinstance(window, Stored):
        for place, entry in zip(places.flat, unrolled(window).flat):
            array = looping.with_entry(array, corner + int(place), entry)
        return array
    source, targets = arrays.in_memory(window), corner.program.table(INDEX, places)

    def step(count: Value, array: Array) -> Array:
        return looping.with_entry(array, corner + load(targets, count), load(source, count))

    reads: list[Array] = [arrays.whole(source, window.shape), arrays.scalar(corner)]
    return looping.counted(range(window.size), array, step, reads)


def written(array: Array, starts: Sequence[Value], window: Array) -> Array:
    """The array with `window` put in at `starts`, which must keep it inside."""
    if not window.size or window.shape == array.shape:
        return window if window.size else array
    corners = None if isinstance(array, Stored) else _corners(array, starts, window.shape)
    if corners is None:
        return _written_in_memory(array, starts, window)
    result = unrolled(array).copy()
    for corner, conditions in corners:
        part = _window(corner, window.shape)
        result[part] = _chosen(conditions, window, result[part])
    return result
