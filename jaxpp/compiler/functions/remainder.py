"""The exact remainder of a division of floats, as C's fmod gives it."""

import math

from jaxpp.compiler.functions.series import shared
from jaxpp.compiler.ir import Value, fma, select


def _rest(x: Value, y: Value) -> Value:
    """Exact for positive numbers whose quotient has fewer digits than a float."""
    quotient = (x / y).apply("trunc")
    rest = fma(-quotient, y, x)
    overshot = rest.bits_as(x.kind.signed) < 0  # the sign outlasts an underflow
    return select(x < y, x, select(overshot, fma(1 - quotient, y, x), rest))


@shared
def fmod(x: Value, y: Value) -> Value:
    size, divisor, program, kind = abs(x), abs(y), x.program, x.kind
    stride = kind.digits - 2  # the digits of the quotient that one division takes

    def is_far(values: list[Value]) -> Value:
        return (values[0] > divisor * 2.0**stride) & (values[0] < math.inf) & (divisor > 0)

    def nearer(values: list[Value]) -> list[Value]:
        exponent = (values[0].bits_as(kind.signed) >> kind.digits) - stride
        fraction = divisor.bits_as(kind.signed) & (2**kind.digits - 1)
        return [_rest(values[0], ((exponent << kind.digits) | fraction).bits_as(kind))]

    turns = (2 * kind.bias + kind.digits) // stride + 1
    (near,) = program.loop(is_far([size]), [size], nearer, is_far, program.home([x, y]), turns)
    return _rest(near, divisor).apply("copysign", x)
