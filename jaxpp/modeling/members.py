"""A small program of a model, such as its start or a condition, for each member of a batch."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params, compact
from jaxpp.modeling.tracing import sampled
from jaxpp.modeling.tracing.keyed import jit_by_first

_BLOCK = 1024  # members; one size compiles once
_NUMBERS_AT_ONCE = 2**22


@jit_by_first
def _in_block(program: Equations, t: Any, x: Array, own: Params, shared: Params) -> Array:
    return jax.vmap(lambda x, own: program(t, x, {**shared, **own}))(x, own)


def _of_rows(
    program: Equations, t: float, x: np.ndarray, own: Params, shared: Params
) -> np.ndarray:
    inputs = [own[k] if k in own else np.asarray(shared[k])[None] for k in program.shapes]
    values = sampled.at_points(program.jaxpr, [np.full(1, t), x, *inputs])
    if values is not None:
        return np.broadcast_to(values, (len(x), program.outputs))
    parts = []
    for start in range(0, len(x), _BLOCK):
        rows = np.minimum(start + np.arange(_BLOCK), len(x) - 1)
        with jax.core.eval_context():
            parts.append(_in_block(program, t, x[rows], {k: own[k][rows] for k in own}, shared))
    return np.concatenate(parts)[: len(x)]


def values_for(
    program: Equations, t: float, x: np.ndarray, constants: Params, varied: Params
) -> np.ndarray:
    """Shape (*batch, outputs), with length 1 on each axis of the batch that makes no difference."""
    shapes = program.shapes | {"": (program.size,)}
    given = {"": x} | {name: varied[name] for name in program.reads & varied.keys()}
    lean = {name: compact(np.asarray(values, float)) for name, values in given.items()}
    batch = np.broadcast_shapes(*(v.shape[: v.ndim - len(shapes[k])] for k, v in lean.items()))
    flat = {
        k: np.broadcast_to(v, batch + shapes[k]).reshape(-1, *shapes[k]) for k, v in lean.items()
    }
    states, step = flat.pop(""), max(_NUMBERS_AT_ONCE // max(program.weight, 1), 1)
    cuts = (slice(start, start + step) for start in range(0, math.prod(batch), step))
    parts = [
        _of_rows(program, t, states[cut], {k: v[cut] for k, v in flat.items()}, dict(constants))
        for cut in cuts
    ]
    return np.concatenate(parts).reshape(*batch, program.outputs)
