"""The roots of a periodic orbit, which is stable inside the unit circle.

They are kept as logarithms, since they can span 150 decades.
"""

import itertools
import operator
from dataclasses import dataclass

import numpy as np

from jaxpp.analysis.stability.interface import of_pairs, signed_product

_LARGEST_LOG = 300  # so that the product of two multipliers is a float
_REAL = 1e-14  # the sine of a smaller angle is rounding
_SEPARATED = 1e-11  # a block below the diagonal that is smaller than this is 0
_DOUBLE = 1e-4  # two multipliers so near 1 or -1 are that, twice
_SWEEPS = 4
_TAME = 1e3  # products with smaller entries keep ten digits of a multiplier near 1


@dataclass(frozen=True)
class Multipliers:
    logs: np.ndarray

    @classmethod
    def of(cls, factors: np.ndarray) -> "Multipliers":
        """Of the product of some matrices, such as the Jacobians of an orbit's legs."""
        return cls(log_eigenvalues(factors))

    @classmethod
    def near_the_circle(cls, factors: np.ndarray) -> "Multipliers":
        """Quicker, where it does not matter how small the tiny ones are."""
        product = factors
        while len(product) % 2 == 0 and abs(product).max(initial=0) < _TAME:
            product = product[1::2] @ product[::2]
        if len(product) > 1 or not abs(product).max(initial=0) < _TAME:
            return cls.of(factors).bounded()
        with np.errstate(divide="ignore"):
            return cls(np.log(np.linalg.eigvals(product[0]).astype(complex))).bounded()

    @property
    def values(self) -> np.ndarray:
        """With the real ones exactly real."""
        logs = self.logs
        with np.errstate(over="ignore", invalid="ignore"):
            real = abs(np.sin(logs.imag)) < _REAL
            return np.where(real, np.exp(logs.real) * np.sign(np.cos(logs.imag)), np.exp(logs))

    @property
    def abscissa(self) -> np.ndarray:
        """For one period."""
        return self.logs.real.max(initial=-np.inf)

    def bounded(self) -> "Multipliers":
        """With none so large or small that arithmetic on them would overflow."""
        return Multipliers(self.logs.real.clip(-_LARGEST_LOG, _LARGEST_LOG) + 1j * self.logs.imag)

    def factors(self) -> dict[str, np.ndarray]:
        """For each bifurcation, the numbers of which one is 0 there."""
        mu = self.bounded().values
        products = of_pairs(operator.mul, mu)
        return {
            "cycle_fold": (mu - 1) / (1 + abs(mu)),
            "period_doubling": (mu + 1) / (1 + abs(mu)),
            "torus": (products - 1) / (1 + abs(products)),
        }

    def tests(self) -> dict[str, float]:
        return {name: signed_product(factors) for name, factors in self.factors().items()}

    def has_a_pair_on_the_circle(self) -> bool:
        """Two real ones whose product is 1 are no torus."""
        mu = self.values
        return bool(((abs(abs(mu) - 1) < 1e-4) & (abs(mu.imag) > 1e-4)).any())


def kind_of_pair(values: np.ndarray) -> str:
    """Where two multipliers have a product of 1. Three like patches make a real one double."""
    for kind, root in (("cycle_branching", 1), ("period_doubling", -1)):
        if (abs(values - root) < _DOUBLE).sum() > 1:
            return kind
    return "torus"


def log_eigenvalues(factors: np.ndarray) -> np.ndarray:
    """Complex logarithms of the eigenvalues of factors[-1] @ ... @ factors[0].

    Multiplying out would drown the small ones. Orthogonal iteration through the factors separates
    eigenvalues of different size, and only those of like size are multiplied out together.
    """
    size = factors.shape[-1]
    if size <= 2:
        return _of_like_size(factors)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    for _ in range(_SWEEPS):
        start, triangles = basis, []
        for factor in factors:
            basis, triangle = np.linalg.qr(factor @ basis)
            triangles.append(triangle)
    chain = np.array([*triangles, start.T @ basis])
    cuts = [0, *(i for i in range(1, size) if abs(chain[-1, i:, :i]).max() < _SEPARATED), size]
    return np.concatenate([_of_like_size(chain[:, a:b, a:b]) for a, b in itertools.pairwise(cuts)])


def _of_like_size(factors: np.ndarray) -> np.ndarray:
    """The smallest eigenvalue comes from the determinants, so a pair is exact at any ratio."""
    if not factors.shape[-1]:
        return np.zeros(0, complex)
    product, log_scale = np.eye(factors.shape[-1]), 0.0
    for factor in factors:
        product = factor @ product
        largest = abs(product).max() or 1.0
        product, log_scale = product / largest, log_scale + np.log(largest)
    values = np.linalg.eigvals(product).astype(complex)
    values = values[np.argsort(-abs(values), kind="stable")]
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(values) + log_scale
        if values[-1].imag == 0:
            signs, sizes = np.linalg.slogdet(factors)
            negative = (signs.prod() * np.cos(logs[:-1].imag.sum())) < 0
            logs[-1] = sizes.sum() - logs[:-1].real.sum() + 1j * np.pi * negative
    return logs
