"""What every kind of characteristic roots can tell, whatever the rule that makes them stable."""

import itertools
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np


class Roots(Protocol):
    """The roots of one linearised state. Only `values` depends on the kind of model."""

    @property
    def values(self) -> np.ndarray:
        """The roots themselves, such as eigenvalues or multipliers."""

    @property
    def abscissa(self) -> np.ndarray:
        """The growth of the fastest disturbance. Its negative is the distance from instability."""

    def tests(self) -> dict[str, float]:
        """By the name of each bifurcation, a number that passes through 0 there."""


def signed_product(factors: np.ndarray | Sequence[complex]) -> float:
    """A product's sign with its smallest factor's size: it has the same zeros, and no scale."""
    factors = np.asarray(factors, complex)
    if not factors.size:
        return 1.0
    return float(np.sign(np.cos(np.angle(factors).sum())) * abs(factors).min())


def of_pairs(join: Callable[[complex, complex], complex], values: np.ndarray) -> np.ndarray:
    """The eigenvalues of the bialternate product (Kuznetsov 2004, section 10.2)."""
    return np.array([join(a, b) for a, b in itertools.combinations(values, 2)])


def largest_first(values: np.ndarray) -> np.ndarray:
    """By their real parts, with the upper one of a conjugate pair first."""
    values = values.astype(complex)
    return values[np.lexsort((-values.imag, -values.real))]
