"""The roots of a fixed point of a map, which is stable inside the unit circle.

They are kept as the logarithms of the multipliers, which are rates per step like any eigenvalues.
"""

from dataclasses import dataclass

import numpy as np

from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.analysis.stability.multipliers import Multipliers

LEAST_LOG = -745.0  # of a float


@dataclass(frozen=True)
class StepMultipliers(Eigenvalues):
    @classmethod
    def of(cls, jacobians: np.ndarray) -> "StepMultipliers":
        """From the Jacobians of the change in one step."""
        with np.errstate(divide="ignore"):
            logs = np.log(1 + np.linalg.eigvals(jacobians).astype(complex))
        return cls(np.maximum(logs.real, LEAST_LOG - 1) + 1j * logs.imag)

    @property
    def reported(self) -> np.ndarray:
        return Multipliers(super().reported).values

    @property
    def fastest(self) -> np.ndarray:
        return abs(np.expm1(self.values)).max(-1, initial=0)

    def factors(self) -> dict[str, np.ndarray]:
        factors = Multipliers(self.values).factors()
        return {"fold": factors.pop("cycle_fold"), **factors}

    def critical(self, kind: str) -> complex | None:
        """The multiplier at a doubling or a torus; None for two real ones whose product is 1."""
        if kind == "period_doubling":
            return -1.0
        upper = (mu := self.reported)[self.spirals(mu) & (mu.imag > 0)]
        nearest = min(upper, key=lambda one: abs(abs(one) - 1), default=0)
        return complex(nearest) if abs(abs(nearest) - 1) < 1e-4 else None
