"""Primitives that work entry by entry, with XLA's answers where C would leave them undefined."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.compiler import arrays, looping
from jaxpp.compiler.arrays import Array, entrywise
from jaxpp.compiler.functions import exponential, remainder, trigonometric
from jaxpp.compiler.functions.series import shared
from jaxpp.compiler.ir import Value, fma, select
from jaxpp.compiler.kinds import BOOL, NumberKind, kind_of
from jaxpp.errors import NotCompilableError


def _extreme(op: str) -> Callable[[Value, Value], Value]:
    def extreme(a: Value, b: Value) -> Value:
        if a.kind is BOOL:
            return a | b if op == "max" else a & b
        a, b = (b, a) if a.op == "constant" else (a, b)
        if a.kind.is_float and b.op == "constant" and abs(b.detail) > 0:
            return select(a < b if op == "max" else a > b, b, a)  # one instruction; keeps a NaN
        return a.apply(op, b)

    return extreme


maximum, minimum = _extreme("max"), _extreme("min")


def _whole_division(op: str, a: Value, b: Value, by_zero: Any) -> Value:
    """The two cases that would stop the processor divide by 1 instead."""
    overflows = a.equals(a.kind.lowest) & b.equals(-1) if a.kind.is_signed else b.equals(0)
    return select(b.equals(0), by_zero, a.apply(op, select(b.equals(0) | overflows, 1, b)))


def _shift(op: str) -> Callable[[Value, Value], Value]:
    def shift(a: Value, count: Value) -> Value:
        beyond = a.apply("ashr", a.kind.bits - 1) if op == "ashr" else 0
        return select((count >= 0) & (count < a.kind.bits), a.apply(op, count), beyond)

    return shift


def converted(value: Value, kind: NumberKind) -> Value:
    """A float that an integer cannot hold gives the nearest one that it can, and NaN gives 0."""
    if kind is BOOL:
        return value if value.kind is BOOL else value.differs(0)
    if kind.is_float or not value.kind.is_float:
        return value.to(kind)
    inside = select(value.equals(value), value.to(kind), 0)
    inside = select(value <= kind.lowest, kind.lowest, inside)
    return select(value >= kind.highest + 1, kind.highest, inside)


def _sign(x: Value) -> Value:
    if x.kind.is_float:
        return select(x.equals(x), select(x.equals(0), 0, x.like(1)).apply("copysign", x), x)
    return select(x > 0, 1, select(x < 0, -1, x))


def _integer_pow(x: Value, y: int) -> Value:
    result, square, left = x.like(1), x, abs(y)
    while left:
        result = result * square if left & 1 else result
        square, left = square * square, left >> 1
    return result if y >= 0 else 1 / result


def _pow(x: Value, y: Value) -> Value:
    if not x.kind.is_float:
        raise NotCompilableError("the primitive 'pow' on integers")
    return shared(exponential.power)(x, y.to(x.kind))


def _polynomial(x: Value, *coefficients: Value) -> Value:
    """Lowest power first."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _round(x: Value, rounding_method: Any) -> Value:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return x.apply("roundeven")
    whole = x.apply("trunc")
    return select(abs(x - whole) >= 0.5, whole + x.like(1).apply("copysign", x), whole)


def _bits(x: Value) -> Value:
    return x.bits_as(x.kind.signed)


def _rank(x: Value) -> Value:
    """An integer that orders floats as XLA's total order does, with NaN at the ends."""
    if not x.kind.is_float:
        return x
    bits = _bits(x)
    return select(bits < 0, bits ^ bits.kind.highest, bits)


def _nextafter(x: Value, toward: Value) -> Value:
    if x.op == toward.op == "constant" and abs(x.detail) >= 1:  # diffrax has a hundred of these
        return x.like(np.nextafter(*np.array([x.detail, toward.detail], x.kind.dtype)))
    here, there = _bits(x), _bits(toward)
    size, goal = here & here.kind.highest, there & here.kind.highest
    inward = (size > goal) | ((here ^ there) < 0)
    moved = select(size.equals(0), (there ^ goal) | 1, select(inward, here - 1, here + 1))
    same = here.equals(there) | (size | goal).equals(0)
    result = select(same, there, moved).bits_as(x.kind)
    return select(x.equals(x) & toward.equals(toward), result, math.nan)


