"""Primitives that only move entries about, and so cost nothing when the program runs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.compiler import arrays
from jaxpp.compiler.arrays import Array, combined, filled, rearranged, single
from jaxpp.modeling.tracing import moves


def _of_one(move: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, x, **parameters: rearranged(x, lambda a: move(a, **parameters))


def _of_several(move: Callable[..., Any]) -> Callable[..., Array]:
    return lambda _, *xs, **parameters: combined(functools.partial(move, **parameters), *xs)


def _broadcast(_: Any, x: Array, **parameters: Any) -> Array:
    if x.size == 1:
        return filled(single(x), parameters["shape"])
    if x.size and arrays.is_long(arrays.program_of(x), parameters["shape"]):
        x = arrays.stored(x)
    return _of_one(moves.OF_ONE["broadcast_in_dim"])(_, x, **parameters)


def _pad(lowering: Any, x: Array, padding: Array, *, padding_config: Any) -> Array:
    shape = lowering.step.outvars[0].aval.shape
    spots = [low + np.arange(n) * (gap + 1) for n, (low, _, gap) in zip(x.shape, padding_config)]
    inside = [(spot >= 0) & (spot < length) for spot, length in zip(spots, shape)]

    def padded(x: np.ndarray, padding: np.ndarray) -> np.ndarray:
        result = np.broadcast_to(padding, shape).copy()
        result[np.ix_(*(s[kept] for s, kept in zip(spots, inside)))] = x[np.ix_(*inside)]
        return result

    return combined(padded, x, padding) if shape else x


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
