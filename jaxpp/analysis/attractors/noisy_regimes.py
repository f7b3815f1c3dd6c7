"""Who survives along one noisy path, which is made longer until every fate is clear."""

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.exponents.windows import WINDOWS, Windows, run_windows
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.simulation import noisy_fates
from jaxpp.simulation.fates import Fate, peak_logs

_FIRST_LENGTH = 500  # typical times
_LONGER = 4
_DEEP = 8.0  # e-folds; a random walk may wander so far and return, so a longer run must agree


class Survival(Solved):
    fate: np.ndarray
    rate: np.ndarray


def fates_in(
    dynamics: Dynamics, start: np.ndarray, run: Windows, length: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Fates and growth rates. Every late window must return to its level, as runs may be many."""

    def logs(seen: np.ndarray) -> np.ndarray:
        is_gone = np.isneginf(start)[:, None] | (dynamics.is_log & (seen < GONE / 2))
        return peak_logs(dynamics, np.where(is_gone, -np.inf, seen).swapaxes(0, 1))

    ends, peaks = logs(run.position[:, 1:]), logs(run.high)
    span = np.reshape(length, (-1, 1))
    fate = noisy_fates.judge(dynamics, ends, peaks, span, misses=0)[0]
    fate[:, ~dynamics.is_non_negative] = Fate.PERSISTING
    fate[(run.status != Status.OK)[:, None] | dynamics.mask(dynamics.traits)] = Fate.UNDETERMINED
    change = run.position[:, -1] - run.position[:, WINDOWS // 4]
    change[run.position[:, -1] < GONE / 2] = -np.inf
    return fate, np.where(dynamics.is_log, change / (0.75 * span), np.nan)


def survival(dynamics: Dynamics, effort: int, members: Members, plan: Plan) -> Survival:
    length = _FIRST_LENGTH / typical_rate(dynamics, plan, members)
    if dynamics.depends_on_time:
        length = np.fmax(length, 4 * forcing.last_change(dynamics, plan, members))
        unit = WINDOWS * forcing.periods(dynamics, plan, members)
        length = np.where(np.isnan(unit), length, np.ceil(length / unit) * unit)
    shape, rows = members.position.shape, np.arange(members.size)
    found = Survival(np.zeros(len(rows), np.int8), np.zeros(shape, np.int8), np.zeros(shape))
    found.stiff, held = np.zeros(len(rows), bool), np.zeros(shape, bool)
    while rows.size:
        run = run_windows(dynamics, plan, members.pick(rows), 0.0, 0.0, length[rows])
        fate, rate = fates_in(dynamics, members.position[rows], run, length[rows])
        late, holds = WINDOWS // 4, fate == Fate.PERSISTING
        deep = dynamics.is_log & (run.high[:, late:].max(1) - run.low[:, late:].min(1) > _DEEP)
        fate[holds & deep & ~held[rows]] = Fate.UNDETERMINED
        held[rows] = holds
        found.put(rows, Survival(run.status, fate, rate, stiff=run.stiff))
        unclear = ((fate == Fate.UNDETERMINED) & ~dynamics.mask(dynamics.traits)).any(1)
        rows, length = (
            rows[unclear & (run.status == Status.OK) & (run.steps < effort)],
            length * _LONGER,
        )
    return found
