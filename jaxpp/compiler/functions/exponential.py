"""Exponentials, logarithms, powers and the hyperbolic functions.

Each works in the precision of its argument, since many GPUs have little float64 hardware.
"""

import math
from collections.abc import Callable

from jaxpp.compiler.functions.series import economised, exact_product, exact_sum, polynomial
from jaxpp.compiler.ir import Value, fma, select
from jaxpp.compiler.kinds import F32, F64

_LN2 = math.log(2)
_LN2_REST = {F64: 2.3190468138462996e-17, F32: _LN2 - F32.rounded(_LN2)}
_TAYLOR = [1 / math.factorial(k + 2) for k in range(18)]
# exp(r) = 1 + r + r² s(r) for |r| <= ln(2)/2
_EXP = {kind: economised(_TAYLOR, -0.347, 0.347, terms) for kind, terms in ((F64, 10), (F32, 5))}
# log((1 + s)/(1 - s)) = 2s + 2s³/3 + s⁵ q(s²) for |s| <= 3 - 2√2
_ODD = [2 / (2 * k + 5) for k in range(16)]
_LOG = {kind: economised(_ODD, 0, 0.02944, terms) for kind, terms in ((F64, 8), (F32, 3))}
_TWO_THIRDS_REST = {F64: 2.0**-53 / 3, F32: 2 / 3 - F32.rounded(2 / 3)}
_ROOT_HALF_BITS = {F64: 0x3FE6A09E667F3BCD, F32: 0x3F3504F3}


def _exp_parts(x: Value, correction: Value | None = None) -> tuple[Value, Value, Value]:
    """q, a and b with exp(x + correction) = (1 + q) a b. Two scales reach to infinity and 0."""
    digits, bias, reach = x.kind.digits, x.kind.bias, 750 if x.kind is F64 else 105
    x = select(x < -reach, -reach, x)
    x = select(x > reach, reach, x)
    shift = 1.5 * 2.0**digits + 2 * bias  # adding it leaves a whole number in the lowest bits
    shifted = fma(x, 1 / _LN2, shift)
    whole = shifted - shift
    rest = fma(whole, -_LN2_REST[x.kind], fma(whole, -_LN2, x))
    rest = rest if correction is None else rest + correction
    exponents = shifted.bits_as(x.kind.signed)
    half = exponents >> 1
    a, b = ((part << digits).bits_as(x.kind) for part in (half, exponents - half))
    return fma(rest * rest, polynomial(rest, _EXP[x.kind]), rest), a, b


def exp(x: Value, correction: Value | None = None) -> Value:
    q, a, b = _exp_parts(x, correction)
    return (q + 1) * a * b


def expm1(x: Value) -> Value:
    q, a, b = _exp_parts(x)
    scale = a * b
    return select(x > 40, exp(x), select(abs(x) < 1e-17, x, fma(scale, q, scale - 1)))


def _split(x: Value) -> tuple[Value, Value]:
    """k and m with x = 2^k m and √½ <= m < √2."""
    kind, digits, bias, root = x.kind, x.kind.digits, x.kind.bias, _ROOT_HALF_BITS[x.kind]
    moved = x.bits_as(kind.signed) + ((bias << digits) - root)
    power = ((moved >> digits) | ((bias + digits) << digits)).bits_as(kind) - (2.0**digits + bias)
    return power, ((moved & (2**digits - 1)) + root).bits_as(kind)


def _at_the_ends(x: Value, logarithm: Value) -> Value:
    tiny = 2.0 ** (1 - x.kind.bias)  # a GPU keeps the subnormal numbers, whose bits differ in form
    inside = select(x < math.inf, logarithm, x)
    return select(x >= tiny, inside, select(abs(x) < tiny, x.like(-math.inf), math.nan))


def log(x: Value) -> Value:
    power, m = _split(x)
    f = m - 1
    s = f / (m + 1)
    square = s * s
    tail = square * fma(square, polynomial(square, _LOG[x.kind]), 2 / 3)
    # 2s = f - s f, and f is exact.
    small = fma(s, tail - f, power * _LN2_REST[x.kind])
    return _at_the_ends(x, fma(power, _LN2, f + small))


