"""Errors in proportion to the density. The model gives the median of an observation."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxpp.fitting.observation.interface import (
    SMALLEST_SPREAD,
    Band,
    Linearized,
    ObservationNoise,
    Values,
)
from jaxpp.fitting.observation.normal import (
    gaussian_by_size,
    gaussian_log_below,
    gaussian_log_density,
)


class Lognormal(ObservationNoise):
    name = "lognormal"
    spread_name = "sigma"
    residual_name = "log residual"
    in_logs = True

    def linearized(
        self, data: Values, mean: Values, log_mean: Values, spread: Values
    ) -> Linearized:
        residual = np.log(data) - log_mean
        return Linearized(cost=residual**2, residual=residual, weight=np.ones_like(residual))

    def log_density(
        self,
        data: Values,
        mean: Values,
        log_mean: Values,
        spread: Values,
        xp: ModuleType,
        gammaln: Any,
    ) -> Values:
        return gaussian_log_density(xp.log(data) - log_mean, spread, xp) - xp.log(data)

    def variance(self, mean: Values, spread: Values) -> Values:
        return (spread * mean) ** 2

    def by_size(self, data: Values, mean: Values, log_mean: Values, spread: Values) -> Linearized:
        return gaussian_by_size(np.log(data) - log_mean, spread)

    def log_below(self, limit: Values, mean: Values, log_mean: Values, spread: Values) -> Values:
        return gaussian_log_below(np.log(limit) - log_mean, spread)

    def distribution(self, mean: np.ndarray, spread: Values) -> Any:
        from scipy import stats

        sigma = np.maximum(spread, SMALLEST_SPREAD)
        return stats.lognorm(sigma, scale=np.maximum(mean, SMALLEST_SPREAD))

    def new_observation(self, band: Band, spread: Values) -> np.ndarray:
        return band.mean * np.exp(band.reach * np.hypot(spread, band.relative_error))
