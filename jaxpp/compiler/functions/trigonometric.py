"""Sine, cosine, tangent and their inverses, of float64 values."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxpp.compiler import arrays
from jaxpp.compiler.functions.series import economised, exact_product, polynomial
from jaxpp.compiler.ir import Program, Value, fma, select
from jaxpp.compiler.kinds import F64, I64, INDEX

_ROUNDER = 1.5 * 2.0**52  # adding it leaves a whole number in the lowest bits
_HUGE = 2.0**40  # from here on, π to three floats is not enough
# sin(r) = r + r³ s(r²) for |r| <= π/2, and atan(r) = r + r³ a(r²) for |r| <= tan(π/8)
_SINE = economised([(-1) ** (k + 1) / math.factorial(2 * k + 3) for k in range(14)], 0, 2.47, 8)
_ARCTANGENT = economised([(-1) ** (k + 1) / (2 * k + 3) for k in range(26)], 0, 0.1716, 11)


@functools.cache
def _pi() -> Fraction:
    """To 1300 bits, by Machin's formula."""
    one = 2**1320

    def arccotangent(n: int) -> int:
        return sum((-1) ** k * (one // n ** (2 * k + 1) // (2 * k + 1)) for k in range(290))

    return Fraction(16 * arccotangent(5) - 4 * arccotangent(239), one)


def _as_floats(number: Fraction, count: int) -> list[float]:
    """Floats that add up to `number`, largest first."""
    parts = []
    for _ in range(count):
        parts.append(float(number))
        number -= Fraction(parts[-1])
    return parts


def _nearest(x: Value, grid: float) -> Value:
    return (x + _ROUNDER * grid) - _ROUNDER * grid


@functools.cache
def _huge_reduction() -> Program:
    """`_reduced` for any finite x, after Payne and Hanek (1983).

    x is a whole number times 2^(16j), so only 2^(16j)/π modulo 2 matters, and that is tabled.
    """
    program = Program()
    x, offset = program.input("parameter", F64), program.input("parameter", F64)
    rows = [_as_floats(Fraction(2) ** (16 * j) / _pi() % 2, 4) for j in range(-1, 61)]
    table = arrays.in_memory(arrays.constant(program, np.array(rows)))
    row = (((x.bits_as(I64) >> 52) & 2047) - (1075 - 16)) >> 4
    whole = x * ((1023 + 16 - (row << 4)) << 52).bits_as(F64)
    coarse, fine, finest = offset, x.like(0), x.like(0)  # the first two sums are exact
    for column in range(4):
        for term in exact_product(whole, arrays.load(table, row.to(INDEX) * 4 + column)):
            term = fma((term * 0.5).apply("roundeven"), -2, term)
            first = _nearest(term, 2.0**-48)
            second = _nearest(term - first, 2.0**-96)
            coarse, fine, finest = coarse + first, fine + second, finest + (term - first - second)
    shifted = coarse + _ROUNDER
    program.outputs = [(coarse - (shifted - _ROUNDER) + fine + finest) * math.pi, shifted]
    return program


def _reduced(x: Value, offset: float) -> list[Value]:
    """r and k + `_ROUNDER`, where x + offset π = k π + r and |r| <= π/2."""
    shifted = fma(x, 1 / math.pi, offset) + _ROUNDER if offset else fma(x, 1 / math.pi, _ROUNDER)
    turns, rest = shifted - _ROUNDER - offset, x
    for part in _as_floats(_pi(), 3):
        rest = fma(turns, -part, rest)
    program = x.program

    def exactly(values: list[Value]) -> list[Value]:
        return [values[0], *program.call(_huge_reduction(), [values[0], x.like(offset)])]

    return program.loop(abs(x) >= _HUGE, [x, rest, shifted], exactly, region=x.region)[1:]


def _sine(x: Value, offset: float) -> Value:
    rest, shifted = _reduced(x, offset)
    square = rest * rest
    value = fma(rest * square, polynomial(square, _SINE), rest)
    return (value.bits_as(I64) ^ (shifted.bits_as(I64) << 63)).bits_as(F64)


def sin(x: Value) -> Value:
    return select(x.equals(0), x, _sine(x, 0))


def cos(x: Value) -> Value:
    return _sine(x, 0.5)


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small, large = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    ratio = select(small.equals(large), select(large.equals(0), 0, x.like(1)), small / large)
    far = ratio > math.tan(math.pi / 8)
    r = select(far, (ratio - 1) / (ratio + 1), ratio)
    square = r * r
    angle = fma(r * square, polynomial(square, _ARCTANGENT), r)
    angle = select(far, angle + math.pi / 4, angle)
    angle = select(steep, math.pi / 2 - angle, angle)
    return select(x.bits_as(I64) < 0, math.pi - angle, angle).apply("copysign", y)


def _other_side(x: Value) -> Value:
    return ((1 - x) * (1 + x)).apply("sqrt")


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "sin": sin,
    "cos": cos,
    "tan": lambda x: sin(x) / cos(x),
    "asin": lambda x: atan2(x, _other_side(x)),
    "acos": lambda x: atan2(_other_side(x), x),
    "atan": lambda x: atan2(x, x.like(1)),
    "atan2": atan2,
}
