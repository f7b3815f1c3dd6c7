"""Slow-fast cycles, whose period is thousands of times the model's usual time scale.

Where such a cycle drifts slowly through a Hopf point, rounding decides when it leaves the unstable
branch (Baer, Erneux and Rinzel 1989). Its returns then scatter a little at any tolerance, and
Newton's method cannot close it.
"""

from dataclasses import replace

import numpy as np

from jaxpp.analysis.cycles.cycle import Cycle, cycle_from
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.exponents.windows import WINDOWS, run_windows
from jaxpp.analysis.settling.ends import Ends
from jaxpp.analysis.settling.thresholds import RETURNS, SLOW_PERIOD, SLOW_SCATTER
from jaxpp.engine.coordinates.positions import to_logs, to_state
from jaxpp.engine.crossings import Marks, find_crossings
from jaxpp.engine.ensemble import Members

_LONGEST = 1e9  # typical times
_TURNS = 7
_STEPS = 150_000
_PIECES = 64


def relaxation_cycle(shooter: Shooter, start: Members, end: Ends) -> Cycle | None:
    """The slow cycle of an autonomous model that `settle` saw a part of, if there is one."""
    dynamics, here = shooter.dynamics, np.isfinite(start.position[0])
    rate = typical_rate(dynamics, shooter.plan, start)[0]
    if not len(leads := np.eye(dynamics.size)[here & (end.high > end.low)]):
        return None
    marks = Marks(height=leads, level=np.nan_to_num(end.low + end.high) / 2)
    plan = replace(shooter.plan, rtol=1e-8, max_steps=_STEPS)
    each = start.pick(np.zeros(len(leads), int))
    run = find_crossings(dynamics, plan, each, marks, (0, 0, _LONGEST / rate), RETURNS, _TURNS + 1)
    periods = np.diff(run.t[:, 1 : _TURNS + 1])
    scatter = np.nan_to_num(np.ptp(periods, axis=1) / periods.mean(1), nan=np.inf)
    row = int(np.where(periods.min(1) > SLOW_PERIOD / rate, scatter, np.inf).argmin())
    period, growing = float(periods[row].mean()), (np.diff(periods[row]) > 1e-6 * periods[row, 0])
    if not (scatter[row] < SLOW_SCATTER and period > SLOW_PERIOD / rate) or growing.all():
        return None
    first, last = np.where(here, run.position[row, [1, _TURNS]], -np.inf)
    if (abs(last[here] - first[here]) > np.maximum(end.high - end.low, 1)[here]).any():
        return None  # some species is on its way out
    if scatter[row] < 1e-5 and (cycle := cycle_from(shooter, shooter.trace(last, period), None)):
        return cycle
    # The solver's error shortens the slow passage too, so a finer run tells the period's error.
    finer, again = replace(plan, rtol=1e-10, max_steps=4 * _STEPS), start.at(last[None])
    marks, most = marks._replace(height=leads[row]), _TURNS * period
    run = find_crossings(dynamics, finer, again, marks, (0, period / 2, most), RETURNS, 3)
    better = np.diff(run.t[0, :3])
    if not (error := np.ptp([*periods[row], *better]) / period) < 2 * SLOW_SCATTER:
        return None
    return _as_simulated(replace(shooter, plan=finer), last, float(better.mean()), float(error))


def _as_simulated(shooter: Shooter, start: np.ndarray, period: float, error: float) -> Cycle | None:
    dynamics, here, length = shooter.dynamics, np.isfinite(start), period / _PIECES
    members = shooter.members(np.tile(start, (_PIECES, 1)), None)
    run = run_windows(dynamics, shooter.plan, members, 0, length * np.arange(_PIECES), length)
    if run.status.any():
        return None
    path = run.position[:, :-1].reshape(_PIECES * WINDOWS, -1)
    nodes = np.where(here, np.vstack([path, path[:1]]), -np.inf)
    rates = invaders.by_population(dynamics, ~here, run.position[-1, -1] / period)
    unknown = np.full(dynamics.size - dynamics.held, np.nan, complex)
    return Cycle(
        shooter.model, period, np.linspace(0, period, len(nodes)), to_state(dynamics, nodes),
        to_logs(dynamics, nodes), unknown, unknown, all(r < 0 for r in rates.values()), False,
        np.nan, rates, error, invaders.residents(dynamics, shooter.model.species, here),
    )  # fmt: skip
