"""What can be worked out while compiling. Only `NOTHING` can change a result: a NaN or a -0."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.compiler.kinds import BOOL, INDEX, NumberKind

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg,
    "abs": abs, "and": operator.and_, "or": operator.or_, "xor": operator.xor,
    "lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne,
}  # fmt: skip
_ON_TABLES: dict[str, Any] = {**_ON_CONSTANTS, "select": np.where}
_ON_TABLES |= {"min": np.minimum, "max": np.maximum}
_SMALLEST_NORMAL = {32: 2.0**-126, 64: 2.0**-1022}


class _Nothing(float):
    """A 0 that stands for no term at all; see `hints.sparse_identity`."""


NOTHING = _Nothing(0)


def _without_nothing(op: str, args: tuple) -> Any:
    first, last = args[0], args[-1]
    if op in ("add", "sub"):
        return first if last.detail is NOTHING else last if op == "add" else -last
    if op == "mul" or (op in ("neg", "div") and first.detail is NOTHING):
        return first if first.detail is NOTHING else last
    if op == "select" and _is(args[1], 0) and _is(last, 0):
        return last if last.detail is NOTHING else args[1]
    return None


def _is(value: Any, number: float) -> bool:
    return value.op == "constant" and value.detail == number


def _folded(op: str, kind: NumberKind, args: tuple) -> Any:
    numbers, source = [a.detail for a in args], args[0].kind
    if source.is_float and any(0 < abs(n) < _SMALLEST_NORMAL[source.bits] for n in numbers):
        return None  # the machine takes these for zero, and Python does not
    if op in _ON_CONSTANTS:
        return _ON_CONSTANTS[op](*numbers)
    if op == "convert" and (kind.is_float if source.is_float else abs(numbers[0]) < 2**53):
        return numbers[0]
    if op == "div" and kind.is_float and numbers[1]:
        return numbers[0] / numbers[1]
    if op in ("min", "max") and not kind.is_float:
        return min(numbers) if op == "min" else max(numbers)
    return None


def _folded_tables(op: str, kind: NumberKind, args: tuple) -> np.ndarray | None:
    """Indices and masks, which later rules need to know. Floats are left to the machine."""
    if any(a.op not in ("table", "constant") or a.kind.is_float for a in args):
        return None
    numbers = [a.detail.numbers if a.size else a.kind.dtype.type(a.detail) for a in args]
    if op == "convert":
        return numbers[0].astype(kind.dtype)
    return _ON_TABLES[op](*numbers) if op in _ON_TABLES else None


def _select(kind: NumberKind, condition: Any, then: Any, otherwise: Any) -> Any:
    if condition.op == "constant":
        return then if condition.detail else otherwise
    if then is otherwise:
        return then
    if condition.op == "xor" and _is(condition.args[1], 1):
        return then.program.make("select", kind, condition.args[0], otherwise, then)
    if kind is BOOL and then.op == "constant":
        return condition | otherwise if then.detail else ~condition & otherwise
    if kind is BOOL and otherwise.op == "constant":
        return ~condition | then if otherwise.detail else condition & then
    return None


def _add(kind: NumberKind, a: Any, b: Any) -> Any:
    # -0 + 0 is 0, so only a negative zero leaves every float as it is.
    return a if _is(b, 0) and (not kind.is_float or math.copysign(1, b.detail) < 0) else None


def _divide(kind: NumberKind, a: Any, b: Any) -> Any:
    if _is(b, 1):
        return a
    exact = kind.is_float and b.op == "constant" and abs(math.frexp(b.detail)[0]) == 0.5
    return a * (1 / b.detail) if exact and 1e-30 < abs(b.detail) < 1e30 else None


def _and(kind: NumberKind, a: Any, b: Any) -> Any:
    if a is b or _is(b, kind.rounded(-1)):
        return a
    return b if _is(b, 0) or (a.op == "or" and b in a.args) else None


def _or(kind: NumberKind, a: Any, b: Any) -> Any:
    return a if a is b or _is(b, 0) else b if _is(b, kind.rounded(-1)) else None


def _xor(kind: NumberKind, a: Any, b: Any) -> Any:
    return a if _is(b, 0) else a.args[0] if a.op == "xor" and a.args[1] is b else None


def _compare(op: str) -> Callable[..., Any]:
    """A choice between two constants, compared with a third, is the choice's own condition."""

    def rewrite(kind: NumberKind, a: Any, b: Any) -> Any:
        if b.op == "constant" and a.op == "select" and a.args[1].op == a.args[2].op == "constant":
            make = a.program.make
            return make("select", kind, a.args[0], *(make(op, kind, x, b) for x in a.args[1:]))
        if b.op == "constant" and a.op == "convert" and a.args[0].kind is BOOL:
            return rewrite(kind, a.program.make("select", a.kind, *a.args, a.like(1), a.like(0)), b)
        return None

    return rewrite


def _convert(kind: NumberKind, a: Any) -> Any:
    """JAX makes a choice between plain numbers in float64, also in a float32 program."""
    if kind.is_float and a.op == "select" and a.args[1].op == a.args[2].op == "constant":
        return a.program.make("select", kind, a.args[0], *(x.to(kind) for x in a.args[1:]))
    return None


def _load(kind: NumberKind, array: Any, index: Any) -> Any:
    if array.op == "fill":
        return array.args[0]
    if index.op != "constant":
        return None
    if not 0 <= index.detail < array.size:
        return array.program.make("load", kind, array, array.program.constant(INDEX, 0))
    if array.op == "table":
        return array.program.constant(kind, array.detail.numbers[index.detail])
    place = index.detail
    if array.op == "view" and len(array.args) == 1:
        seen = index.like(array.detail.numbers.flat[place])
        return array.program.make("load", kind, array.args[0], seen)
    for part in array.args if array.op == "pack" else ():
        if place < max(part.size, 1):
            return array.program.make("load", kind, part, index.like(place)) if part.size else part
        place -= max(part.size, 1)
    return None


_REWRITES: dict[str, Callable[..., Any]] = {
    "select": _select,
    "add": _add,
    "sub": lambda kind, a, b: _add(kind, a, -b) if b.op == "constant" else None,
    "mul": lambda kind, a, b: a if _is(b, 1) else None,
    "div": _divide,
    "neg": lambda kind, a: a.args[0] if a.op == "neg" else None,
    "and": _and,
    "or": _or,
    "xor": _xor,
    "eq": _compare("eq"),
    "ne": _compare("ne"),
    "convert": _convert,
    "load": _load,
}


def simplified(op: str, kind: NumberKind, args: tuple) -> Any:
    """A value that equals the operation and costs less, or None."""
    for arg in args:
        if arg.detail is NOTHING and (value := _without_nothing(op, args)) is not None:
            return value
    if args and args[0].op == args[-1].op == "constant" and op not in ("select", "pack"):
        number = _folded(op, kind, args) if len(args) <= 2 else None
        if number is not None:
            return args[0].program.constant(kind, number)
    if args and args[0].op == "table" and (numbers := _folded_tables(op, kind, args)) is not None:
        return args[0].program.table(kind, numbers)
    return _REWRITES[op](kind, *args) if op in _REWRITES else None
