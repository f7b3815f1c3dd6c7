"""`settle`: rounds of running and testing.

Each round is four times as long as the last, and takes only the members that are still unclear.
An equilibrium must be confirmed by Newton's method and be stable; a cycle must repeat on a
section; chaos needs a clearly positive exponent. A species is lost only if it has faded and its
growth rate on that attractor is negative. What meets none of these stays undetermined.
"""

from dataclasses import replace

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.settling import thresholds as limit
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.analysis.settling.rounds import Round
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.simulation.fates import Fate


def settle(
    dynamics: Dynamics,
    effort: int,
    members: Members,
    plan: Plan,
    period: float | None = None,
    irregular: bool = True,
) -> Ends:
    """What each member settles on. `period` is that of the forcing, if the caller knows it.

    Unless `irregular`, tori and chaos are not looked for.
    """
    size, out = members.size, Ends.unknown(members.position)
    length = limit.FIRST_LENGTH / typical_rate(dynamics, plan, members)
    drive = np.full(size, period) if period else forcing.periods(dynamics, plan, members)
    drive = np.where(dynamics.depends_on_time, drive, np.nan)
    steady = np.ones(size, bool)
    if dynamics.depends_on_time:
        length = np.maximum(length, 2 * forcing.last_change(dynamics, plan, members))
        steady = np.isnan(drive) & forcing.converges(dynamics, plan, members)
        length = np.where(np.isnan(drive), length, np.ceil(length / drive / 4) * 4 * drive)
    if dynamics.next:  # to its cycles, a step is like a period of forcing
        drive = np.where(steady, 1, drive)
        length = np.ceil(length / (unit := 4 * np.nan_to_num(drive, nan=1))) * unit
    effort *= limit.REPLAYED if dynamics.delays else 1
    rows, capped = np.arange(size), plan.max_steps is None
    if capped:
        most, implicit = (
            max(2 * effort // n, limit.FEWEST_STEPS) for n in (1, limit.IMPLICIT_SHARE)
        )
        plan = replace(plan, max_steps=most, max_implicit_steps=implicit)
    for number in range(limit.MOST_ROUNDS):
        part = out.pick(rows)
        lengths = length[rows] * limit.GROWTH**number
        Round(
            dynamics, plan, members.pick(rows), part, lengths, drive[rows], steady[rows], number
        ).run(irregular)
        out.put(rows, part)
        unclear = (part.kind == Kind.UNDETERMINED) & (part.status == Status.OK)
        # Under aperiodic forcing there is no kind to find, only fates.
        done = ~steady[rows] & np.isnan(drive[rows]) & (part.fate != Fate.UNDETERMINED).all(1)
        done &= number >= limit.LAST_ROUND_WITHOUT_PERIOD
        rows = rows[unclear & ~done & (limit.GROWTH * part.steps < effort)]
        if not rows.size:
            break
    if capped:  # running out of effort is not a failure of the solver
        spent = out.status == Status.MAX_STEPS
        out.status[spent], out.fate[spent] = Status.OK, Fate.UNDETERMINED
        out.fate[np.isneginf(members.position)] = Fate.ABSENT
    out.fate[(out.fate == Fate.ABSENT) & np.isfinite(members.position)] = Fate.DYING  # removed
    return out
