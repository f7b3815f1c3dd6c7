"""Whether neighbouring residuals are alike, as they are for a population that is noisy itself."""

import numpy as np

_UNLIKELY = 0.005
_SLIGHT = 0.25  # such a correlation makes the errors under 1.3 times too small
_FEWEST_PAIRS = 8


def lag_one(residuals: np.ndarray) -> float | None:
    """The largest correlation of a column, or of all together, if it is beyond chance and matters.

    `residuals` has shape (series, rows, columns), with NaN where there is none.
    """
    from scipy import special

    sums = np.zeros((residuals.shape[2], 3))  # products, squares and pairs
    for series, column in np.ndindex(residuals.shape[::2]):
        own = residuals[series, :, column]
        if len(own := own[np.isfinite(own)]) > 1:
            sums[column] += own[1:] @ own[:-1], own @ own, len(own) - 1
    if not len(sums := sums[sums[:, 1] > 0]):
        return None
    each, pairs = sums[:, 0] / sums[:, 1], sums[:, 2]
    if len(each) > 1:
        each, pairs = np.append(each, each @ pairs / pairs.sum()), np.append(pairs, pairs.sum())
    chance = special.ndtr(-each * np.sqrt(pairs + 3)) * len(each)
    clear = (chance < _UNLIKELY) & (each > _SLIGHT) & (pairs >= _FEWEST_PAIRS)
    return float(each[clear].max()) if clear.any() else None
