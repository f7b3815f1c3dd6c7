"""A likelihood as an `Objective`: its cost is minus twice the logarithm.

Least squares can leave the noise's size until afterwards. That fails where the columns have
several kinds of noise, where counts are censored, and with process noise. Levenberg-Marquardt
then takes Fisher's scoring steps, from residuals whose Jacobian squares to the information.
"""

import abc
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxpp.fitting.objective import Linear
from jaxpp.fitting.observation.columns import Counting
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.unknowns import Unknowns

_VALUES_AT_ONCE = 2**22


class Terms(NamedTuple):
    """Each has a first axis for the candidates, and the first two a second for the observations."""

    log_density: np.ndarray  # 0 for one that is not scored
    standardised: np.ndarray  # the residual, in units of its own deviation
    score: np.ndarray  # the gradient of the log-likelihood
    residuals: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True)
class Sized(abc.ABC):
    """`problem` solves the model. Its data stand in for those of `counting`, to guide a search."""

    problem: Problem
    counting: Counting

    @abc.abstractmethod
    def terms(self, theta: np.ndarray, data: np.ndarray | None = None) -> Terms:
        """`data` gives each candidate observations of its own."""

    @abc.abstractmethod
    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        """Those of `terms`, without the work for derivatives."""

    @cached_property
    def scored(self) -> np.ndarray:
        """A mask of the observations that the likelihood is of."""
        return np.ones(len(self.counting.data.values), bool)

    @cached_property
    def spent(self) -> np.ndarray:
        """A mask of those that each serve only to fit a start. Neither counts in a ranking."""
        return np.zeros(len(self.scored), bool)

    @cached_property
    def unknowns(self) -> Unknowns:
        counting = self.counting
        return self.problem.unknowns.with_sizes(counting.labels, counting.guess(), counting.most)

    @property
    def width(self) -> int:
        """How many unknowns come before the sizes."""
        return len(self.problem.unknowns.guess)

    @property
    def yardstick(self) -> float:
        return float(self.scored.sum())

    @property
    def is_rough(self) -> bool:
        return self.problem.is_rough

    def rise(self, critical: np.ndarray, variance: float) -> np.ndarray:
        """For Gaussian errors of one size, this is the F test's."""
        return self.yardstick * np.log1p(critical**2 * variance / self.yardstick)

    def loosened(self) -> Self:
        return self._loosened

    @cached_property
    def _loosened(self) -> Self:
        return replace(self, problem=self.problem.loosened())

    def at(self, rtol: float, max_steps: int) -> Self:
        return replace(self, problem=self.problem.at(rtol, max_steps))

    def _cuts(self, count: int, each: int) -> list[slice]:
        most = max(_VALUES_AT_ONCE // (self.counting.data.y.size * each), 1)
        return [slice(i, i + most) for i in range(0, count, most)]

    def costs(self, theta: np.ndarray) -> np.ndarray:
        parts = [self.log_densities(theta[cut]).sum(1) for cut in self._cuts(len(theta), 1)]
        cost = -2 * np.concatenate([[], *parts])
        return np.where(abs(cost) < 1e200, cost, np.inf)

    def linearize(self, theta: np.ndarray, data: np.ndarray | None = None) -> Linear:
        parts = [
            self._linear(self.terms(theta[cut], None if data is None else data[cut]))
            for cut in self._cuts(*theta.shape)
        ]
        return Linear(*map(np.concatenate, zip(*parts)))

    def _linear(self, terms: Terms) -> Linear:
        """One more row makes the gradient exact, and adds little to the information."""
        root = np.full((len(terms.score), 1), np.sqrt(self.yardstick))
        with np.errstate(all="ignore"):
            rest = terms.score - (terms.residuals[:, None] @ terms.jacobian)[:, 0]
            jacobian = np.concatenate([terms.jacobian, (rest / root)[:, None]], 1)
            cost = -2 * terms.log_density.sum(1)
            usable = (abs(jacobian).max((1, 2)) < 1e100) & (abs(cost) < 1e200)
        return Linear(np.where(usable, cost, np.inf), np.hstack([terms.residuals, root]), jacobian)
