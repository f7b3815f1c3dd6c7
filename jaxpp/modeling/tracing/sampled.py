"""A program of plain arithmetic at many points, in NumPy: quicker than compiling it for one use."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpp.modeling.tables import LOOK_UP
from jaxpp.modeling.tracing import moves, programs

_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "pow": np.power, "square": np.square, "max": np.maximum, "min": np.minimum,
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos")},
    **{name: getattr(np, name) for name in ("expm1", "log1p", "tanh", "floor")}, "rem": np.fmod,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal, "and": np.logical_and, "or": np.logical_or,
    "not": np.logical_not,
}  # fmt: skip


def _step(step: Any, values: Sequence[np.ndarray]) -> list[np.ndarray]:
    name, several = step.primitive.name, step.primitive.multiple_results
    if any(v.aval.dtype not in (np.float64, bool) for v in step.outvars):
        raise NotImplementedError
    if step.params.get("name") == LOOK_UP:
        t, knots, column = values
        if knots.shape[-1] > 1 or column.shape[-1] > 1:
            raise NotImplementedError
        return [np.interp(t, knots[:, 0], column[:, 0])]
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*values)]
    if name == "convert_element_type":
        return [values[0].astype(step.params["new_dtype"])]
    if name == "integer_pow":
        return [values[0].astype(float) ** step.params["y"]]
    if name == "select_n" and len(values) == 3:
        return [np.where(values[0], values[2], values[1])]
    if name == "reduce_sum":
        return [values[0].sum(tuple(step.params["axes"]))]
    if name == "dot_general" and step.params["dimension_numbers"] == (((1,), (0,)), ((), ())):
        matrix, vector = values
        if (matrix.ndim, vector.ndim) == (3, 2) and matrix.shape[-1] == 1:
            return [matrix[..., 0] @ vector]
    move = (moves.OF_ONE | moves.OF_SEVERAL).get(name)
    if move is None:
        raise NotImplementedError
    shapes, points = [a.shape[:-1] for a in values], max(a.shape[-1] for a in values)
    rows = [np.broadcast_to(a, (*s, points)).reshape(-1, points) for a, s in zip(values, shapes)]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    places = [np.arange(e - math.prod(s), e).reshape(s) for e, s in zip(ends, shapes)]
    moved, entries = move(*places, **step.params), np.concatenate(rows)
    return [entries[part] for part in (moved if several else [moved])]


def at_points(program: Any, inputs: Sequence[np.ndarray]) -> np.ndarray | None:
    """The one output, or None if the program is not that plain. Points lie along the first axes."""
    last = [np.moveaxis(values, 0, -1) for values in inputs]
    try:
        with np.errstate(all="ignore"):
            [result] = programs.interpret(
                program, last, _step, lambda c: np.asarray(c)[..., None], [LOOK_UP]
            )
    except (NotImplementedError, TypeError):
        return None
    return np.broadcast_to(result.T.astype(float, copy=False), (max(map(len, inputs)), len(result)))
