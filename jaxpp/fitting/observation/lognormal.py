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
from jaxpp.fitting.observation.normal import gaussian_log_density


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
        return gaussian_log_density(np.log(data) - log_mean, spread, xp) - np.log(data)

    def distribution(self, mean: np.ndarray, spread: Values) -> Any:
        from scipy import stats

        sigma = np.maximum(spread, SMALLEST_SPREAD)
        return stats.lognorm(sigma, scale=np.maximum(mean, SMALLEST_SPREAD))

    def new_observation(self, band: Band, spread: Values) -> np.ndarray:
        return band.mean * np.exp(band.reach * np.hypot(spread, band.relative_error))