def _log2(x: Value) -> Value:
    power, m = _split(x)
    return _at_the_ends(x, fma(log(m), 1 / _LN2, power))


def log1p(x: Value) -> Value:
    sum_ = x + 1
    lost = select((sum_ > 0) & (x < 1e17), (x - (sum_ - 1)) / sum_, 0)
    return select(sum_.equals(1), x, log(sum_) + lost)


def _long_log(x: Value) -> tuple[Value, Value]:
    """The logarithm as a sum of two floats, with 11 bits to spare: a power magnifies its error."""
    power, m = _split(x)
    f, (below, below_rest) = m - 1, exact_sum(m.like(1), m)
    inverse = 1 / below
    s = f * inverse
    s_rest = fma(-s, below_rest, fma(-s, below, f)) * inverse
    square, square_rest = exact_product(s, s)
    cube, cube_rest = exact_product(square, s)
    third, third_rest = exact_product(cube, 2 / 3)
    third_rest += fma(square_rest, s, cube_rest) * (2 / 3) + cube * _TWO_THIRDS_REST[x.kind]
    tail = cube * square * polynomial(square, _LOG[x.kind]) + 2 * s_rest * fma(
        square, square + 1, 1
    )
    near, near_rest = exact_sum(s + s, third)
    far, far_rest = exact_product(power, _LN2)
    total, rest = exact_sum(far, near)
    return exact_sum(
        total, rest + fma(power, _LN2_REST[x.kind], far_rest) + (near_rest + third_rest + tail)
    )


def power(x: Value, y: Value) -> Value:
    """With the special cases of C's pow."""
    size = abs(x)
    logarithm, rest = _long_log(size)
    product, lost = exact_product(_at_the_ends(size, logarithm), y)
    result = exp(product, select(abs(product) < 750, fma(rest, y, lost), 0))
    is_whole = y.apply("floor").equals(y)
    is_odd = is_whole & (y * 0.5).apply("floor").differs(y * 0.5)
    result = select(size.equals(1) & y.equals(y), 1, result)
    result = select(is_odd, result.apply("copysign", x), result)
    result = select((x < 0) & (x > -math.inf) & ~is_whole, math.nan, result)
    return select(x.equals(1) | y.equals(0), 1, result)


def _cbrt(x: Value) -> Value:
    root = exp(log(abs(x)) * (1 / 3))
    better = root + (abs(x) / (root * root) - root) * (1 / 3)
    return select((root > 0) & (root < math.inf), better, root).apply("copysign", x)


def _half_exp(x: Value) -> Value:
    """exp(|x|)/2, which is finite a little further than exp is."""
    q, a, b = _exp_parts(abs(x))
    return (q + 1) * a * (b * 0.5)


def _sinh(x: Value) -> Value:
    e = expm1(abs(x))
    return select(abs(x) > 40, _half_exp(x), 0.5 * (e + e / (e + 1))).apply("copysign", x)


def _tanh(x: Value) -> Value:
    e = expm1(2 * abs(x))
    return select(abs(x) > 20, 1, e / (e + 2)).apply("copysign", x)


def _asinh(x: Value) -> Value:
    near = log1p(abs(x) + x * x / (1 + fma(x, x, 1).apply("sqrt")))
    return select(abs(x) > 1e9, log(abs(x)) + _LN2, near).apply("copysign", x)


def _acosh(x: Value) -> Value:
    near = log1p(x - 1 + ((x - 1) * (x + 1)).apply("sqrt"))
    return select(x > 1e9, log(x) + _LN2, select(x < 1, math.nan, near))


def _atanh(x: Value) -> Value:
    inside = (0.5 * log1p(2 * abs(x) / (1 - abs(x)))).apply("copysign", x)
    return select(abs(x) > 1, math.nan, inside)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "expm1": expm1,
    "exp2": lambda x: power(x.like(2), x),
    "log": log,
    "log2": _log2,
    "log1p": log1p,
    "log2p1": lambda x: log1p(x) * (1 / _LN2),
    "exp2m1": lambda x: select(abs(x) < 1, expm1(x * _LN2), power(x.like(2), x) - 1),
    "cbrt": _cbrt,
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "sinh": _sinh,
    "cosh": lambda x: _half_exp(x) + 0.25 / _half_exp(x),
    "tanh": _tanh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
}
