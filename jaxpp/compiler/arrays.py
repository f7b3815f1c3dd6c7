"""A member's arrays while they are lowered: short ones as separate values, long ones in memory."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.compiler.ir import MOST_VALUES, Program, Value, select
from jaxpp.compiler.kinds import INDEX, NumberKind, kind_of
from jaxpp.errors import NotCompilableError

LONGEST_UNROLLED = 32
_MOST_SELECTS = 16  # up to this many places, a chain of selects picks one faster than memory does


@dataclass(frozen=True, eq=False)
class Constants:
    """The constants of a "table" value."""

    numbers: np.ndarray


@dataclass(frozen=True, eq=False)
class Stored:
    """A view of an array in memory: `places` has the view's shape, and says where each entry is."""

    memory: Value
    places: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def size(self) -> int:
        return self.places.size


Array = np.ndarray | Stored  # a NumPy array here holds `Value`s


def array_of(values: Iterable[Value], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(values, object, math.prod(shape)).reshape(shape)


def scalar(value: Value) -> np.ndarray:
    return array_of([value], ())


def whole(memory: Value, shape: Sequence[int]) -> Stored:
    """All of `memory`, in order."""
    return Stored(memory, np.arange(memory.size).reshape(shape))


def constant(program: Program, numbers: np.ndarray) -> Array:
    kind = kind_of(numbers.dtype)
    if numbers.size <= LONGEST_UNROLLED:
        return array_of((program.constant(kind, n) for n in numbers.flat), numbers.shape)
    table = program.make("table", kind, detail=Constants(numbers.ravel()), size=numbers.size)
    return whole(table, numbers.shape)


def filled(value: Value, shape: Sequence[int]) -> Array:
    size = math.prod(shape)
    if size <= LONGEST_UNROLLED:
        return array_of([value] * size, shape)
    return whole(value.program.make("fill", value.kind, value, size=size), shape)


def load(memory: Value, index: Value | int) -> Value:
    """One entry. An index out of range gives some other entry of the same array."""
    place = index if isinstance(index, Value) else memory.program.constant(INDEX, index)
    return memory.program.make("load", memory.kind, memory, place)


def unrolled(array: Array) -> np.ndarray:
    """The entries as separate values."""
    if isinstance(array, np.ndarray):
        return array
    if array.size > MOST_VALUES // 8:
        raise NotCompilableError(f"arithmetic on an array of {array.size:,} numbers")
    return array_of((load(array.memory, int(i)) for i in array.places.flat), array.shape)


def single(array: Array) -> Value:
    """The value of an array with one entry."""
    return unrolled(array).item()


def in_memory(array: Array) -> Value:
    """The entries, in order, as one array in memory."""
    if isinstance(array, Stored):
        memory = array.memory
        if memory.op == "fill":
            return memory.program.make("fill", memory.kind, *memory.args, size=array.size)
        if np.array_equal(array.places.ravel(), np.arange(memory.size)):
            return memory
    values = unrolled(array).ravel()
    return values[0].program.make("pack", values[0].kind, *values, size=len(values))


def kind_in(array: Array) -> NumberKind:
    """The kind of an array that is not empty."""
    return (array.memory if isinstance(array, Stored) else array.flat[0]).kind


def rearranged(array: Array, move: Callable[[np.ndarray], Any]) -> Any:
    """The array with its entries moved about by a NumPy function, which costs no operation.

    If `move` gives a list of arrays, so does this.
    """

    def held(moved: Any) -> Array:
        if isinstance(array, Stored):
            return Stored(array.memory, np.asarray(moved))
        return np.asarray(moved, object)

    moved = move(array.places if isinstance(array, Stored) else array)
    return list(map(held, moved)) if isinstance(moved, list) else held(moved)


def mapped(function: Callable[..., Value], *arrays: Array) -> np.ndarray:
    """`function` of corresponding entries, with broadcasting."""
    operands = [unrolled(array) for array in arrays]
    if not any(operand.ndim for operand in operands):
        return scalar(function(*[operand.item() for operand in operands]))
    together = np.broadcast(*operands)
    return array_of(itertools.starmap(function, together), together.shape)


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


def _places(shape: Sequence[int], starts: Sequence[Value], sizes: Sequence[int]) -> list[Value]:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first, *rest = (start * stride for start, stride in zip(starts, strides))
    corner = sum(rest, first)
    return [corner + int(np.dot(offset, strides)) for offset in np.ndindex(*sizes)]


def _chosen(conditions: Sequence[Value], then: Array, otherwise: Array) -> np.ndarray:
    if not conditions:
        return unrolled(then)
    condition = conditions[0]
    for other in conditions[1:]:
        condition &= other
    return mapped(select, scalar(condition), then, otherwise)


def read(array: Array, starts: Sequence[Value], sizes: Sequence[int]) -> Array:
    """The window of shape `sizes` at `starts`, which must keep it inside the array."""
    corners = _corners(array, starts, sizes)
    if corners is None:
        memory = in_memory(array)
        return array_of((load(memory, i) for i in _places(array.shape, starts, sizes)), sizes)
    window = rearranged(array, lambda a: a[_window(corners[0][0], sizes)])
    for corner, conditions in corners[1:]:
        window = _chosen(conditions, unrolled(array)[_window(corner, sizes)], window)
    return window


def written(array: Array, starts: Sequence[Value], window: Array) -> Array:
    """The array with `window` put in at `starts`, which must keep it inside."""
    if not window.size or window.shape == array.shape:
        return window if window.size else array
    corners = None if isinstance(array, Stored) else _corners(array, starts, window.shape)
    if corners is None:
        entries, memory = unrolled(window).ravel(), in_memory(array)
        for place, entry in zip(_places(array.shape, starts, window.shape), entries):
            memory = memory.program.make(
                "update", memory.kind, memory, place, entry, size=memory.size
            )
        return whole(memory, array.shape)
    result = unrolled(array).copy()
    for corner, conditions in corners:
        part = _window(corner, window.shape)
        result[part] = _chosen(conditions, window, result[part])
    return result
