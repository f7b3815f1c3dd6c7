"""Invasion rates from the windows of many noisy runs, with errors that leave no doubt."""

from typing import NamedTuple

import numpy as np

_SIGMAS = 5.0
_UNMIXED = 6.0  # variance between runs, in units of what their own scatter explains
_MOST_SPLITS = 3


class Estimate(NamedTuple):
    """By population."""

    runs: np.ndarray  # those that it is made from
    rates: np.ndarray
    errors: np.ndarray
    variances: np.ndarray  # of a rare population's logarithm, per unit of time


def _residuals(
    rates: np.ndarray, luck: np.ndarray, changes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates, less what is explained by quantities of mean 0; and the doubt that this adds.

    The Brownian increments have mean 0, and in a stationary law so do the residents' changes. In a
    Lotka-Volterra model they explain everything.
    """
    controls = np.concatenate([luck, changes], -1).reshape(rates[..., 0].size, -1)
    if not controls.size or len(controls) < 20 * controls.shape[1]:
        return rates, np.zeros(rates.shape[-1])
    flat, spread = rates.reshape(len(controls), -1), controls.std(0)
    useful = spread > 1e-6 * abs(controls).max(0) + 1e-12
    scaled = controls * useful / np.where(useful, spread, 1)
    slopes = np.linalg.lstsq(scaled - scaled.mean(0), flat - flat.mean(0), rcond=1e-6)[0]
    rest, own = flat - scaled @ slopes, slice(luck.shape[-1], None)
    unexplained = rest.std(0) / np.maximum(flat.std(0), 1e-300)
    return rest.reshape(rates.shape), 2 * unexplained * abs(scaled[:, own].mean(0) @ slopes[own])


def estimates(
    rates: np.ndarray, luck: np.ndarray, changes: np.ndarray, window: float, accuracy: float
) -> list[Estimate]:
    """From arrays of shape (runs, windows, ...). Runs that stay apart get an estimate each."""

    def of(runs: np.ndarray, splits: int) -> list[Estimate]:
        rest, doubt = _residuals(rates[runs], luck[runs], changes[runs])
        quarters = rest.reshape(len(runs), 4, -1, rest.shape[-1]).mean(2)
        means, variances = quarters.mean(1), rates[runs].var(1).mean(0) * window
        bias = (
            3 * accuracy * np.minimum(variances, 3 * rates[runs].std(1).mean(0))
            + 1e-6 * abs(means).max(0)
            + 1e-9 / window
        )
        within, between = quarters.var(1, ddof=1).mean(0) / 4, means.var(0, ddof=len(runs) > 1)
        apart = between / (_UNMIXED * within + bias**2)
        if splits and apart.max() > 1:
            order = np.argsort(column := means[:, apart.argmax()])
            parts = np.split(runs[order], [np.diff(column[order]).argmax() + 1])
            return [one for part in parts for one in of(part, splits - 1)]
        error = np.sqrt(np.maximum(within, between) / len(runs)) * (1 + 2 / len(runs))
        trend = abs((quarters[:, :2] - quarters[:, 2:]).mean((0, 1))) / 2
        errors = _SIGMAS * error + np.where(trend > 3 * error, 2 * trend, 0) + doubt + bias
        return [Estimate(runs, means.mean(0), errors, variances)]

    return of(np.arange(len(rates)), _MOST_SPLITS)
