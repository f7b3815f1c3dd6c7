"""What a kind of observation noise must say. Each compares data with a mean and its logarithm."""

import abc
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np

Values = Any  # arrays of NumPy or of JAX


class Linearized(NamedTuple):
    """One entry for each observation."""

    cost: np.ndarray  # a square, or a deviance
    residual: np.ndarray
    weight: np.ndarray  # of a change in the mean's logarithm, on the residual


class Band(NamedTuple):
    """The uncertainty of a mean, for the band of a new observation."""

    mean: np.ndarray
    error: np.ndarray
    relative_error: np.ndarray
    reach: np.ndarray  # in standard errors, with a first axis for below and above
    level: float


@dataclass(frozen=True)
class ObservationNoise(abc.ABC):
    """`spread` is the kind's own measure of its size, such as sigma."""

    sizes: str = "shared"  # by all columns; or "separate", or "known"

    name: ClassVar[str]
    spread_name: ClassVar[str | None]  # None if the mean alone decides the size
    residual_name: ClassVar[str]
    counts: ClassVar[bool] = False  # whether it is for whole numbers
    in_logs: ClassVar[bool] = False  # whether it compares logarithms, so that a 0 cannot be taken
    is_signed: ClassVar[bool] = (
        False  # whether it can give negative values, and has the data's unit
    )

    @property
    def has_sigma(self) -> bool:
        """Whether the cost is a sum of squares whose scale is estimated from itself."""
        return not self.counts and self.sizes != "known"

    @property
    def has_dispersion(self) -> bool:
        """Whether the spread is a parameter of the cost itself, found in turns with the fit."""
        return self.counts and self.spread_name is not None

    @abc.abstractmethod
    def linearized(
        self, data: Values, mean: Values, log_mean: Values, spread: Values
    ) -> Linearized:
        """For Gauss-Newton steps."""

    def plain_weight(self, weight: np.ndarray, mean: np.ndarray) -> np.ndarray | float:
        """Of a change in the mean itself, for a variable that has no logarithm."""
        return weight / np.maximum(mean, SMALLEST_MEAN)

    @abc.abstractmethod
    def log_density(
        self,
        data: Values,
        mean: Values,
        log_mean: Values,
        spread: Values,
        xp: ModuleType,
        gammaln: Any,
    ) -> Values:
        """Of the data themselves, so that AIC can compare the kinds. `xp` is NumPy or jax.numpy."""

    def log_likelihood(
        self, data: Values, mean: Values, log_mean: Values, spread: Values
    ) -> Values:
        from scipy.special import gammaln

        return self.log_density(data, mean, log_mean, spread, np, gammaln).sum(-1)

    def best_dispersion(self, data: Values, mean: Values, log_mean: Values) -> np.ndarray:
        """The likeliest spread for each row of `mean`, for a kind that `has_dispersion`."""
        raise TypeError(f"{self.name} noise has no dispersion")

    @abc.abstractmethod
    def variance(self, mean: Values, spread: Values) -> Values:
        """Of an observation, to first order in the spread."""

    @abc.abstractmethod
    def by_size(self, data: Values, mean: Values, log_mean: Values, spread: Values) -> Linearized:
        """As `linearized`, for the spread's logarithm: residual times weight is the score."""

    @abc.abstractmethod
    def log_below(self, limit: Values, mean: Values, log_mean: Values, spread: Values) -> Values:
        """The logarithm of the chance that an observation is under `limit`."""

    @abc.abstractmethod
    def distribution(self, mean: np.ndarray, spread: Values) -> Any:
        """The SciPy distribution of an observation."""

    @abc.abstractmethod
    def new_observation(self, band: Band, spread: Values) -> np.ndarray:
        """The band's two edges, widened by the noise."""


SMALLEST_MEAN = 1e-290  # so that dividing by a mean cannot overflow
SMALLEST_SPREAD = 1e-300  # SciPy's distributions need a positive one
