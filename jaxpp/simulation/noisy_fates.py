"""Fates along a noisy path: a fall that no random walk would make, or a level that holds."""

import numpy as np

from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.simulation.fates import Fate

WINDOWS = 32  # of a simulation
_SURE = 5.0  # standard errors
_RISING = 3.0
_LEAST_FALL = 3.0  # e-folds
_SAME = 1e-4
_VANISHED = 25  # e-folds below its highest; so low, a plain density is below the solver's tolerance


def trend(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole change and its standard error, from logarithms at equal spaces along axis 0."""
    steps = np.diff(logs, axis=0)
    return steps.sum(0), steps.std(0, ddof=1) * np.sqrt(len(steps))


def judge(
    dynamics: Dynamics,
    ends: np.ndarray,
    peaks: np.ndarray,
    span: np.ndarray | float,
    misses: int = 2,
) -> tuple[np.ndarray, np.ndarray]:
    """Fates and late growth rates, from log densities at the windows' ends and in them.

    Both have shape (windows, members, variables); the first quarter is left for the run to settle.
    A variable holds its level if all but `misses` of the windows come back to the median, as they
    do for fewer than 1 in 100 random walks.
    """
    late, half = len(ends) // 4, len(ends) // 2
    with np.errstate(invalid="ignore", divide="ignore"):
        peaks = np.fmax(peaks, ends)
        plain = ~dynamics.having(Role.SPECIES, Role.GROUPED)[: ends.shape[-1]]
        highest = np.fmax.reduce(peaks)
        vanished = (peaks[half:] < highest - _VANISHED).all(0) & plain
        gone = np.isneginf(peaks[late:]).all(0) | (
            np.isneginf(ends[-1]) & dynamics.is_species[: len(plain)]
        )
        rate = (ends[-1] - ends[half - 1]) / (span / 2)
        # A stage that is empty between its seasons has not left.
        ends = np.where(np.isneginf(ends), peaks, ends)[late - 1 :]
        change, error = trend(ends)
        middle = ends[len(ends) // 2]
        falling = (change < -np.maximum(_SURE * error, _LEAST_FALL)) & (
            np.maximum(middle - ends[0], ends[-1] - middle) < change / 5
        )
        settled = ~((change > _RISING * error) & (change > 1)).any(1, keepdims=True)
        median = np.sort(ends, axis=0)[len(ends) // 2]
        returns = peaks[late:] >= median - _SAME
        holding = ((~returns).sum(0) <= misses) & returns[-2:].any(0) & ~falling
        holding &= (abs(change) < _RISING * error) | (abs(change) < _SAME)
    fate = np.full(change.shape, Fate.UNDETERMINED, np.int8)
    fate[holding] = Fate.PERSISTING
    fate[(falling & settled) | vanished | gone] = Fate.DYING
    fate[np.isneginf(highest)] = Fate.ABSENT
    fate[np.isnan(ends[-1]) | (span == 0) & (fate != Fate.ABSENT)] = Fate.UNDETERMINED
    return fate, rate
