"""The exact remainder of a division of floats, as C's fmod gives it."""

import math

from jaxpp.compiler.functions.series import widened
from jaxpp.compiler.ir import Value, fma, select
from jaxpp.compiler.kinds import F64, I64

_DIGITS = 50  # of the quotient, in one division


def _rest(x: Value, y: Value) -> Value:
    """Exact for positive numbers whose quotient has fewer digits than a float."""
    rest = fma(-(x / y).apply("trunc"), y, x)
    return select(x < y, x, select(rest.bits_as(I64) < 0, rest + y, rest))


@widened
def fmod(x: Value, y: Value) -> Value:
    size, divisor, program = abs(x), abs(y), x.program

    def is_far(values: list[Value]) -> Value:
        return (values[0] > divisor * 2.0**_DIGITS) & (values[0] < math.inf) & (divisor > 0)

    def nearer(values: list[Value]) -> list[Value]:
        exponent = (values[0].bits_as(I64) >> 52) - _DIGITS
        multiple = (exponent << 52) | (divisor.bits_as(I64) & (2**52 - 1))
        return [_rest(values[0], multiple.bits_as(F64))]

    (near,) = program.loop(
        is_far([size]), [size], nearer, is_far, program.home([x, y]), 2100 // _DIGITS
    )
    return _rest(near, divisor).apply("copysign", x)
