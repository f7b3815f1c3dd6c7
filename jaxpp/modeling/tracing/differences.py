"""A function near a point at which it cancels, by arithmetic on differences.

Each value v of the program is carried with its value v0 at the point, and with d = v - v0. That
difference is never taken by subtracting: each operation has an identity for it, such as
exp(a) - exp(a0) = exp(a0) expm1(a - a0) (Reps and Rall 2003, Computational divided differencing).
Where a sum or a logarithm is 0 at the point, d is its value, with every digit. No threshold in
this depends on the size of the variables, so it is the same in any units.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.modeling.tables import LOOK_UP
from jaxpp.modeling.tracing import moves, programs

_ROUNDINGS = 8  # a sum that is smaller beside its terms is 0
_CLOSE = 0.01  # two values that differ by more, relatively, can just be subtracted
_LINEAR = {"neg", "add", "add_any", "sub", "reduce_sum", "cumsum", *moves.OF_ONE, *moves.OF_SEVERAL}
_LINEAR |= {"gather", "dynamic_slice", "scatter-add", "scatter", "pad", "convert_element_type"}


class _Value(NamedTuple):
    here: Any
    there: Any
    change: Any


def _power(a: _Value, result: _Value, exponent: Any) -> Array:
    return result.there * jnp.expm1(exponent * jnp.log1p(a.change / a.there))


def _of_two_powers(r: _Value, a: _Value, b: _Value) -> Array:
    logs = b.here * jnp.log1p(a.change / a.there)
    return r.there * jnp.expm1(logs + jnp.where(b.change == 0, 0, b.change * jnp.log(a.there)))


def _either(is_first: Callable[[Any, Any], Array]) -> Callable[..., Array]:
    def change(r: _Value, a: _Value, b: _Value) -> Array:
        here, there = is_first(a.here, b.here), is_first(a.there, b.there)
        return jnp.where(here == there, jnp.where(here, a.change, b.change), r.here - r.there)

    return change


# The change in a result `r`, from its operands.
_CHANGES: dict[str, Callable[..., Array]] = {
    "mul": lambda r, a, b: a.change * b.here + a.there * b.change,
    "div": lambda r, a, b: (a.change - r.there * b.change) / b.here,
    "square": lambda r, a: a.change * (a.here + a.there),
    "sqrt": lambda r, a: a.change / (r.here + r.there),
    "rsqrt": lambda r, a: _power(a, r, -0.5),
    "cbrt": lambda r, a: _power(a, r, 1 / 3),
    "pow": _of_two_powers,
    "exp": lambda r, a: r.there * jnp.expm1(a.change),
    "expm1": lambda r, a: jnp.exp(a.there) * jnp.expm1(a.change),
    "log": lambda r, a: jnp.log1p(a.change / a.there),
    "log1p": lambda r, a: jnp.log1p(a.change / (1 + a.there)),
    "logistic": lambda r, a: r.there * (1 - r.here) * jnp.expm1(a.change),
    "tanh": lambda r, a: jnp.tanh(a.change) * (1 - r.here * r.there),
    "atan": lambda r, a: jnp.arctan(a.change / (1 + a.here * a.there)),
    "sin": lambda r, a: 2 * jnp.cos(a.there + a.change / 2) * jnp.sin(a.change / 2),
    "cos": lambda r, a: -2 * jnp.sin(a.there + a.change / 2) * jnp.sin(a.change / 2),
    "cosh": lambda r, a: 2 * jnp.sinh(a.there + a.change / 2) * jnp.sinh(a.change / 2),
    "abs": lambda r, a: jnp.where(a.here * a.there > 0, jnp.sign(a.there) * a.change, jnp.nan),
    "max": _either(jnp.greater_equal),
    "min": _either(jnp.less_equal),
}


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.floating))


def _changes(step: Any, operands: Sequence[_Value], results: Sequence[_Value]) -> list[Any] | None:
    name = step.primitive.name
    if name in _LINEAR and _is_float(operands[0].here):
        return programs.bind(step, [a.change if _is_float(a.here) else a.here for a in operands])
    if name == "dot_general":
        a, b = operands
        parts = ([a.change, b.here], [a.there, b.change])
        return [sum(programs.bind(step, pair)[0] for pair in parts)]
    if name == "select_n":
        [chosen] = programs.bind(step, [operands[0].here, *(a.change for a in operands[1:])])
        return [jnp.where(operands[0].here == operands[0].there, chosen, jnp.nan)]
    if name == "integer_pow":
        return [_power(operands[0], results[0], step.params["y"])]
    return [_CHANGES[name](*results, *operands)] if name in _CHANGES else None


def _size_of_terms(step: Any, operands: Sequence[_Value]) -> Any:
    """Of a step that can cancel; None for any other."""
    name = step.primitive.name
    if name in ("add", "add_any", "sub"):
        return abs(operands[0].there) + abs(operands[1].there)
    if name in ("reduce_sum", "dot_general"):
        return programs.bind(step, [abs(a.there) for a in operands])[0]
    return 1.0 if name == "log" else None


def _step(step: Any, values: list[Any]) -> list[Any]:
    """Values that do not depend on the point stay plain arrays."""
    if not any(isinstance(value, _Value) for value in values):
        return programs.bind(step, values)
    operands = [v if isinstance(v, _Value) else _Value(v, v, jnp.zeros_like(v)) for v in values]
    here, there, _ = zip(*operands)
    pairs = zip(programs.bind(step, here), programs.bind(step, there))
    results = [_Value(now, then, None) for now, then in pairs]
    if not all(_is_float(result.here) for result in results):
        return [result._replace(change=jnp.zeros_like(result.here)) for result in results]
    changes = _changes(step, operands, results) or [jnp.nan] * len(results)
    size = _size_of_terms(step, operands)
    return [_completed(result, change, size) for result, change in zip(results, changes)]


def _completed(result: _Value, change: Any, size_of_terms: Any) -> _Value:
    """With the identity's `change`, wherever that is better than subtracting."""
    now, then, is_known = result.here, result.there, jnp.isfinite(change)
    if size_of_terms is not None:
        is_zero = abs(then) <= _ROUNDINGS * float(jnp.finfo(now.dtype).eps) * size_of_terms
        cancels = is_zero & (abs(now) < _CLOSE * size_of_terms) & is_known
        now, then = jnp.where(cancels, change, now), jnp.where(is_zero, 0, then)
    is_close = abs(now - then) < _CLOSE * abs(then)
    return _Value(now, then, jnp.where(is_close & is_known, change, now - then))


def near(function: Callable[[Array], Array], x: Array, point: Array) -> Array:
    """`function(x)`, with all its digits however close `x` is to `point`."""
    program = jax.make_jaxpr(function)(x)
    start = _Value(x, point, x - point)
    [result] = programs.interpret(program, [start], _step, lambda value: value, [LOOK_UP])
    return result.here if isinstance(result, _Value) else result
