"""Polynomials and exact sums, from which the functions are built."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxpp.compiler.ir import Value, fma


def economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """A power series cut to `terms`, with the error spread evenly over [low, high].

    Each highest power is traded for lower ones by a Chebyshev polynomial (Lanczos 1956).
    """
    argument = np.array([-(high + low), 2]) / (high - low)
    chebyshev = [np.ones(1), argument]
    while len(chebyshev) < len(series):
        chebyshev.append(
            2 * np.convolve(argument, chebyshev[-1]) - np.append(chebyshev[-2], [0, 0])
        )
    kept = np.array(series)
    for degree in range(len(series) - 1, terms - 1, -1):
        kept = (kept - kept[degree] / chebyshev[degree][-1] * chebyshev[degree])[:-1]
    return kept.tolist()


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Taken in pairs, half as many products wait for each other."""
    pairs = [
        fma(x, odd[0], even) if odd else x.like(even)
        for even, *odd in (coefficients[i : i + 2] for i in range(0, len(coefficients), 2))
    ]
    square = x * x
    return functools.reduce(lambda total, pair: fma(square, total, pair), reversed(pairs))


def exact_product(a: Value, b: Value | float) -> tuple[Value, Value]:
    """The rounded product, and what the rounding lost."""
    product = a * b
    return product, fma(a, b, -product)


def exact_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    """The rounded sum, and what the rounding lost. `larger` may also be 0."""
    total = larger + smaller
    return total, smaller - (total - larger)


def shared(function: Callable[..., Value]) -> Callable[..., Value]:
    """Equal calls share one result, also where the function holds a loop."""

    def once(*args: Value) -> Value:
        known, key = args[0].program.known, (function, args)
        if key not in known:
            known[key] = function(*args)
        return known[key]

    return once
