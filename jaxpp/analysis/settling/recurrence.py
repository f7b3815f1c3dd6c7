"""After how many returns to a section a sequence repeats."""

import numpy as np


def gaps(points: np.ndarray, longest: int) -> np.ndarray:
    """The largest distance between returns that are 1, 2, ... `longest` apart.

    `points` has shape (members, returns, variables), padded with NaN. The result has shape
    (members, longest), and is infinite where the returns do not cover two such periods.
    """
    count = np.isfinite(points[..., 0]).sum(1)
    result = np.full((len(points), longest), np.inf)
    for lag in range(1, min(longest, points.shape[1] - 1) + 1):
        apart = np.fmax.reduce(abs(points[:, lag:] - points[:, :-lag]).reshape(len(points), -1), 1)
        result[:, lag - 1] = np.where(count > 2 * lag, apart, np.inf)
    return result


def least_period(distances: np.ndarray, tolerance: np.ndarray, contrast: float) -> np.ndarray:
    """The number of returns per period from `gaps`, or -1 if there is no clear one.

    An alternation that is slowly dying away also nearly repeats after two returns, so the gap at
    the period must be far smaller than at each of its divisors.
    """
    close = distances <= np.reshape(tolerance, (-1, 1))
    period = np.where(close.any(1), close.argmax(1) + 1, -1)
    gap = distances[np.arange(len(period)), np.maximum(period - 1, 0)]
    with np.errstate(invalid="ignore"):
        return np.where(gap <= contrast * at_divisors(distances, period), period, -1)


def at_divisors(distances: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The least gap at a divisor of each period; infinite if it has none."""
    lags = np.arange(1, distances.shape[1] + 1)
    divisor = (period[:, None] % lags == 0) & (lags < period[:, None])
    return np.where(divisor, distances, np.inf).min(1)


def drifts(points: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the returns of one phase move in the earlier and in the later half of a record."""
    last, period = np.isfinite(points[..., 0]).sum(1) - 1, np.maximum(period, 1)
    stride = last.clip(0) // (2 * period) * period
    a, b, c = (points[np.arange(len(points)), last - k * stride] for k in (2, 1, 0))
    return abs(b - a).max(1), abs(c - b).max(1)
