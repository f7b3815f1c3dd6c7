"""The whitelist: every operation that an expression can name."""

import functools
import operator
from collections.abc import Callable
from typing import Any

# Each takes the array module first: NumPy folds constants, and jax.numpy does the rest.
Operation = Callable[..., Any]


def _named(name: str) -> Operation:
    return lambda xp, *values: getattr(xp, name)(*values)


def _reduced(name: str) -> Operation:
    return lambda xp, *values: functools.reduce(getattr(xp, name), values)


def _plain(function: Callable[..., Any]) -> Operation:
    return lambda xp, *values: function(*values)


def _truth(function: Callable[..., Any]) -> Operation:
    """True is 1 and false is 0, so that `(t > 5)*H` works."""
    return lambda xp, *values: xp.where(function(*values), 1.0, 0.0)


def is_small_whole(exponent: Any) -> bool:
    """Whether a power is taken by multiplying, which a negative base needs for its derivative."""
    return isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    return base ** int(exponent) if is_small_whole(exponent) else xp.power(base, exponent)


def _choose(xp: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    return xp.where(condition != 0, then, otherwise)


AT_A_TIME: Operation = _plain(lambda variable, time: variable)  # only ever printed

COMPARISONS: dict[str, Operation] = {
    "<": _truth(operator.lt), "<=": _truth(operator.le), "==": _truth(operator.eq),
    ">": _truth(operator.gt), ">=": _truth(operator.ge), "!=": _truth(operator.ne),
}  # fmt: skip

OPERATORS: dict[str, Operation] = COMPARISONS | {
    "+": _plain(operator.add),
    "-": _plain(operator.sub),
    "*": _plain(operator.mul),
    "/": _plain(operator.truediv),
    "%": _named("mod"),
    "**": _power,
    "negate": _plain(operator.neg),
    "and": _truth(lambda a, b: (a != 0) & (b != 0)),
    "or": _truth(lambda a, b: (a != 0) | (b != 0)),
    "not": _truth(lambda a: a == 0),
}

_OF_ONE_VALUE = [
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil", "sin",
    "cos", "tan", "asin", "acos", "atan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh",
]  # fmt: skip

# name: (operation, number of arguments); None stands for two or more.
FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    **{name: (_named(name), 1) for name in _OF_ONE_VALUE},
    "where": (_choose, 3),
    "if": (_choose, 3),
    "ifelse": (_choose, 3),
    **dict.fromkeys(("heaviside", "step"), (_truth(lambda a: a >= 0), 1)),
    "ln": (_named("log"), 1),
    "min": (_reduced("minimum"), None),
    "max": (_reduced("maximum"), None),
    "mod": (_named("mod"), 2),
    "pow": (_power, 2),
}
