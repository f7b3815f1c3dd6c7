"""JAX's primitives that only move entries about, for NumPy arrays that may hold anything.

Each takes the primitive's operands and parameters, and returns an array or a list of them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(a: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, a.shape))
    spaced = [lengths.get(axis, 1) for axis in range(len(shape))]
    return np.broadcast_to(a.transpose(np.argsort(broadcast_dimensions)).reshape(spaced), shape)


def _reshape(a: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(a: Any, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return a[(*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)]


def _split(a: np.ndarray, sizes: Sequence[int], axis: int) -> list[np.ndarray]:
    return np.split(a, np.cumsum(sizes)[:-1], axis)


def _unstack(a: np.ndarray, axis: int) -> list[np.ndarray]:
    return [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])]


OF_ONE: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
    "tile": lambda a, reps: np.tile(a, reps),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "copy": lambda a: a,
}
OF_SEVERAL: dict[str, Callable[..., Any]] = {
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}
