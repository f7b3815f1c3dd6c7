"""The search for the best optimum of a `Sized` likelihood."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxpp.fitting.search.marquardt import Optima, descended
from jaxpp.fitting.search.multistart import unsolved
from jaxpp.fitting.sized.interface import Sized
from jaxpp.fitting.uncertainty import intervals

ROUGH_RTOL = 1e-6
_RIVAL = 12.0  # a start whose cost is further above the best, after a short descent, is given up
_SAME = 0.05  # costs that differ by less belong to one optimum
_CONVINCING = 4  # starts at the best optimum
_RISE = 3.84  # of a 95% interval


class Outcome(NamedTuple):
    best: Optima
    starts: int
    starts_at_best: int
    others: np.ndarray


def searched(objective: Sized, rounds: Iterable[np.ndarray], steps: int) -> Outcome:
    """Each round has starts. The later ones are asked for only while few have agreed."""
    rough, found, agreeing = objective.at(ROUGH_RTOL, steps), list[Optima](), 0
    for starts in rounds:
        short = descended(rough, starts, 14, 1e-4).best(len(starts))
        going = (short.cost < short.cost[0] + _RIVAL) | (np.arange(len(starts)) < 3)
        short.theta[going], short.cost[going], _ = descended(rough, short.theta[going], 60, 3e-6)
        found.append(short)
        every = Optima(*map(np.concatenate, zip(*found)))
        every = every.best(int(np.isfinite(every.cost).sum()))
        agreeing = int((every.cost < every.cost[:1] + _SAME).sum())
        # The first round's starts are near each other, so a few that agree prove little.
        if agreeing >= max(_CONVINCING, len(starts) / 2 * (len(found) == 1)):
            break
    if not agreeing:
        raise unsolved(objective.problem)
    best = descended(objective, every.theta[:1], 200, 1e-9)
    if np.isinf(best.cost[0]):
        raise unsolved(objective.problem)
    # A size that has run to 0 has no slope left, though the optimum may lie further in.
    jacobian = objective.linearize(best.theta).jacobian[0]
    waking = intervals.waking(objective, best.theta[0], jacobian, _RISE)
    if waking.any():
        woken = descended(objective, best.theta + np.diag(waking)[waking != 0], 200, 1e-9).best(1)
        best = woken if woken.cost[0] < best.cost[0] - 1e-6 else best
    return Outcome(best, sum(len(part.cost) for part in found), agreeing, every.theta)
