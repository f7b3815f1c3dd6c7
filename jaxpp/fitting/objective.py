"""What the search and the intervals need of a fit, whatever its likelihood is made of."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxpp.fitting.unknowns import Unknowns


class Linear(NamedTuple):
    """The cost near each candidate: it falls by about |r|² - |r - J step|²."""

    cost: np.ndarray  # (candidates,), infinite where the solve failed
    residuals: np.ndarray  # (candidates, observations)
    jacobian: np.ndarray  # (candidates, observations, unknowns)


class Objective(Protocol):
    """A sum of squares or a deviance (`Problem`), or minus twice a log-likelihood (`Sized`)."""

    @property
    def unknowns(self) -> Unknowns:
        """What a candidate, one row of `theta`, holds."""

    @property
    def yardstick(self) -> float | None:
        """What a change in the cost is small beside; None if that is the cost itself."""

    @property
    def is_rough(self) -> bool:
        """Whether the cost can jump, as when an event passes a count."""

    def linearize(self, theta: np.ndarray, data: np.ndarray | None = None) -> Linear:
        """`data` gives each candidate observations of its own."""

    def costs(self, theta: np.ndarray) -> np.ndarray:
        """Those of `linearize`, without the work for a Jacobian."""

    def rise(self, critical: np.ndarray, variance: float) -> np.ndarray:
        """Of the cost at the end of an interval that reaches `critical` standard errors."""

    def loosened(self) -> "Objective":
        """At a tolerance that is quicker, and enough for intervals."""
