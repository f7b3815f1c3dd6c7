"""The noise's size in each column: as weights of the residuals, and checked against them."""

from collections.abc import Sequence

import numpy as np

from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.observation.observations import Observations

_EXACT = 1e-7  # of a column's values; a smaller scatter is rounding
_UNLIKELY = 0.01
_UNEQUAL = 1.6  # a smaller ratio of two sizes does the intervals little harm
_OFF = 1.4


def by_column(values: np.ndarray, column: np.ndarray, width: int) -> np.ndarray:
    """Sums over the last axis, one for each column."""
    return values @ (column[:, None] == np.arange(width))


def _magnitudes(data: Observations, noise: ObservationNoise) -> np.ndarray:
    if not noise.is_signed:
        return np.ones(data.y.shape[2])
    squares = by_column(data.values**2, data.column, data.y.shape[2])
    return np.sqrt(np.where(squares > 0, squares, 1) / np.maximum(data.seen.sum((0, 1)), 1))


def weights(
    data: Observations, noise: ObservationNoise, residuals: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """For the residuals at `seen`, which are all or those of the first times.

    Separate sizes take their likeliest values for each candidate. The weighted sum of squares is
    then the geometric mean of the columns' sums, whose least value is the greatest likelihood.
    """
    if data.errors is not None:
        return 1 / data.errors[:, : seen.shape[1]][seen]
    column, magnitudes = np.nonzero(seen)[2], _magnitudes(data, noise)
    if seen.shape != data.seen.shape:  # a fit could pass through the few points of one column
        return 1 / magnitudes[column]
    variances = (
        by_column(residuals**2, column, len(magnitudes))[..., column] / np.bincount(column)[column]
    )
    variances += (_EXACT * magnitudes[column]) ** 2
    return np.sqrt(np.exp(np.log(variances).mean(-1, keepdims=True)) / variances)


def doubts(
    data: Observations,
    noise: ObservationNoise,
    names: Sequence[str],
    residuals: np.ndarray,
    freedom: np.ndarray,
) -> list[str]:
    """Where the weighted residuals contradict the noise model. `freedom` is by column."""
    from scipy import special

    squares, total = by_column(residuals**2, data.column, len(names)), freedom.sum()
    if noise.spread_name is None or noise.sizes == "known":
        ratio, below = np.sqrt(squares.sum() / total), special.chdtr(total, squares.sum())
        large, small = (
            ratio > _OFF and 1 - below < _UNLIKELY,
            ratio < 1 / _OFF and below < _UNLIKELY,
        )
        if noise.counts and large:
            return [
                f"The counts scatter {ratio:.3g} times as much as Poisson noise does, so the "
                "intervals are too narrow. Use noise='negative_binomial' (--noise)."
            ]
        if not noise.counts and (large or (small and ratio > 1e-3)):
            logs = ", which are those of the logarithms," * (noise.in_logs)
            return [
                f"The residuals are {ratio:.3g} times the size of the errors{logs} so the "
                f"intervals are too {'narrow' if large else 'wide'}. Check errors= and the model."
            ]
    used = np.flatnonzero(freedom > 1.5)
    variances = squares[used] / freedom[used] + 1e-300
    if noise.sizes != "shared" or noise.spread_name is None or len(used) < 2:
        return []
    if (variances < (1e3 * _EXACT * _magnitudes(data, noise)[used]) ** 2).all():
        return []
    # Bartlett's test of equal variances.
    own = freedom[used]
    statistic = own @ np.log(own @ variances / own.sum() / variances)
    statistic /= 1 + ((1 / own).sum() - 1 / own.sum()) / (3 * (len(own) - 1))
    ratio = np.sqrt(variances.max() / variances.min())
    if ratio < _UNEQUAL or special.chdtrc(len(own) - 1, statistic) > _UNLIKELY:
        return []
    loud, quiet = (names[used[i]] for i in (variances.argmax(), variances.argmin()))
    return [
        f"The residuals of {loud} are {ratio:.3g} times those of {quiet}, but the columns share "
        "one noise size, so the intervals are off. Use spread='separate' (--spread separate)."
    ]
