"""Primitives that later releases of JAX made out of several, written as those again.

Whatever reads a model's program (its structure, seasons, thresholds and formulas) then sees the
same arithmetic on every release. The compiler has rules of its own for them, which round better.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

_LN2 = math.log(2)


def _horner(x: Any, *coefficients: Any) -> Any:
    """Lowest power first."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


DEFINITIONS: dict[str, Callable[..., Any]] = {
    "polynomial": _horner,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    "log2": lambda x: lax.log(x) / _LN2,
    "log2p1": lambda x: lax.log1p(x) / _LN2,
    "exp2m1": lambda x: lax.expm1(x * _LN2),
    "sinpi": lambda x: lax.sin(math.pi * x),
    "cospi": lambda x: lax.cos(math.pi * x),
    "tanpi": lambda x: lax.tan(math.pi * x),
    "asinpi": lambda x: lax.asin(x) / math.pi,
    "acospi": lambda x: lax.acos(x) / math.pi,
    "atanpi": lambda x: lax.atan(x) / math.pi,
    "atan2pi": lambda y, x: lax.atan2(y, x) / math.pi,
}


def spelled_out(step: Any) -> Any:
    """The closed jaxpr of a step whose primitive is in `DEFINITIONS`."""
    operands = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in step.invars)
    return jax.make_jaxpr(DEFINITIONS[step.primitive.name])(*operands)
