"""Cycles that are faster than the data were sampled.

Counted once a year, a cycle of 11 months looks like one of 11 years. Such an alias can fit as well
as the true cycle, or by chance a little better, with rates that are many times too high.
"""

import numpy as np

from jaxpp.fitting.problem import Problem

# Where each gap between observations is probed: unevenly, so that no cycle can hide here too.
_PLACES = np.append(np.sort(np.arange(1, 12) * (5**0.5 - 1) / 2 % 1), 1)
_RIPPLE = 1e-3  # a smaller relative move is no turn
_STRONG = 6  # twice the logarithm of a likelihood ratio of 20


def is_aliased(problem: Problem, theta: np.ndarray) -> bool:
    """Whether an observed variable turns more than once per gap between observations."""
    data, gaps = problem.data, np.diff(problem.data.t)
    times = np.tile(data.t, (len(_PLACES), 1, 1))
    times[..., 1:] -= (1 - _PLACES[:, None, None]) * gaps
    mean, log_mean = problem.trajectories(np.tile(theta, (len(_PLACES), 1)), times)
    with np.errstate(all="ignore"):
        levels = np.where(problem.in_logs, log_mean, mean / abs(mean).max((0, 2))[:, None])
    # A pulse and the recovery from it are two turns that the user knows of.
    known = 2 * any(j.endless for one in problem.variants for j in one.system.dynamics.jumps)
    for variable in range(data.y.shape[2]):
        turns = []
        for one in np.flatnonzero(data.seen[..., variable].any(1)):
            gap = _gaps_of_turns(levels[:, one, 1:, variable].T.ravel())
            turns.append(np.bincount(gap, minlength=gaps.shape[1])[gaps[one] > 0])
        # A long break in a dense series holds many turns, and must not outweigh the rest.
        counted = np.clip(np.concatenate([[], *turns]) - known, 0, 2)
        if counted.sum() > len(counted):
            return True
    return False


def _gaps_of_turns(path: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        moves = np.diff(path)
    clear = np.flatnonzero(abs(moves) > _RIPPLE)
    return clear[1:][np.diff(moves[clear] > 0)] // len(_PLACES)


def as_good(problem: Problem, cost: float) -> float:
    """The highest cost that the data do not clearly tell from `cost`."""
    if not problem.noise.has_sigma:
        return cost + _STRONG
    return cost * float(np.exp(_STRONG / len(problem.data.values)))
