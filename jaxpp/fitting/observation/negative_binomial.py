"""Counts of individuals that are clumped: the variance is mean + mean²/k."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxpp.fitting.observation import counting
from jaxpp.fitting.observation.interface import (
    SMALLEST_MEAN,
    Linearized,
    Values,
)

LARGEST_DISPERSION = 1e7  # such counts cannot be told from Poisson's
_LOG_REACH = 11.0  # of the first grid for k, to either side of its centre
_POINTS, _NARROWINGS = 11, 8  # each grid spans two cells of the last


class NegativeBinomial(counting.CountNoise):
    name = "negative_binomial"
    spread_name = "k"

    def linearized(
        self, data: Values, mean: Values, log_mean: Values, spread: Values
    ) -> Linearized:
        mean = np.maximum(mean, SMALLEST_MEAN)
        clumping = (data + spread) * np.log1p((data - mean) / (mean + spread))
        deviance = 2 * (counting.surprise(data, log_mean) - clumping)
        return counting.pearson(deviance, data, mean, variance=mean + mean**2 / spread)

    def log_density(
        self,
        data: Values,
        mean: Values,
        log_mean: Values,
        spread: Values,
        xp: ModuleType,
        gammaln: Any,
    ) -> Values:
        return (
            counting.log_power_over_factorial(data, log_mean, xp, gammaln)
            + gammaln(data + spread)
            - gammaln(spread)
            - data * xp.log(spread + mean)
            - spread * xp.log1p(mean / spread)
        )

    def variance(self, mean: Values, spread: Values) -> Values:
        return mean + mean**2 / spread

    def by_size(self, data: Values, mean: Values, log_mean: Values, spread: Values) -> Linearized:
        """The score is exact, and the weight is that of a Gaussian with the same variance."""
        from scipy.special import digamma

        score = digamma(data + spread) - digamma(spread) - np.log1p(mean / spread)
        score = spread * (score + (mean - data) / (spread + mean))
        weight = np.maximum(mean / (mean + spread), SMALLEST_MEAN) / 2**0.5
        return Linearized((score / weight) ** 2, score / weight, weight)

    def best_dispersion(self, data: Values, mean: Values, log_mean: Values) -> np.ndarray:
        """By narrowing a grid of log k."""
        top = np.log(LARGEST_DISPERSION)
        centre = np.full(len(mean), top - _LOG_REACH)
        reach = _LOG_REACH
        for _ in range(_NARROWINGS):
            trials = np.minimum(centre + reach * np.linspace(-1, 1, _POINTS)[:, None], top)
            likelihoods = self.log_likelihood(data, mean, log_mean, np.exp(trials)[..., None])
            best = np.nan_to_num(likelihoods, nan=-np.inf).argmax(0)
            centre = trials[best, np.arange(len(mean))]
            reach /= _POINTS // 2
        return np.exp(centre)

    def distribution(self, mean: np.ndarray, spread: Values) -> Any:
        from scipy import stats

        return stats.nbinom(spread, spread / (spread + mean))
