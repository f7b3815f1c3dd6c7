"""Primitives that only move entries about, and so cost nothing when the program runs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.compiler.arrays import Array, filled, rearranged, single, unrolled
from jaxpp.modeling.tracing import moves


def _of_one(move: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, x, **parameters: rearranged(x, lambda a: move(a, **parameters))


def _of_several(move: Callable[..., Any]) -> Callable[..., Array]:
    return lambda _, *xs, **parameters: move(*map(unrolled, xs), **parameters)


def _broadcast(_: Any, x: Array, **parameters: Any) -> Array:
    if x.size == 1:
        return filled(single(x), parameters["shape"])
    return _of_one(moves.OF_ONE["broadcast_in_dim"])(_, x, **parameters)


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
    **{name: _of_one(move) for name, move in moves.OF_ONE.items()},
    **{name: _of_several(move) for name, move in moves.OF_SEVERAL.items()},
    "broadcast_in_dim": _broadcast,
    "pad": _pad,
    "iota": _iota,
    "empty": _empty,
    **dict.fromkeys(("stop_gradient", "name"), _same),
    **dict.fromkeys(("optimization_barrier", "device_put"), lambda _, *xs, **__: xs),
}
