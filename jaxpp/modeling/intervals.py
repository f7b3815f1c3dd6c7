"""Interval arithmetic on a traced program: bounds over a stretch of time, and its breakpoints.

A breakpoint is a time at which something that depends on time alone changes its branch (a
comparison, floor, remainder, minimum or table look-up), or at which a steep function of time
(exp, tanh, a high power) passes one of a few levels. Stopping at each is what keeps a solver
from stepping over a season or a pulse.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.modeling import tables
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing import programs

_ROUNDINGS = ("floor", "ceil", "round", "sign")
_LEVELS = {
    **dict.fromkeys(("exp", "expm1"), (-36.0, -12.0, -3.0, -0.5)),
    "logistic": (-36.0, -12.0, -3.0, 0.0, 3.0, 12.0, 36.0),
    "tanh": (-18.0, -6.0, -1.5, 0.0, 1.5, 6.0, 18.0),
    "erf": (-6.0, -3.0, -1.0, 0.0, 1.0, 3.0, 6.0),
}
_POWER_LEVELS = (1e-14, 1e-5, 0.05, 0.6)
_STEEP_POWER = 8


class Range(NamedTuple):
    """Bounds on a value that varies with time. Constants stay plain, and None is unknown."""

    low: Array
    high: Array


def _ends(value: Any) -> tuple[Any, Any]:
    return (value.low, value.high) if isinstance(value, Range) else (value, value)


def _straddles(value: Range, level: Any) -> Array:
    return (value.low < level) != (value.high < level)


def _reaches(angle: Range, phase: float) -> Array:
    return jnp.ceil((angle.low - phase) / (2 * np.pi)) * (2 * np.pi) + phase <= angle.high


def _equality(step: Any, values: Sequence[Any]) -> Array:
    """Values that move are equal throughout, as in the test `x != x` for NaN, or for an instant."""
    at_low, at_high = (programs.bind(step, ends)[0] for ends in zip(*map(_ends, values)))
    return at_low & at_high if step.primitive.name == "eq" else at_low | at_high


class _Bounds:
    """The rule for `programs.interpret`. It collects a flag for each possible breakpoint."""

    def __init__(self) -> None:
        self.breakpoints: list[Array] = []

    def __call__(self, step: Any, values: list[Any]) -> list[Any]:
        if any(value is None for value in values):
            return [None] * len(step.outvars)
        varying = [isinstance(value, Range) for value in values]
        if not any(varying):
            return programs.bind(step, values)
        if step.primitive.name in ("eq", "ne"):
            return [_equality(step, values)]
        corners: Any = zip(*map(_ends, values))
        if sum(varying) <= 3:
            corners = itertools.product(*(v if vary else [v] for v, vary in zip(values, varying)))
        results = [
            Range(functools.reduce(jnp.minimum, ends), functools.reduce(jnp.maximum, ends))
            for ends in zip(*(programs.bind(step, corner) for corner in corners))
        ]
        return [self.refined(step, values, result) for result in results]

    def refined(self, step: Any, values: Sequence[Any], result: Range) -> Any:
        """Corners bound a monotone operation. These are the others."""
        name, first = step.primitive.name, values[0]
        if name in _ROUNDINGS or not jnp.issubdtype(result.low.dtype, jnp.floating):
            self.breakpoints.append(result.low != result.high)
            return result.low  # constant until the first breakpoint, and nothing later matters
        if name in ("max", "min", "clamp"):
            for a, b in itertools.pairwise(map(_ends, values)):
                self.breakpoints.append(_straddles(Range(a[0] - b[1], a[1] - b[0]), 0))
        elif name == "rem":
            (low, high), (least, most) = map(_ends, values)
            self.breakpoints.append(jnp.trunc(low / most) != jnp.trunc(high / least))
        elif name in _LEVELS:
            self.breakpoints += [_straddles(first, level) for level in _LEVELS[name]]
        elif name in ("sin", "cos"):
            crest = np.pi / 2 if name == "sin" else 0.0
            low = jnp.where(_reaches(first, crest + np.pi), -1, result.low)
            return Range(low, jnp.where(_reaches(first, crest), 1, result.high))
        elif name in ("abs", "square", "integer_pow", "pow") and isinstance(first, Range):
            result = Range(
                jnp.where(_straddles(first, 0), jnp.minimum(result.low, 0), result.low), result.high
            )
            if name == "abs":
                self.breakpoints.append(_straddles(first, 0))
            elif name == "pow" or step.params.get("y", 0) >= _STEEP_POWER:
                self.breakpoints += [_straddles(result, level) for level in _POWER_LEVELS]
        return result


def _run(program: Any, inputs: Sequence[Any]) -> tuple[list[Any], list[Array]]:
    rule = _Bounds()
    # A table is straight between its knots, and those are stepped to without a search.
    return programs.interpret(
        program, inputs, rule, lambda v: v, [tables.LOOK_UP]
    ), rule.breakpoints


def breakpoints_between(equations: Equations, start: Array, end: Array, p: Params) -> list[Array]:
    """Flags, one per possible breakpoint; none is true if the stretch is free of them."""
    if not equations.depends_on_time or equations.closes_over_tracers:
        return []
    constants = [jnp.asarray(p[name], float) for name in equations.shapes]
    time = Range(jnp.asarray(start, float), jnp.asarray(end, float))
    return [jnp.any(flag) for flag in _run(equations.jaxpr, [time, None, *constants])[1]]
