"""Formulas that lose all their digits near 0, and their exact forms.

`1 - exp(-a*x)` is 0 in floating point for any x below 1e-16, and the theory needs it at 1e-300.
The usual such formulas are recognised in the traced program, whatever the names in it. Those that
are not are left to `differences`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core

_RETYPINGS = ("convert_element_type", "broadcast_in_dim", "copy", "copy_p")
_MOST_SETTINGS = 4  # a step with more holds a program, and is equal to no other


class Term:
    """A value of the program. Those that are computed alike are one object."""

    __slots__ = ("arguments", "number", "operation", "variable")

    def __init__(self, operation: str, arguments: tuple["Term", ...], variable: Any) -> None:
        self.operation, self.arguments, self.variable = operation, arguments, variable
        self.number: float | None = None


class Form(NamedTuple):
    """`function(*operands)`, for variables of the program."""

    function: Callable[..., Any]
    operands: tuple[Any, ...]

    def then(self, outer: Callable[..., Any], *more: Term) -> "Form":
        """`outer(this, *more)`."""
        count = len(self.operands)
        return Form(
            lambda *values: outer(self.function(*values[:count]), *values[count:]),
            (*self.operands, *(term.variable for term in more)),
        )


def _of(term: Term) -> Form:
    return Form(lambda value: value, (term.variable,))


def _is_same(a: Term, b: Term) -> bool:
    return a is b or (a.number is not None and a.number == b.number)


def _beyond(whole: Term, is_part: Callable[[Term], bool]) -> Form | None:
    """`whole` less a part of it, where it is the sum or the difference of that and a rest."""
    if whole.operation not in ("add", "sub"):
        return None
    a, b = whole.arguments
    if is_part(a):
        return _of(b) if whole.operation == "add" else _of(b).then(jnp.negative)
    return _of(a) if whole.operation == "add" and is_part(b) else None


def _less(whole: Term, part: Term) -> Form | None:
    return _beyond(whole, lambda term: _is_same(term, part))


def _ratio_less_one(a: Term, b: Term) -> Form | None:
    """Of a/b, where a is b and a rest."""
    rest = _less(a, b)
    return rest and rest.then(jnp.divide, b)


def _sum_less_one(term: Term) -> Form | None:
    """For 1 + z and (K + z)/K."""
    if term.operation == "div":
        return _ratio_less_one(*term.arguments)
    return _beyond(term, lambda part: part.number == 1)


def _less_one(term: Term) -> Form | None:
    """`term` - 1, for a term that tends to 1 in a known way."""
    operation, arguments = term.operation, term.arguments
    if operation == "exp":
        return _of(arguments[0]).then(jnp.expm1)
    if operation == "div":
        rest = _less(*arguments[::-1])
        return _sum_less_one(term) or (rest and rest.then(lambda z, b: -z / b, arguments[1]))
    if operation != "pow":
        return None
    base, exponent = arguments
    if base.number is not None and base.number > 0:
        return _of(exponent).then(lambda z: jnp.expm1(z * math.log(base.number or 1)))
    # A difference may be negative, and have a whole power all the same.
    rest = _sum_less_one(base) if base.operation != "sub" else None
    return rest and rest.then(lambda z, k: jnp.expm1(k * jnp.log1p(z)), exponent)


def _is_square_of(square: Term, root: Term) -> bool:
    if square.number is not None and root.number is not None:
        return square.number == root.number**2
    if square.operation == "pow":
        return _is_same(square.arguments[0], root) and square.arguments[1].number == 2
    return square.operation in ("mul", "square") and all(
        _is_same(factor, root) for factor in square.arguments
    )


def _conjugate(rest: Any, root: Any, b: Any) -> Any:
    """root - b, for root = sqrt(b² + rest). With just one maximum, its slope is right at b = 0."""
    twice_below = 2 * jnp.maximum(-b, 0)
    return rest / (root + b + twice_below + np.finfo(root.dtype).tiny) + twice_below


def _difference(a: Term, b: Term) -> Form | None:
    """a - b, where a tends to b."""
    is_root = a.operation == "sqrt" or (a.operation == "pow" and a.arguments[1].number == 0.5)
    if is_root and (rest := _beyond(a.arguments[0], lambda part: _is_square_of(part, b))):
        return rest.then(_conjugate, a, b)
    if b.number == 1:
        return _less_one(a)
    if a.operation == b.operation == "log":
        rest = _ratio_less_one(a.arguments[0], b.arguments[0])
        return rest and rest.then(jnp.log1p)
    for factor, other in (a.arguments, a.arguments[::-1]) if a.operation == "mul" else ():
        if _is_same(factor, b) and (rest := _less_one(other)):
            return rest.then(jnp.multiply, b)
    return None


def _logarithm(term: Term) -> Form | None:
    if rest := _sum_less_one(term):
        return rest.then(jnp.log1p)
    rest = _ratio_less_one(*term.arguments[::-1]) if term.operation == "div" else None
    return rest and rest.then(lambda z: -jnp.log1p(z))


class Terms:
    """The values of one program, as its steps are added in order."""

    def __init__(self) -> None:
        self._by_variable: dict[Any, Term] = {}
        self._by_recipe: dict[Any, Term] = {}

    def _term(self, variable: Any) -> Term:
        if not isinstance(variable, core.Literal):
            return self._by_variable.get(variable) or self._by_variable.setdefault(
                variable, Term("input", (), variable)
            )
        term = Term("input", (), variable)
        if np.ndim(variable.val):
            return term
        term.number = float(variable.val)
        return self._by_recipe.setdefault((term.number, variable.aval), term)

    def add(self, step: Any) -> None:
        name, settings = step.primitive.name, step.params
        if len(settings) > _MOST_SETTINGS:
            return
        arguments = tuple(map(self._term, step.invars))
        name = "square" if name == "integer_pow" and settings["y"] == 2 else name
        for place, variable in enumerate(step.outvars):
            recipe = (name, place, arguments, *map(repr, settings.values()))
            term = self._by_recipe.setdefault(recipe, Term(name, arguments, variable))
            term.number = arguments[0].number if name in _RETYPINGS else None
            self._by_variable[variable] = term

    def exact_form(self, step: Any) -> Form | None:
        """Of the step's result, if that is a known formula that cancels."""
        name = step.primitive.name
        if name not in ("add", "sub", "log") or step.outvars[0].aval.dtype.kind != "f":
            return None
        a, *others = map(self._term, step.invars)
        if name == "log":
            return _logarithm(a)
        [b] = others
        if name == "sub":
            opposite = _difference(b, a)
            return _difference(a, b) or (opposite and opposite.then(jnp.negative))
        for first, second in ((a, b), (b, a)):
            if second.operation == "neg" and (form := _difference(first, second.arguments[0])):
                return form
            if second.number == -1 and (form := _less_one(first)):
                return form
        return None
