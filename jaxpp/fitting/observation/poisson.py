"""Counts of individuals that are found independently of each other: the variance is the mean."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxpp.fitting.observation import counting
from jaxpp.fitting.observation.interface import (
    SMALLEST_MEAN,
    Linearized,
    Values,
)


class Poisson(counting.CountNoise):
    name = "poisson"
    spread_name = None

    def linearized(
        self, data: Values, mean: Values, log_mean: Values, spread: Values
    ) -> Linearized:
        mean = np.maximum(mean, SMALLEST_MEAN)
        deviance = 2 * (counting.surprise(data, log_mean) - data + mean)
        return counting.pearson(deviance, data, mean, variance=mean)

    def log_density(
        self,
        data: Values,
        mean: Values,
        log_mean: Values,
        spread: Values,
        xp: ModuleType,
        gammaln: Any,
    ) -> Values:
        return counting.log_power_over_factorial(data, log_mean, xp, gammaln) - mean

    def variance(self, mean: Values, spread: Values) -> Values:
        return mean

    def by_size(self, data: Values, mean: Values, log_mean: Values, spread: Values) -> Linearized:
        return Linearized(*np.zeros((3, *np.shape(mean))))

    def distribution(self, mean: np.ndarray, spread: Values) -> Any:
        from scipy import stats

        return stats.poisson(mean)
