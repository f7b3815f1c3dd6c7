"""Primitives that take indices. One that is out of range is clamped or dropped, as in XLA."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jaxpp.compiler import arrays, looping, windows
from jaxpp.compiler.arrays import (
    Array,
    Stored,
    entrywise,
    mapped,
    rearranged,
    scalar,
    single,
    unrolled,
)
from jaxpp.compiler.ir import LONGEST_UNROLLED, Value, select
from jaxpp.compiler.kinds import BOOL, INDEX
from jaxpp.compiler.rules.elementwise import maximum, minimum


def _clamped(starts: Sequence[Value], shape: Sequence[int], sizes: Sequence[int]) -> list[Value]:
    return [
        minimum(maximum(s, s.like(0)), s.like(min(length - size, s.kind.highest))).to(INDEX)
        if length > size
        else s.program.constant(INDEX, 0)
        for s, length, size in zip(starts, shape, sizes)
    ]


def _fits(lowering: Any, starts: Sequence[Value], shape: Any, sizes: Sequence[int]) -> np.ndarray:
    checks = (
        (s >= 0) & (s <= min(length - size, s.kind.highest))
        for s, length, size in zip(starts, shape, sizes)
    )
    return scalar(functools.reduce(operator.and_, checks, lowering.program.constant(BOOL, 1)))


def _dynamic_slice(_: Any, x: Array, *starts: Array, slice_sizes: Any) -> Array:
    return windows.read(x, _clamped(list(map(single, starts)), x.shape, slice_sizes), slice_sizes)


def _dynamic_update_slice(_: Any, x: Array, window: Array, *starts: Array) -> Array:
    return windows.written(x, _clamped(list(map(single, starts)), x.shape, window.shape), window)


def _windows(
    lowering: Any, rank: int, indices: Array, axes: Any, batched: Any, batched_in_indices: Any
) -> Iterator[tuple[tuple[int, ...], list[Value]]]:
    """Each place in the batch of `indices`, with the corner of its window in the operand."""
    entries, constant = unrolled(indices), lowering.program.constant
    for place in np.ndindex(entries.shape[:-1]):
        starts = dict(zip(axes, entries[place]))
        starts |= {a: constant(INDEX, place[i]) for a, i in zip(batched, batched_in_indices)}
        yield place, [starts.get(axis, constant(INDEX, 0)) for axis in range(rank)]


def _gathered_places(x: Stored, indices: np.ndarray, dims: Any, sizes: Any) -> np.ndarray | None:
    """For known indices. None if a window does not fit, or has a batch of its own."""
    starts = np.zeros((len(x.shape), *indices.shape[:-1]), int)
    starts[list(dims.start_index_map)] = np.moveaxis(indices, -1, 0)
    fits = all(s.min() >= 0 and s.max() <= n - size for s, n, size in zip(starts, x.shape, sizes))
    if dims.operand_batching_dims or not fits:
        return None
    spread = starts.reshape(starts.shape + (1,) * len(sizes))
    places = x.places[tuple(s + offsets for s, offsets in zip(spread, np.indices(sizes)))]
    places = places.squeeze(tuple(axis - len(sizes) for axis in dims.collapsed_slice_dims))
    return np.moveaxis(places, range(-len(dims.offset_dims), 0), dims.offset_dims)


def _gather(
    lowering: Any, x: Array, indices: Array, *, dimension_numbers: Any, slice_sizes: Any, **how: Any
) -> Array:
    dims, aval = dimension_numbers, lowering.step.outvars[0].aval
    if arrays.is_long(lowering.program, aval.shape) and x.size:
        known, x = arrays.known_numbers(indices), arrays.stored(x)
        places = None if known is None else _gathered_places(x, known, dims, slice_sizes)
        if places is not None:
            return Stored(x.memory, places)
    result = np.empty(aval.shape, object)
    by_place: Any = np.moveaxis(result, dims.offset_dims, range(-len(dims.offset_dims), 0))
    batching = (dims.operand_batching_dims, dims.start_indices_batching_dims)
    for place, starts in _windows(lowering, len(x.shape), indices, dims.start_index_map, *batching):
        window = unrolled(windows.read(x, _clamped(starts, x.shape, slice_sizes), slice_sizes))
        if how["mode"].name == "FILL_OR_DROP":
            filling = lowering.constant(how["fill_value"], aval.dtype)
            window = mapped(select, _fits(lowering, starts, x.shape, slice_sizes), window, filling)
        by_place[(*place, ...)] = window.reshape(by_place.shape[len(place) :])
    return result


def _scatter(combine: Callable[[Value, Value], Value] | None) -> Callable[..., Array]:
    def rule(
        lowering: Any,
        x: Array,
        indices: Array,
        updates: Array,
        *,
        dimension_numbers: Any,
        **how: Any,
    ) -> Array:
        def applied(old: Value, new: Value) -> Value:
            function = core.ClosedJaxpr(how["update_jaxpr"], how["update_consts"])
            return single(lowering.run(function, [scalar(old), scalar(new)])[0])

        merge = combine or (how["update_jaxpr"] and applied)
        dims, rank = dimension_numbers, len(x.shape)
        inner = dims.update_window_dims
        by_place = rearranged(updates, lambda a: np.moveaxis(a, inner, range(-len(inner), 0)))
        flat = {*dims.inserted_window_dims, *dims.operand_batching_dims}
        lengths = (updates.shape[axis] for axis in inner)
        sizes = [1 if axis in flat else next(lengths) for axis in range(rank)]
        batching = (dims.operand_batching_dims, dims.scatter_indices_batching_dims)
        axes = dims.scatter_dims_to_operand_dims

        def scattered(x: Array, indices: Array, by_place: Array) -> Array:
            for place, starts in _windows(lowering, rank, indices, axes, *batching):
                corner = _clamped(starts, x.shape, sizes)
                old = windows.read(x, corner, sizes)
                new = rearranged(by_place, lambda a, at=place: a[(*at, ...)].reshape(sizes))  # type: ignore[misc]
                new = new if merge is None else (entrywise if combine else mapped)(merge, old, new)
                if how["mode"].name != "CLIP":
                    new = entrywise(select, _fits(lowering, starts, x.shape, sizes), new, old)
                x = windows.written(x, corner, new)
            return x

        if len(indices.shape) < 2 or indices.shape[0] <= LONGEST_UNROLLED or batching[0]:
            return scattered(x, indices, by_place)
        return looping.counted(
            range(indices.shape[0]),
            x,
            lambda count, x: scattered(x, row(indices, count), row(by_place, count)),
            [indices, updates],
        )

    return rule


def row(array: Array, index: Value) -> Array:
    """`array[index]`, for an index within range."""
    starts = [index, *[index.like(0)] * (len(array.shape) - 1)]
    return rearranged(windows.read(array, starts, (1, *array.shape[1:])), lambda a: a[0, ...])


def with_row(array: Array, index: Value, entries: Array) -> Array:
    """`array` with `entries` at an index within range."""
    starts = [index, *[index.like(0)] * len(entries.shape)]
    return windows.written(array, starts, rearranged(entries, lambda a: a[None]))


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(lambda a, b: a | b if a.kind is BOOL else a + b),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(operator.mul),
    "scatter-min": _scatter(minimum),
    "scatter-max": _scatter(maximum),
}
