"""A member's arrays while they are lowered: short ones as separate values, long ones in memory."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.compiler.ir import LONGEST_UNROLLED, MOST_VALUES, Constants, Program, Value
from jaxpp.compiler.kinds import INDEX, NumberKind, kind_of
from jaxpp.errors import NotCompilableError

_LARGEST_COPIED = 4096  # entries of a view of constants that becomes a table of its own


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
    array = np.empty((), object)
    array[()] = value
    return array


def whole(memory: Value, shape: Sequence[int]) -> Stored:
    """All of `memory`, in order."""
    return Stored(memory, np.arange(memory.size).reshape(shape))


def is_long(program: Program, shape: Sequence[int]) -> bool:
    """Whether arithmetic on an array is a loop."""
    return max(shape, default=0) > program.longest_unrolled and 0 not in shape


def is_stored(program: Program, shape: Sequence[int]) -> bool:
    return math.prod(shape) > LONGEST_UNROLLED or is_long(program, shape)


def constant(program: Program, numbers: np.ndarray) -> Array:
    kind = kind_of(numbers.dtype)
    if not numbers.ndim:
        return scalar(program.constant(kind, numbers))
    if is_stored(program, numbers.shape):
        return from_entries(program.table(kind, numbers), numbers.shape)
    return array_of((program.constant(kind, n) for n in numbers.flat), numbers.shape)


def filled(value: Value, shape: Sequence[int]) -> Array:
    size = math.prod(shape)
    if is_stored(value.program, shape):
        return whole(value.program.make("fill", value.kind, value, size=size), shape)
    return array_of([value] * size, shape)


def known_numbers(array: Array) -> np.ndarray | None:
    """The entries, if they are constants."""
    if isinstance(array, Stored) and array.memory.op == "table":
        return array.memory.detail.numbers[array.places]
    if isinstance(array, Stored) and array.memory.op != "fill":
        return None
    values = [array.memory.args[0]] if isinstance(array, Stored) else list(array.flat)
    if not values or any(value.op != "constant" for value in values):
        return None
    return np.resize(
        np.array([value.detail for value in values], values[0].kind.dtype), array.shape
    )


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
    return (array if type(array) is np.ndarray else unrolled(array)).item()


def view(array: Stored, offset: Value | None = None) -> Value:
    """The entries, in order, from places that are `offset` further on."""
    memory, places = array.memory, Constants(np.ascontiguousarray(array.places, np.int32))
    args = (memory,) if offset is None else (memory, offset)
    return memory.program.make("view", memory.kind, *args, detail=places, size=array.size)


def entries(array: Array) -> Value:
    """What arithmetic on each entry takes: the entries in memory, or one that stands for all."""
    program = program_of(array)
    if isinstance(array, Stored):
        memory = array.memory
        if memory.op == "fill":
            return memory.args[0]
        if array.size == memory.size and (array.places.ravel() == np.arange(memory.size)).all():
            return memory
        if memory.op == "table" and array.size <= max(memory.size, _LARGEST_COPIED):
            return program.table(memory.kind, memory.detail.numbers[array.places])
        if is_long(program, array.shape):
            return view(array)
    values = unrolled(array).ravel()
    if all(value is values[0] for value in values):
        return values[0]
    if (numbers := known_numbers(values)) is not None:
        return program.table(values[0].kind, numbers)
    return program.make("pack", values[0].kind, *values, size=len(values))


def from_entries(value: Value, shape: Sequence[int]) -> Array:
    """The inverse of `entries`."""
    return whole(value, shape) if value.size else filled(value, shape)


def in_memory(array: Array) -> Value:
    """The entries, in order, as one array in memory."""
    value = entries(array)
    return value if value.size else value.program.make("fill", value.kind, value, size=array.size)


def stored(array: Array) -> Stored:
    return array if isinstance(array, Stored) else whole(in_memory(array), array.shape)


def program_of(array: Array) -> Program:
    """That of an array that is not empty."""
    return (array.memory if isinstance(array, Stored) else array.flat[0]).program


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


def entrywise(function: Callable[..., Value], *arrays: Array) -> Array:
    """As `mapped`, for a function without loops. A long array stays in memory."""
    shapes = [array.shape for array in arrays if array.shape]
    if not shapes:
        return scalar(function(*map(single, arrays)))
    shape = np.broadcast_shapes(*shapes)
    if 0 in shape or not is_long(program_of(arrays[0]), shape):
        return mapped(function, *arrays)

    def operand(array: Array) -> Value:
        if array.size == 1:
            return single(array)
        return entries(array if array.shape == shape else broadcast(array, shape))

    return from_entries(function(*map(operand, arrays)), shape)


def broadcast(array: Array, shape: Sequence[int]) -> Array:
    source = stored(array) if is_long(program_of(array), shape) else array
    return rearranged(source, lambda a: np.broadcast_to(a, shape))


def combined(move: Callable[..., np.ndarray], *parts: Array) -> Array:
    """The array that a NumPy function makes by moving the entries of several about."""
    long = [p for p in parts if isinstance(p, Stored) and is_long(p.memory.program, p.shape)]
    if not long:
        return move(*map(unrolled, parts))
    known = list(map(known_numbers, parts))
    if all(numbers is not None for numbers in known):
        return constant(program_of(long[0]), move(*known))
    pieces, places, size = list[Value](), [], 0
    for part in parts:
        is_long_part = any(part is one for one in long)
        pieces += [in_memory(part)] if is_long_part else unrolled(part).flat
        places.append(size + np.arange(part.size).reshape(part.shape))
        size += part.size
    memory = long[0].memory
    return Stored(memory.program.make("pack", memory.kind, *pieces, size=size), move(*places))
