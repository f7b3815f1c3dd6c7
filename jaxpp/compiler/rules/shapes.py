"""Primitives that only move entries about, and so cost nothing when the program runs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpp.compiler.arrays import Array, filled, rearranged, single, unrolled


def _moving(move: Callable[..., np.ndarray]) -> Callable[..., Array]:
    return lambda _, x, **parameters: rearranged(x, lambda a: move(a, **parameters))


def _broadcast(_: Any, x: Array, *, shape: Any, broadcast_dimensions: Any, **__: Any) -> Array:
    if x.size == 1:
        return filled(single(x), shape)
    lengths = dict(zip(broadcast_dimensions, x.shape))
    spaced = [lengths.get(axis, 1) for axis in range(len(shape))]
    order = np.argsort(broadcast_dimensions)
    return rearranged(x, lambda a: np.broadcast_to(a.transpose(order).reshape(spaced), shape))


def _reshape(a: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return a[(*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)]


def _split(_: Any, x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    def part(end: int, size: int) -> Array:
        return rearranged(x, lambda a: a.take(np.arange(end - size, end), axis))

    return list(map(part, np.cumsum(sizes), sizes))


def _unstack(_: Any, x: Array, *, axis: int) -> list[Array]:
    def part(i: int) -> Array:
        return rearranged(x, lambda a: np.moveaxis(a, axis, 0)[i, ...])

    return list(map(part, range(x.shape[axis])))


def _pad(lowering: Any, x: Array, padding: Array, *, padding_config: Any) -> Array:
    shape = lowering.step.outvars[0].aval.shape
    result = np.full(shape, single(padding), object)
    for index, entry in np.ndenumerate(unrolled(x)):
        place = tuple(low + i * (gap + 1) for i, (low, _, gap) in zip(index, padding_config))
        if all(0 <= i < length for i, length in zip(place, shape)):
            result[place] = entry
    return result


def _iota(lowering: Any, *, dtype: Any, shape: Any, dimension: int, **_: Any) -> Array:
    return lowering.constant(
        np.indices(shape, sparse=True)[dimension] + np.zeros(shape, int), dtype
    )


def _empty(lowering: Any, **_: Any) -> Array:
    aval = lowering.step.outvars[0].aval
    return filled(single(lowering.constant(0, aval.dtype)), aval.shape)


def _same(_: Any, x: Array, **__: Any) -> Array:
    return x


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _moving(_reshape),
    "squeeze": _moving(lambda a, dimensions: a.squeeze(tuple(dimensions))),
    "transpose": _moving(lambda a, permutation: a.transpose(permutation)),
    "rev": _moving(lambda a, dimensions: np.flip(a, tuple(dimensions))),
    "tile": _moving(lambda a, reps: np.tile(a, reps)),
    "slice": _moving(_slice),
    "split": _split,
    "unstack": _unstack,
    "concatenate": lambda _, *xs, dimension: np.concatenate(list(map(unrolled, xs)), dimension),
    "stack": lambda _, *xs, axis: np.stack(list(map(unrolled, xs)), axis),
    "pad": _pad,
    "iota": _iota,
    "empty": _empty,
    **dict.fromkeys(("copy", "stop_gradient", "name", "real"), _same),
    **dict.fromkeys(("optimization_barrier", "device_put"), lambda _, *xs, **__: xs),
}
