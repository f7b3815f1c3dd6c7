"""The noise models. Each compares data with a mean that is given with its logarithm."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown

NOISES = ("lognormal", "normal", "poisson", "negative_binomial")
LARGEST_DISPERSION = 1e7
_SPREADS = ("shared", "separate")


@dataclass(frozen=True)
class Noise:
    """`spread` is sigma for the normal kinds, and k in the variance mean + mean²/k of the last."""

    name: str
    sizes: str = "shared"  # by all columns; or "separate", or "known"

    @classmethod
    def named(cls, name: Any, spread: Any = "shared", errors: Any = None) -> "Noise":
        key = str(name).lower().replace("-", "_").replace(" ", "_")
        key = {
            "log_normal": "lognormal",
            "gaussian": "normal",
            "negbin": NOISES[3],
            "nbinom": NOISES[3],
        }.get(key, key)
        if key not in NOISES:
            raise unknown("noise", name, NOISES)
        if not (spread is None or (isinstance(spread, str) and spread in _SPREADS)):
            raise InputError(
                f"spread is 'shared' or 'separate', not {spread!r}. Give known sizes as errors=."
            )
        noise = cls(key, (spread or "shared") if errors is None else "known")
        if errors is not None and (noise.counts or spread == "separate"):
            instead = f"{key} noise" if noise.counts else "spread='separate'"
            raise InputError(f"errors= and {instead} both set the noise's size. Give one of them.")
        if key == "poisson" and spread == "separate":
            raise InputError("Poisson noise has no spread. Use negative_binomial, or leave it out.")
        return noise

    @property
    def has_sigma(self) -> bool:
        """Whether the cost is a sum of squares whose scale is estimated from itself."""
        return not self.counts and self.sizes != "known"

    @property
    def counts(self) -> bool:
        return self.name in NOISES[2:]

    def linearized(self, data: Any, mean: Any, log_mean: Any, spread: Any) -> tuple[Any, Any, Any]:
        """Each point's cost (square or deviance), working residual, and weight on log(mean)."""
        if self.name == "lognormal":
            residual = np.log(data) - log_mean
            return residual**2, residual, np.ones_like(residual)
        if self.name == "normal":
            return (data - mean) ** 2, data - mean, mean
        mean = np.maximum(mean, 1e-290)
        surprise = np.where(data > 0, data * (np.log(np.maximum(data, 1e-300)) - log_mean), 0)
        if self.name == "poisson":
            cost, deviation = 2 * (surprise - data + mean), np.sqrt(mean)
        else:
            cost = 2 * (surprise - (data + spread) * np.log1p((data - mean) / (mean + spread)))
            deviation = np.sqrt(mean + mean**2 / spread)
        return cost, (data - mean) / deviation, mean / deviation

    def log_density(
        self, data: Any, mean: Any, log_mean: Any, spread: Any, xp: Any, gammaln: Any
    ) -> Any:
        """Of the data themselves, so that AIC can compare the normal with the lognormal."""
        if not self.counts:
            residual, jacobian = (
                (np.log(data) - log_mean, np.log(data))
                if self.name == "lognormal"
                else (data - mean, 0)
            )
            return (
                -0.5 * (residual / spread) ** 2
                - xp.log(spread)
                - 0.5 * np.log(2 * np.pi)
                - jacobian
            )
        shared = data * xp.where(data > 0, log_mean, 0) - gammaln(data + 1.0)
        if self.name == "poisson":
            return shared - mean
        return (
            shared
            + gammaln(data + spread)
            - gammaln(spread)
            - data * xp.log(spread + mean)
            - spread * xp.log1p(mean / spread)
        )

    def log_likelihood(
        self, data: np.ndarray, mean: np.ndarray, log_mean: np.ndarray, spread: Any
    ) -> Any:
        from scipy.special import gammaln

        return self.log_density(data, mean, log_mean, spread, np, gammaln).sum(-1)

    def best_dispersion(
        self, data: np.ndarray, mean: np.ndarray, log_mean: np.ndarray
    ) -> np.ndarray:
        """The most likely k for each row, by narrowing a grid."""
        centre, reach = np.full(len(mean), np.log(LARGEST_DISPERSION) - 11), 11.0
        for _ in range(8):
            trials = np.minimum(
                centre + reach * np.linspace(-1, 1, 11)[:, None], np.log(LARGEST_DISPERSION)
            )
            best = np.nan_to_num(
                self.log_likelihood(data, mean, log_mean, np.exp(trials)[..., None]), nan=-np.inf
            ).argmax(0)
            centre, reach = trials[best, np.arange(len(mean))], reach / 5
        return np.exp(centre)

    def distribution(self, mean: np.ndarray, spread: Any) -> Any:
        """The SciPy distribution of an observation."""
        from scipy import stats

        if self.counts:
            return (
                stats.poisson(mean)
                if self.name == "poisson"
                else stats.nbinom(spread, spread / (spread + mean))
            )
        spread = np.maximum(spread, 1e-300)
        return (
            stats.norm(mean, spread)
            if self.name == "normal"
            else stats.lognorm(spread, scale=np.maximum(mean, 1e-300))
        )
