"""Sine, cosine, tangent and their inverses, each in the precision of its argument."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxpp.compiler import arrays
from jaxpp.compiler.functions.series import economised, exact_product, polynomial
from jaxpp.compiler.ir import Program, Value, fma, select
from jaxpp.compiler.kinds import F32, F64, INDEX, NumberKind

_HUGE = {F64: 2.0**40, F32: 2.0**17}  # from here on, π to three floats is not enough
# sin(r) = r + r³ s(r²) for |r| <= π/2, and atan(r) = r + r³ a(r²) for |r| <= tan(π/8)
_S = [(-1) ** (k + 1) / math.factorial(2 * k + 3) for k in range(14)]
_A = [(-1) ** (k + 1) / (2 * k + 3) for k in range(26)]
_SINE = {F64: economised(_S, 0, 2.47, 8), F32: economised(_S, 0, 2.49, 5)}
_ARCTANGENT = {F64: economised(_A, 0, 0.1716, 11), F32: economised(_A, 0, 0.1716, 5)}


def _rounder(kind: NumberKind) -> float:
    """Adding it leaves a whole number in the lowest bits."""
    return 1.5 * 2.0**kind.digits


@functools.cache
def _pi() -> Fraction:
    """To 1300 bits, by Machin's formula."""
    one = 2**1320

    def arccotangent(n: int) -> int:
        return sum((-1) ** k * (one // n ** (2 * k + 1) // (2 * k + 1)) for k in range(290))

    return Fraction(16 * arccotangent(5) - 4 * arccotangent(239), one)


def _as_floats(number: Fraction, count: int, kind: NumberKind) -> list[float]:
    """Floats that add up to `number`, largest first."""
    parts = []
    for _ in range(count):
        parts.append(kind.rounded(number))
        number -= Fraction(parts[-1])
    return parts


def _nearest(x: Value, grid: float) -> Value:
    return (x + _rounder(x.kind) * grid) - _rounder(x.kind) * grid


@functools.cache
def _huge_reduction(kind: NumberKind) -> Program:
    """`_reduced` for any finite x, after Payne and Hanek (1983).

    x is a whole number times 2^(sj), where the stride s is 16, or 8 in float32. So only 2^(sj)/π
    modulo 2 matters, and that is tabled.
    """
    program, digits, bias = Program(), kind.digits, kind.bias
    x, offset = program.input("parameter", kind), program.input("parameter", kind)
    stride, grid = kind.bits // 4, 2.0 ** (4 - digits)
    shift, powers = stride.bit_length() - 1, range(-stride, bias + 2 - digits, stride)
    rows = [_as_floats(Fraction(2) ** power / _pi() % 2, 4, kind) for power in powers]
    table = arrays.in_memory(arrays.constant(program, np.array(rows, kind.dtype)))
    exponent = (x.bits_as(kind.signed) >> digits) & (2 * bias + 1)
    row = (exponent - (bias + digits - stride)) >> shift
    whole = x * ((bias + stride - (row << shift)) << digits).bits_as(kind)
    coarse, fine, finest = offset, x.like(0), x.like(0)  # the first two sums are exact
    for column in range(4):
        for term in exact_product(whole, arrays.load(table, row.to(INDEX) * 4 + column)):
            term = fma((term * 0.5).apply("roundeven"), -2, term)
            first = _nearest(term, grid)
            second = _nearest(term - first, grid**2)
            coarse, fine, finest = coarse + first, fine + second, finest + (term - first - second)
    shifted = coarse + _rounder(kind)
    program.outputs = [(coarse - (shifted - _rounder(kind)) + fine + finest) * math.pi, shifted]
    return program


def _reduced(x: Value, offset: float) -> list[Value]:
    """r and k + `_rounder`, where x + offset π = k π + r and |r| <= π/2."""
    program, rounder = x.program, _rounder(x.kind)
    shifted = fma(x, 1 / math.pi, offset) + rounder if offset else fma(x, 1 / math.pi, rounder)
    turns, rest = shifted - rounder - offset, x
    for part in _as_floats(_pi(), 3, x.kind):
        rest = fma(turns, -part, rest)

    def exactly(values: list[Value]) -> list[Value]:
        return [values[0], *program.call(_huge_reduction(x.kind), [values[0], x.like(offset)])]

    return program.loop(abs(x) >= _HUGE[x.kind], [x, rest, shifted], exactly, region=x.region)[1:]


def _signed_sine(rest: Value, shifted: Value) -> Value:
    """sin(k π + rest), from what `_reduced` gives."""
    kind, square = rest.kind, rest * rest
    value = fma(rest * square, polynomial(square, _SINE[kind]), rest)
    sign = shifted.bits_as(kind.signed) << (kind.bits - 1)
    return (value.bits_as(kind.signed) ^ sign).bits_as(kind)


def _half_turns(x: Value, offset: float) -> Value:
    """sin(π (x + offset)). Whole turns come off exactly, so its zeros are exact."""
    near = fma((x * 0.5).apply("roundeven"), -2, x)
    shifted = (near + offset) + _rounder(x.kind)
    return _signed_sine((near - (shifted - _rounder(x.kind) - offset)) * math.pi, shifted)


def sin(x: Value) -> Value:
    return select(x.equals(0), x, _signed_sine(*_reduced(x, 0)))


def cos(x: Value) -> Value:
    return _signed_sine(*_reduced(x, 0.5))


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small, large = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    ratio = select(small.equals(large), select(large.equals(0), 0, x.like(1)), small / large)
    far = ratio > math.tan(math.pi / 8)
    r = select(far, (ratio - 1) / (ratio + 1), ratio)
    square = r * r
    angle = fma(r * square, polynomial(square, _ARCTANGENT[x.kind]), r)
    angle = select(far, angle + math.pi / 4, angle)
    angle = select(steep, math.pi / 2 - angle, angle)
    return select(x.bits_as(x.kind.signed) < 0, math.pi - angle, angle).apply("copysign", y)


def _other_side(x: Value) -> Value:
    return ((1 - x) * (1 + x)).apply("sqrt")


_INVERSES: dict[str, Callable[..., Value]] = {
    "asin": lambda x: atan2(x, _other_side(x)),
    "acos": lambda x: atan2(_other_side(x), x),
    "atan": lambda x: atan2(x, x.like(1)),
    "atan2": atan2,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "sin": sin,
    "cos": cos,
    "tan": lambda x: sin(x) / cos(x),
    "sinpi": lambda x: _half_turns(x, 0),
    "cospi": lambda x: _half_turns(x, 0.5),
    "tanpi": lambda x: _half_turns(x, 0) / _half_turns(x, 0.5),
    **_INVERSES,
    **{f"{name}pi": lambda *x, f=f: f(*x) / math.pi for name, f in _INVERSES.items()},
}
