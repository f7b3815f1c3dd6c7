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


def gaussian_by_size(residual: Values, sigma: Values) -> Linearized:
    squares = (residual / sigma) ** 2
    return Linearized(squares, (squares - 1) / 2**0.5, np.full_like(squares, 2**0.5))


def gaussian_log_below(gap: Values, sigma: Values) -> Values:
    from scipy.special import log_ndtr

    return log_ndtr(gap / sigma)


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

    def variance(self, mean: Values, spread: Values) -> Values:
        return spread**2 + 0 * mean

    def by_size(self, data: Values, mean: Values, log_mean: Values, spread: Values) -> Linearized:
        return gaussian_by_size(data - mean, spread)

    def log_below(self, limit: Values, mean: Values, log_mean: Values, spread: Values) -> Values:
        return gaussian_log_below(limit - mean, spread)

    def distribution(self, mean: np.ndarray, spread: Values) -> Any:
        from scipy import stats

        return stats.norm(mean, np.maximum(spread, SMALLEST_SPREAD))

    def new_observation(self, band: Band, spread: Values) -> np.ndarray:
        return band.mean + band.reach * np.hypot(spread, band.error)
