"""What the kinds of noise for counts share. They are fitted by their deviance, with Pearson's
residuals (McCullagh and Nelder 1989, chapter 2).
"""

from types import ModuleType
from typing import Any

import numpy as np

from jaxpp.fitting.observation.interface import (
    Band,
    Linearized,
    ObservationNoise,
    Values,
)


class CountNoise(ObservationNoise):
    residual_name = "Pearson residual"
    counts = True

    def log_below(self, limit: Values, mean: Values, log_mean: Values, spread: Values) -> Values:
        return self.distribution(mean, spread).logcdf(np.ceil(limit) - 1)

    def new_observation(self, band: Band, spread: Values) -> np.ndarray:
        """The noise's own quantiles, widened by the mean's uncertainty."""
        side = np.sign(band.reach)
        own = self.distribution(band.mean, spread).ppf((1 + side * band.level) / 2)
        return (band.mean + side * np.hypot(own - band.mean, band.reach * band.error)).clip(0)


def surprise(data: Values, log_mean: Values) -> np.ndarray:
    """y log(y / mean), which is 0 for a count of 0."""
    return np.where(data > 0, data * (np.log(np.where(data > 0, data, 1)) - log_mean), 0)


def log_power_over_factorial(
    data: Values, log_mean: Values, xp: ModuleType, gammaln: Any
) -> Values:
    """log(mean^y / y!)"""
    return data * xp.where(data > 0, log_mean, 0) - gammaln(data + 1.0)


def pearson(cost: np.ndarray, data: Values, mean: np.ndarray, variance: np.ndarray) -> Linearized:
    deviation = np.sqrt(variance)
    return Linearized(cost=cost, residual=(data - mean) / deviation, weight=mean / deviation)
