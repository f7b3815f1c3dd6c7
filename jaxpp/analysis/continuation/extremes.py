"""The lowest and highest densities on the cycles of a branch, which its diagram draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpp.analysis.cycles.shooting import Orbit, Shooter
from jaxpp.analysis.exponents.windows import run_windows
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.crossings import Marks, find_crossings

_RTOL = 1e-8
_OVERLAP = 1.25  # legs, since a turn right at the start of a run is not seen
_TURNS = 2  # of each variable, in one leg
_MOST_STEPS = 20_000


def extremes_of(
    shooter: Shooter, orbits: Sequence[Orbit], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each has shape (orbits, variables). A spike between two nodes counts with its true height.

    Every leg is run again, and its turning points are located. Only states on the orbit count.
    """
    dynamics, counts = shooter.dynamics, [len(orbit.nodes) for orbit in orbits]
    nodes = np.concatenate([orbit.nodes for orbit in orbits])
    length = np.repeat([orbit.period / len(orbit.nodes) for orbit in orbits], counts)
    start = length * np.concatenate(list(map(np.arange, counts)))
    members = shooter.members(nodes, np.repeat(values, counts, 0))
    plan, found = replace(shooter.plan, rtol=_RTOL, max_steps=_MOST_STEPS), [nodes[:, None]]
    times, is_present = (start, start, start + _OVERLAP * length), np.isfinite(nodes)
    for sign in (1.0, -1.0):
        marks = Marks(slope=sign * is_present)
        found.append(
            find_crossings(dynamics, plan, members, marks, times, _TURNS * dynamics.size).position
        )
    if dynamics.jumps:  # at a jump nothing need turn
        run = run_windows(dynamics, plan, members, start, start, length)
        found += [run.low.min(1, keepdims=True), run.high.max(1, keepdims=True)]
    y = to_state(dynamics, np.where(is_present[:, None], np.concatenate(found, 1), -np.inf))
    firsts = np.cumsum([0, *counts[:-1]])
    low, high = (pick.reduceat(pick.reduce(y, 1), firsts) for pick in (np.fmin, np.fmax))
    return low, high
