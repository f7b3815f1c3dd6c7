"""How a filter starts: each variable that is counted begins at its first count.

A start that was fitted as a point could sit exactly on that count, and the likelihood would then
grow without end as the counting error went to 0. So the first count sets the state, with its own
error, and the likelihood is that of the later ones. Only a variable that no count sets has a
fitted start. A count of 0, or one under a limit, sets none: the density could be any amount lower.
Nor does one after the start, since the other variables have felt this one before. Its start is
fitted, and that count is left out of the likelihood that is reported.
"""

from typing import NamedTuple

import numpy as np

from jaxpp.fitting.observation.observations import Observations
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.process.kernel import ANCHOR, SCORED
from jaxpp.modeling.members import values_for

_FOLLOWS = 0.1  # the least change in an expression, for twice the densities, that can set them
_AT_THE_START = 2.0**-40  # of the clock: counts before and after an event are nearer than that


class Beginnings(NamedTuple):
    """Each has a first axis for the series."""

    roles: np.ndarray  # like the data
    anchors: np.ndarray  # (columns, variables)
    late: np.ndarray  # like the data: first counts that only serve to fit a start
    held: np.ndarray  # the starts that are not fitted after all


def _read_by(problem: Problem, series: int, start: np.ndarray) -> np.ndarray:
    """For each column, the variables that its first count could set, by scaling them together."""
    size, reads = len(start), np.eye(len(start), dtype=bool)
    system = next(variant.system for variant in problem.variants if series in variant.series)
    if system.readout is None:
        return reads
    x = np.where(start == 0, 1, start)
    points = x * np.vstack([np.ones(size), np.full(size, 2), 1 + reads])
    t0 = problem.data.t[series, 0]
    usual, doubled, *each = values_for(system.readout, t0, points, problem.model.constants, {})
    moves = (np.array(each) != usual).T
    follows = (usual > 0) & (abs(doubled - usual) > _FOLLOWS * usual)
    follows &= ~(moves & ~system.dynamics.is_non_negative).any(1)
    return np.vstack([reads, moves & follows[:, None]])


def beginnings(problem: Problem, data: Observations) -> Beginnings:
    """`problem` still has an unknown for each start that is neither given nor tied."""
    unknowns, size = problem.unknowns, len(problem.model.species)
    starts = unknowns.entries[:, unknowns.own_count :]
    values, is_free = unknowns.values(unknowns.guess)[starts], ~unknowns.fixed[starts]
    roles = np.where(data.seen, SCORED, 0)
    anchors = np.zeros((len(starts), data.y.shape[2], size))
    late, held = np.zeros(data.y.shape, bool), np.zeros(starts.shape, bool)
    for series in range(0 if problem.at_equilibrium else len(starts)):
        system = next(variant.system for variant in problem.variants if series in variant.series)
        unset, t = is_free[series].copy(), data.t[series]
        for column, reads in enumerate(_read_by(problem, series, values[series])):
            if not (rows := np.flatnonzero(data.seen[series, :, column])).size:
                continue
            reads, first, y = (
                reads & ~data.absent[series],
                rows[0],
                problem.data.y[series, rows, column],
            )
            is_signed = column < size and not system.dynamics.is_non_negative[column]
            is_blind = data.censored[series, first, column] or (
                data.y[series, first, column] <= 0 and not is_signed
            )
            if reads.any() and unset[reads].all() and not is_blind:
                unset[reads] = False
                if t[first] - t[0] > _AT_THE_START * abs(data.t).max():
                    late[series, first, column] = True
                else:
                    roles[series, first, column], anchors[series, column] = ANCHOR, reads
                    held[series, reads.argmax()] = True
            elif t[first] == t[0] and (
                is_blind
                or column >= size
                or column in system.tied
                or np.isclose(y[0], values[series, column], 1e-9, 0)
            ):  # the start could match it exactly
                roles[series, first, column] = 0
    return Beginnings(roles, anchors, late, held)