def _select_n(which: Value, *cases: Value) -> Value:
    if which.kind is BOOL:
        return select(which, cases[-1], cases[0])
    result = cases[0]
    for i, case in enumerate(cases[1:], 1):
        result = select(which >= i, case, result)
    return result


def _bitcast(x: Value, new_dtype: Any) -> Value:
    if kind_of(new_dtype).bits != x.kind.bits:
        raise NotCompilableError("the primitive 'bitcast_convert_type' between sizes")
    return x.bits_as(kind_of(new_dtype))


_OF_VALUES: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: a / b if a.kind.is_float else _whole_division("div", a, b, -1),
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
    **dict.fromkeys(("fma", "fmuladd"), fma),
    "sqrt": lambda x: x.apply("sqrt"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "floor": lambda x: x.apply("floor"),
    "ceil": lambda x: x.apply("ceil"),
    "nextafter": _nextafter,
    "is_finite": lambda x: abs(x) < math.inf,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Value.equals,
    "ne": Value.differs,
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": _shift("shl"),
    "shift_right_logical": _shift("lshr"),
    "shift_right_arithmetic": _shift("ashr"),
    "select_n": _select_n,
    "exp": exponential.exp,
    **{name: shared(function) for name, function in exponential.FUNCTIONS.items()},
}
_WITH_LOOPS: dict[str, Callable[..., Value]] = {
    "rem": lambda a, b: (
        remainder.fmod(a, b) if a.kind.is_float else _whole_division("rem", a, b, a)
    ),
    **{name: shared(function) for name, function in trigonometric.FUNCTIONS.items()},
}
_WITH_PARAMETER: dict[str, tuple[Callable[[Value, Any], Value], str]] = {
    "integer_pow": (_integer_pow, "y"),
    "round": (_round, "rounding_method"),
    "convert_element_type": (lambda x, dtype: converted(x, kind_of(dtype)), "new_dtype"),
    "bitcast_convert_type": (_bitcast, "new_dtype"),
}


def _rule(function: Callable[..., Value], parameter: str | None = None) -> Callable[..., Array]:
    def rule(_: Any, *operands: Array, **parameters: Any) -> Array:
        if parameter is None:
            return entrywise(function, *operands)
        return entrywise(lambda x: function(x, parameters[parameter]), *operands)

    return rule


def _rule_with_loop(function: Callable[..., Value]) -> Callable[..., Array]:
    return lambda _, *operands, **__: looping.one_by_one(function, *operands)


def _convert(lowering: Any, x: Array, **parameters: Any) -> Array:
    same = lowering.step.invars[0].aval.dtype == parameters["new_dtype"]  # leave it in memory
    return x if same else _rule(*_WITH_PARAMETER["convert_element_type"])(lowering, x, **parameters)


def _power_of_many(general: Callable[..., Any]) -> Callable[..., Any]:
    """A long array's exponent is often a parameter that is 0, 1 or 2, for which a branch pays."""

    def rule(lowering: Any, x: Any, y: Any, **how: Any) -> Any:
        if (
            y.shape
            or not arrays.is_long(lowering.program, x.shape)
            or not arrays.kind_in(x).is_float
        ):
            return general(lowering, x, y, **how)
        n = arrays.single(y)
        whole = arrays.entrywise(lambda v: select(n.equals(0), 1, select(n.equals(1), v, v * v)), x)
        is_other = n.differs(0) & n.differs(1) & n.differs(2)
        return looping.loop(is_other, [whole], lambda _: [general(lowering, x, y, **how)])[0]

    return rule


RULES = {
    **{name: _rule(function) for name, function in _OF_VALUES.items()},
    **{name: _rule_with_loop(function) for name, function in _WITH_LOOPS.items()},
    **{name: _rule(*entry) for name, entry in _WITH_PARAMETER.items()},
    "convert_element_type": _convert,
    "pow": _power_of_many(_rule(_pow)),
}
