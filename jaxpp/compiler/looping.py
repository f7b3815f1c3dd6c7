"""Loops whose variables are arrays."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxpp.compiler import arrays
from jaxpp.compiler.arrays import Array, Stored
from jaxpp.compiler.ir import Program, Region, Value
from jaxpp.compiler.kinds import BOOL, INDEX


def _flat(program: Program, carried: Sequence[Array]) -> list[Value]:
    """One variable for an array in memory, and one for each entry of any other."""
    return [
        value
        for a in carried
        for value in (
            [arrays.in_memory(a)] if arrays.is_stored(program, a.shape) else arrays.unrolled(a).flat
        )
    ]


def _shaped(program: Program, values: Sequence[Value], like: Sequence[Array]) -> list[Array]:
    left = iter(values)
    return [
        arrays.whole(next(left), a.shape)
        if arrays.is_stored(program, a.shape)
        else arrays.array_of(itertools.islice(left, a.size), a.shape)
        for a in like
    ]


def loop(
    enter: Value,
    first: Sequence[Array],
    step: Callable[[list[Array]], Sequence[Array]],
    again: Callable[[list[Array]], Value] | None = None,
    turns: int | None = None,
    region: Region | None = None,
) -> list[Array]:
    """As `Program.loop`."""
    program = enter.program
    lasts = program.loop(
        enter,
        _flat(program, first),
        lambda values: _flat(program, step(_shaped(program, values, first))),
        None if again is None else lambda values: again(_shaped(program, values, first)),
        region,
        turns,
    )
    return _shaped(program, lasts, first)


def counted(
    counts: range, first: Array, step: Callable[[Value, Array], Array], reads: Sequence[Array]
) -> Array:
    """`array = step(count, array)` for each count, as far out as what it `reads` allows."""
    program = arrays.program_of(first)
    needs = [v for a in (first, *reads) for v in ([a.memory] if isinstance(a, Stored) else a.flat)]

    def turn(carried: list[Array]) -> list[Array]:
        count = arrays.single(carried[0])
        return [arrays.scalar(count + 1), step(count, carried[1])]

    return loop(
        program.constant(BOOL, len(counts) > 0),
        [arrays.scalar(program.constant(INDEX, counts.start)), first],
        turn,
        lambda carried: arrays.single(carried[0]) < counts.stop,
        len(counts),
        program.home(needs),
    )[1]


def with_entry(array: Array, place: Value, entry: Value) -> Stored:
    """`array` with another entry at a place that counts through all of it."""
    memory = arrays.in_memory(array)
    changed = memory.program.make("update", memory.kind, memory, place, entry, size=memory.size)
    return arrays.whole(changed, array.shape)


def one_by_one(function: Callable[..., Value], *operands: Array) -> Array:
    """As `arrays.entrywise`, for a function that holds a loop and keeps its argument's kind."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    if not shape or 0 in shape or not arrays.is_long(arrays.program_of(operands[0]), shape):
        return arrays.mapped(function, *operands)
    sources = [arrays.in_memory(arrays.broadcast(operand, shape)) for operand in operands]
    wholes = [arrays.whole(source, shape) for source in sources]

    def step(place: Value, results: Array) -> Array:
        return with_entry(results, place, function(*(arrays.load(s, place) for s in sources)))

    return counted(range(math.prod(shape)), wholes[0], step, wholes)
