"""Running a model's program on numbers that are far too small for a float.

In a map a density of 1e-400 is a factor of the next state, and can come back. So a number is held
as `factor * exp(log) * ε^order`. The `log` takes what a float cannot, and ε stands for an absent
population: it is less than any number, but ratios of its powers still give invasion rates.

Most of a model is products and exponentials, which cost nothing more in this form. Each number also
has its `plain` value, for where underflow does no harm. Whichever is not used is never computed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.modeling.tracing import clipped_roots, moves, programs

_LARGEST_LOG = 700.0
_LOG_OF_ABSENT = -1e30  # so low that it outweighs any other
_MOVES = {*moves.OF_ONE, *moves.OF_SEVERAL}
# By how many operands, from the first, are moved; the others say where to.
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2}
_LINEAR_AT_ZERO = {"expm1", "log1p", "tanh", "sin", "tan", "sinh", "atan", "asin", "erf"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_FLAT_AT_ZERO = {"cos", "cosh", "round", "is_finite"}


class NoRuleError(Exception):
    """The program does something to the state that these numbers cannot follow."""


class Magnitude(NamedTuple):
    plain: Any
    factor: Any
    log: Any
    order: Any

    @classmethod
    def of(cls, factor: Array, log: Array, order: Array) -> "Magnitude":
        size = jnp.where(order == 0, jnp.exp(log), jnp.where(order > 0, 0, jnp.inf))
        return cls(factor * size, factor, log, order)


class _Logarithm(NamedTuple):
    """`finite + order * log(ε)`. It is kept so through sums and multiples, for a later `exp`."""

    finite: Any
    order: Any


def _as_magnitude(value: Any, like: Any = None) -> Magnitude:
    if not isinstance(value, Magnitude):
        value = jnp.asarray(value)
        value = Magnitude(value, value, jnp.zeros_like(value), jnp.zeros_like(value))
    return value if like is None else Magnitude(*(jnp.broadcast_to(a, like.shape) for a in value))


def _plain(value: Any) -> Any:
    if isinstance(value, _Logarithm):
        return value.finite + _LOG_OF_ABSENT * value.order
    return value.plain if isinstance(value, Magnitude) else value


def _rounding(a: Magnitude) -> Array:
    """The relative error that its logarithm brings."""
    return float(jnp.finfo(a.log.dtype).eps) * (8 + 2 * jnp.minimum(abs(a.log), _LARGEST_LOG))


def zero_within(value: Array, rounding: Array) -> Array:
    """exp(log 100) is not quite 100, but a stock of 100 less a quota of 100 must be 0."""
    return value - lax.stop_gradient(jnp.where(abs(value) < rounding, value, 0))


def _sum(plain: Array, a: Magnitude, b: Magnitude, snaps: bool = True) -> Magnitude:
    """On the scale of the larger. A term that is 0 keeps its derivative, as an empty stage must."""
    is_above = (a.order < b.order) | ((a.order == b.order) & (a.log >= b.log))
    leads = (b.factor == 0) | ((a.factor != 0) & is_above)
    top, other = (
        Magnitude(*(jnp.where(leads, x, y) for x, y in zip(*pair))) for pair in ((a, b), (b, a))
    )
    weight = jnp.exp(jnp.minimum(other.log - top.log, _LARGEST_LOG / 2))
    weight = jnp.where(other.order == top.order, weight, 0)
    rounding = snaps * (_rounding(top) + _rounding(other))
    factor = zero_within(top.factor + other.factor * weight, rounding * abs(top.factor))
    return Magnitude(zero_within(plain, rounding * abs(top.plain)), factor, top.log, top.order)


def _total(plain: Array, terms: Magnitude, axes: tuple[int, ...]) -> Magnitude:
    """As `_sum`, along some axes."""
    counts = (terms.factor != 0) | jnp.all(terms.factor == 0, axes, keepdims=True)
    order = jnp.where(counts, terms.order, jnp.inf).min(axes, keepdims=True)
    logs = jnp.where(counts & (terms.order == order), terms.log, -jnp.inf)
    log = lax.stop_gradient(logs).max(axes, keepdims=True)
    weights = jnp.exp(jnp.minimum(terms.log - log, _LARGEST_LOG / 2))
    factor = jnp.where(terms.order == order, terms.factor * weights, 0).sum(axes)
    return Magnitude(plain, factor, log.squeeze(axes), order.squeeze(axes))


def _negated(a: Magnitude) -> Magnitude:
    return a._replace(plain=-a.plain, factor=-a.factor)


def _product(plain: Any, a: Magnitude, b: Magnitude) -> Magnitude:
    return Magnitude(plain, a.factor * b.factor, a.log + b.log, a.order + b.order)


def _power(a: Magnitude, exponent: Any) -> Magnitude:
    is_zero = a.factor == 0  # as where it is clipped; a root's slope there would be infinite
    at_zero = lax.stop_gradient(a.factor**exponent)
    factor = jnp.where(is_zero, at_zero, jnp.where(is_zero, 1, a.factor) ** exponent)
    return Magnitude.of(factor, a.log * exponent, a.order * exponent)


def _of_logarithms(step: Any, values: list[Any]) -> Any:
    """The result of a step that has one among its operands; None if it cannot be kept apart."""
    name, are_logs = step.primitive.name, [isinstance(v, _Logarithm) for v in values]
    finite = [v.finite if is_log else _plain(v) for v, is_log in zip(values, are_logs)]
    if name == "exp":
        return Magnitude.of(jnp.ones_like(finite[0]), finite[0], values[0].order)
    if name in ("add", "sub", "neg"):
        others = list(map(jnp.zeros_like, finite))
    elif (name == "mul" and not all(are_logs)) or (name == "div" and not are_logs[1]):
        if any(isinstance(v, Magnitude) for v in values):
            return None
        others = finite
    else:
        return None
    orders = [v.order if is_log else other for v, is_log, other in zip(values, are_logs, others)]
    return _Logarithm(programs.bind(step, finite)[0], programs.bind(step, orders)[0])


def _matrix_product(plain: Array, step: Any, a: Magnitude, b: Magnitude) -> Magnitude:
    (left, right), batches = step.params["dimension_numbers"]
    if len(left) != 1 or any(batches):
        raise NoRuleError
    a = Magnitude(*(jnp.moveaxis(part, left[0], 0) for part in a))
    b = Magnitude(*(jnp.moveaxis(part, right[0], 0) for part in b))
    rank_a, rank_b = a.plain.ndim - 1, b.plain.ndim - 1
    a = Magnitude(*(part.reshape(part.shape + (1,) * rank_b) for part in a))
    b = Magnitude(*(part.reshape(len(part), *(1,) * rank_a, *part.shape[1:]) for part in b))
    return _total(plain, _product(None, a, b), (0,))


def _moved(step: Any, values: list[Any], places: Sequence[int]) -> list[Any]:
    whole = [_as_magnitude(v) if i in places else v for i, v in enumerate(values)]
    parts = (
        programs.bind(step, [v[k] if i in places else v for i, v in enumerate(whole)])
        for k in range(len(Magnitude._fields))
    )
    return [Magnitude(*result) for result in zip(*parts)]


def _is_a_number(value: Any) -> bool:
    """Whether it is known now, and is not 0."""
    return isinstance(value, float | np.ndarray | np.generic) and bool(np.all(value != 0))


def _elementwise(step: Any, values: list[Any], plain: Array, snaps: bool) -> Any:
    name, each = step.primitive.name, functools.partial(_as_magnitude, like=plain)
    a, b = each(values[0]), each(values[-1])
    match name:
        case "add" | "sub" | "add_any" if any(map(_is_a_number, values)):
            return zero_within(plain, snaps * (_rounding(a) + _rounding(b)) * abs(a.plain))
        case "add" | "add_any":
            return _sum(plain, a, b, snaps)
        case "sub":
            return _sum(plain, a, _negated(b), snaps)
        case "mul":
            return _product(plain, a, b)
        case "div":
            quotient = Magnitude.of(a.factor / b.factor, a.log - b.log, a.order - b.order)
            return quotient if isinstance(values[1], Magnitude) else quotient._replace(plain=plain)
        case "neg" | "abs":
            return a._replace(plain=plain, factor=programs.bind(step, [a.factor])[0])
        case "sign":
            return jnp.sign(a.factor)
        case "integer_pow" | "square" | "sqrt" | "rsqrt":
            return _power(
                a, {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(name, step.params.get("y"))
            )
        case "pow" if isinstance(values[0], Magnitude):
            return _power(a, b.plain)
        case "pow":
            return _elementary_power(plain, a.plain, b.plain)
        case "log":
            return _Logarithm(jnp.log(a.factor) + a.log, a.order)
        case "max" | "min":
            is_first = (_sum(plain, a, _negated(b)).factor > 0) == (name == "max")
            return Magnitude(*(jnp.where(is_first, x, y) for x, y in zip(a, b)))
        case _ if name in _COMPARISONS:
            gap = _sum(a.plain, a, _negated(b)).factor
            return programs.bind(step, [gap, jnp.zeros_like(gap)])[0]
        case _ if name in _LINEAR_AT_ZERO:
            is_tiny = abs(a.plain) < float(jnp.finfo(plain.dtype).eps)
            parts = zip(a[1:], _as_magnitude(plain)[1:])
            return Magnitude(plain, *(jnp.where(is_tiny, x, y) for x, y in parts))
        case "floor":
            return jnp.floor(a.plain + _rounding(a) * abs(a.plain))
        case _ if name in _FLAT_AT_ZERO:
            return plain
    raise NoRuleError


def _elementary_power(plain: Array, base: Array, exponent: Array) -> Magnitude:
    """As in (1 + aP/k)^-k or 0.9^P, which can underflow although the base is a float."""
    is_positive = base > 0
    log = jnp.where(is_positive, exponent * jnp.log(jnp.where(is_positive, base, 1)), 0)
    return Magnitude(plain, jnp.where(is_positive, 1, plain), log, jnp.zeros_like(plain))


def _rule(snaps: bool, step: Any, values: list[Any]) -> list[Any]:
    if any(isinstance(value, _Logarithm) for value in values):
        if (result := _of_logarithms(step, values)) is not None:
            return [result]
        values = [_plain(v) if isinstance(v, _Logarithm) else v for v in values]
    name, results = step.primitive.name, programs.bind(step, list(map(_plain, values)))
    if name in ("exp", "logistic"):
        argument, one = _plain(values[0]), jnp.ones_like(results[0])
        log = argument if name == "exp" else -jnp.logaddexp(0, -argument)
        return [Magnitude(results[0], one, log, jnp.zeros_like(one))]
    if not any(isinstance(value, Magnitude) for value in values):
        if name in clipped_roots.FORMS and isinstance(values[0], Array):
            return clipped_roots.FORMS[name](*values)
        return results
    if name in _MOVES or name in _INDEXED:
        return _moved(step, values, range(_INDEXED.get(name, len(values))))
    if name in ("select_n", "scatter"):
        return _moved(step, values, range(1, len(values)) if name == "select_n" else (0, 2))
    if name == "convert_element_type" and results[0].dtype == values[0].plain.dtype:
        return values
    if name == "reduce_sum":
        return [_total(results[0], values[0], tuple(step.params["axes"]))]
    if name == "dot_general":
        return [_matrix_product(results[0], step, *map(_as_magnitude, values))]
    if any(programs.inner_programs(step)) or len(results) > 1 or not _is_elementwise(step):
        raise NoRuleError
    return [_elementwise(step, values, results[0], snaps)]


def _is_elementwise(step: Any) -> bool:
    return all(one.aval.shape in ((), step.outvars[0].aval.shape) for one in step.invars)


def evaluate(program: Any, inputs: Sequence[Any], snaps: bool = True) -> Magnitude:
    """The result of a traced program, some of whose inputs are magnitudes.

    If it `snaps`, a sum within rounding of 0 is 0. That would widen a root, for Newton's method.
    """
    constant: Callable[[Any], Any] = np.asarray
    result = programs.interpret(program, inputs, functools.partial(_rule, snaps), constant)[0]
    return _as_magnitude(_plain(result) if isinstance(result, _Logarithm) else result)
