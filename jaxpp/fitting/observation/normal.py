"""Errors of one size, whatever the density."""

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


def gaussian_log_density(residual: Values, sigma: Values, xp: ModuleType) -> Values:
    return -0.5 * (residual / sigma) ** 2 - xp.log(sigma) - 0.5 * np.log(2 * np.pi)


class Normal(ObservationNoise):
    name = "normal"
    spread_name = "sigma"
    residual_name = "residual"
    is_signed = True

    def linearized(
        self, data: Values, mean: Values, log_mean: Values, spread: Values
    ) -> Linearized:
        return Linearized(cost=(data - mean) ** 2, residual=data - mean, weight=mean)

    def plain_weight(self, weight: np.ndarray, mean: np.ndarray) -> float:
        return 1

    def log_density(
        self,
        data: Values,
        mean: Values,
        log_mean: Values,
        spread: Values,
        xp: ModuleType,
        gammaln: Any,
    ) -> Values:
        return gaussian_log_density(data - mean, spread, xp)

    def distribution(self, mean: np.ndarray, spread: Values) -> Any:
        from scipy import stats

        return stats.norm(mean, np.maximum(spread, SMALLEST_SPREAD))

    def new_observation(self, band: Band, spread: Values) -> np.ndarray:
        return band.mean + band.reach * np.hypot(spread, band.error)
