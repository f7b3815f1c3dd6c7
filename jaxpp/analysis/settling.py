"""Following members until it is clear what they settle on, and who survives there.

Each round is four times as long as the last, and takes only the members that are still unclear.
An equilibrium must be confirmed by Newton's method and be stable; a cycle must repeat on a
section; chaos needs a clearly positive exponent. A species is lost only if it has faded and its
growth rate on that attractor is negative. What meets none of these stays undetermined.
"""

from dataclasses import replace

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.linearization import typical_rate
from jaxpp.analysis.rounds import FIRST_LENGTH, Kind, Round
from jaxpp.engine.ensemble import Members
from jaxpp.engine.fates import Fate
from jaxpp.engine.jobs import Arrays
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Dynamics

DEFAULT_EFFORT = 400_000  # solver steps per member, after which it stays undetermined
_MOST_ROUNDS = 9


KIND_NAMES = np.array([kind.name.lower() for kind in Kind])


def settle(
    dynamics: Dynamics, effort: int, members: Members, plan: Plan, period: float | None = None
) -> Arrays:
    """What each member settles on. `period` is that of the forcing, if the caller knows it.

    Per member: "kind", "status", "exponent", "period", "returns" (per period), and the time "t"
    of "position". Per species too: "fate", "rate" with "rate_error", and the "low" and "high" of
    the position. An absent species' rate is its invasion rate.
    """
    size, shape = members.size, members.position.shape
    out: Arrays = {name: np.full(size, np.nan) for name in ("exponent", "period", "spread")}
    out |= {name: np.full(shape, np.nan) for name in ("rate", "rate_error", "low", "high")}
    out |= {name: np.zeros(size, np.int8) for name in ("kind", "status", "returns")}
    out |= dict(t=np.zeros(size), stiff=np.zeros(size, bool), steps=np.zeros(size, int))
    out |= dict(
        position=members.position.astype(float), fate=np.full(shape, Fate.UNDETERMINED, np.int8)
    )
    length = FIRST_LENGTH / typical_rate(dynamics, plan, members)
    drive = np.full(size, period) if period else forcing.periods(dynamics, plan, members)
    steady = np.ones(size, bool)
    if dynamics.equations.depends_on_time:
        steady = np.isnan(drive) & forcing.converges(dynamics, plan, members)
        length = np.where(np.isnan(drive), length, np.ceil(length / drive / 4) * 4 * drive)
    rows, capped = np.arange(size), plan.max_steps is None
    plan = replace(plan, max_steps=max(2 * effort, 50_000)) if capped else plan
    for number in range(_MOST_ROUNDS):
        part = {name: values[rows] for name, values in out.items()}
        lengths = length[rows] * 4.0**number
        Round(
            dynamics, plan, members.pick(rows), part, lengths, drive[rows], steady[rows], number
        ).run()
        for name, values in part.items():
            out[name][rows] = values
        unclear = (part["kind"] == Kind.UNDETERMINED) & (part["status"] == Status.OK)
        # Under aperiodic forcing there is no kind to find, only fates.
        done = ~steady[rows] & np.isnan(drive[rows]) & (part["fate"] != Fate.UNDETERMINED).all(1)
        rows = rows[unclear & ~(done & (number >= 3)) & (4 * part["steps"] < effort)]
        if not rows.size:
            break
    del out["spread"]
    if capped:  # running out of effort is not a failure of the solver
        spent = out["status"] == Status.MAX_STEPS
        out["status"][spent], out["fate"][spent] = Status.OK, Fate.UNDETERMINED
        out["fate"][np.isneginf(members.position)] = Fate.ABSENT
    return out


def alike(many: Arrays, one: Arrays, resident: np.ndarray, species: np.ndarray) -> np.ndarray:
    """Which members, of `one`'s kind and with its survivors, are on its attractor."""
    low, high = (
        np.array(np.broadcast_arrays(many[k][..., resident], one[k][resident]))
        for k in ("low", "high")
    )
    size = np.where(species[resident], 1, np.maximum(abs(low), abs(high)).max(0) + 1e-6)
    span = high.max(0) - low.min(0)
    if one["kind"] == Kind.EQUILIBRIUM:
        return (span < 1e-5 * size).all(-1)
    if one["kind"] == Kind.CYCLE:
        same_range = (
            np.maximum(np.ptp(low, axis=0), np.ptp(high, axis=0)) < 0.02 * span + 1e-4 * size
        )
        return (abs(many["period"] / one["period"] - 1) < 1e-4) & same_range.all(-1)
    # The range of an irregular attractor is only sampled, so a good overlap is enough.
    return (high.min(0) - low.max(0) >= 0.25 * span - 1e-4 * size).all(-1)
