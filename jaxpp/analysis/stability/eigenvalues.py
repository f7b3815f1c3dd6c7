"""The roots of an equilibrium of a differential equation, which is stable left of the axis."""

import itertools
import operator
from dataclasses import dataclass

import numpy as np

from jaxpp.analysis.stability.interface import largest_first, of_pairs, signed_product

_SPIRAL = 1e-6  # a smaller share of imaginary part is the rounding of a double real root
_ON_THE_AXIS = 1e-3  # the real part of a Hopf pair, as a share of its frequency


@dataclass(frozen=True)
class Eigenvalues:
    """`values` has the roots along its last axis. Only the properties take further axes."""

    values: np.ndarray

    @classmethod
    def of(cls, jacobians: np.ndarray) -> "Eigenvalues":
        """The matrices must be finite."""
        return cls(np.linalg.eigvals(jacobians))

    @property
    def reported(self) -> np.ndarray:
        """As users know them, the leading ones first."""
        return largest_first(self.values)

    @property
    def abscissa(self) -> np.ndarray:
        return self.values.real.max(-1, initial=-np.inf)

    @property
    def fastest(self) -> np.ndarray:
        """The largest rate of any kind, which sets the scale of the others."""
        return abs(self.values).max(-1, initial=0)

    def spirals_in(self, slowest: float) -> np.ndarray:
        """Whether there are oscillations, and each decays by over `slowest` of its own rate."""
        damped = (self.values.real < -slowest * abs(self.values)) | (self.values.imag == 0)
        return damped.all(-1) & self.values.imag.any(-1)

    def beside(self, rates: np.ndarray) -> "Eigenvalues":
        """With further roots, such as the invasion rates of what is absent."""
        return type(self)(np.append(self.values, rates))

    def factors(self) -> dict[str, np.ndarray]:
        """For each bifurcation, the numbers of which one is 0 there."""
        return {"fold": self.values, "hopf": of_pairs(operator.add, self.values)}

    def tests(self) -> dict[str, float]:
        return {name: signed_product(factors) for name, factors in self.factors().items()}

    def hopf_frequency(self) -> float:
        """That of the pair that adds up to zero; 0 if they are real, as at a neutral saddle."""
        root, _ = min(itertools.combinations(self.values, 2), key=lambda pair: abs(sum(pair)))
        return float(abs(root.imag)) if abs(root.real) < _ON_THE_AXIS * abs(root.imag) else 0.0

    def kind(self, tolerance: float) -> str:
        """Such as "stable focus". A real part within `tolerance` of 0 decides nothing."""
        real = self.values.real
        if not real.size:  # the totals leave no freedom
            return "stable node"
        if (abs(real) <= tolerance).any():
            return "non-hyperbolic"
        return self.named(real.max() > 0, real.min() < 0)

    def named(self, repels: bool, attracts: bool) -> str:
        spirals = self.spirals(self.reported).any()
        if repels and attracts:
            return "saddle focus" if spirals else "saddle"
        return f"{'unstable' if repels else 'stable'} {'focus' if spirals else 'node'}"

    @staticmethod
    def spirals(values: np.ndarray) -> np.ndarray:
        return abs(values.imag) > _SPIRAL * abs(values)
