"""How a model depends on time: not at all, periodically, less and less, or otherwise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.binding import BoundModel
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.structure.delayed import unfolded
from jaxpp.modeling.tables import Table
from jaxpp.modeling.tracing import programs

FAR_FUTURE = 1e15
_LONGEST_MULTIPLE = 60
_SAMPLES = 48
_REPEATS = {
    "sin": 2 * np.pi,
    "cos": 2 * np.pi,
    "tan": np.pi,
    "floor": 1.0,
    "ceil": 1.0,
    "round": 1.0,
}


def _phases(equations: Equations, t: Array, p: Params) -> Array:
    """The argument of every repeating operation on time, in units of its own period."""
    phases = [jnp.zeros(1)]

    def rule(step: Any, values: list[Any]) -> list[Any]:
        if any(value is None for value in values):
            return [None] * len(step.outvars)
        name = step.primitive.name
        if name in _REPEATS or name == "rem":
            phases.append(jnp.ravel(values[0] / (values[1] if name == "rem" else _REPEATS[name])))
        return programs.bind(step, values)

    programs.interpret(
        equations.jaxpr, [t, None, *(p[name] for name in equations.shapes)], rule, lambda v: v
    )
    return jnp.concatenate(phases)


class _Samples(Record):
    rates: np.ndarray  # at some times, at a few fixed states
    frequencies: np.ndarray  # those in the equations
    pulses: np.ndarray  # those of the periodic events; NaN for one that does not repeat from 0 on
    last: np.ndarray  # the time of the last event that does not go on for ever


@Kernel
def _sampled(lane: Lane, times: Array, _: object) -> _Samples:
    dynamics, p, one = lane.system.dynamics, lane.params, jnp.ones(())
    parts = [*dynamics.driven, *(jump.values for jump in dynamics.jumps if jump.values)]
    if dynamics.delays:  # a season may act on the difference between the past and the present
        parts.append(unfolded(dynamics.delays))
    conditions = [jump.condition for jump in dynamics.jumps if jump.condition]

    def everything(at: tuple[Array, Array]) -> Array:
        t, x = at
        values = (
            part(t, jnp.resize(x, (part.size,)) * (1 + np.arange(part.size) // len(x)), p)
            for part in parts
        )
        return jnp.hstack([*values, *(c(*at, p)[1] for c in conditions)])

    def phases(t: Array) -> Array:
        return jnp.hstack(
            [_phases(part, t, p) for part in (*parts, *(c.program for c in conditions))]
        )

    states = np.exp(np.random.default_rng(0).normal(0, 1.5, (_SAMPLES, dynamics.equations.size)))
    pulses, last = [0 * one], 0 * one
    for jump in (jump for jump in dynamics.jumps if jump.times):
        schedule = jump.schedule(p, one.dtype)
        from_the_start = jump.endless and schedule[1] <= schedule[0] * (1 + 1e-12)
        pulses.append(jnp.where(from_the_start, 1 / schedule[0], jnp.nan))
        last = jnp.maximum(last, schedule.max())
    early, late = (abs(jax.jvp(phases, (t * one,), (one,))[1]) for t in (0.37, 0.59))
    return _Samples.traced(
        rates=jax.lax.map(everything, (times, states)),
        # A phase that itself follows a season, as in cos(t - lag(t)), has no frequency of its own.
        frequencies=jnp.where(abs(early - late) <= 1e-9 * early, early, 0),
        pulses=jnp.stack(pulses),
        last=last,
    )


def _schedules(dynamics: Dynamics, plan: Plan, members: Members) -> _Samples:
    return _sampled(System(dynamics), plan.explicit(), members, np.ones((members.size, _SAMPLES)))


def _tables_that_end(dynamics: Dynamics) -> list[Table]:
    parts = [*dynamics.driven, *(program for jump in dynamics.jumps for program in jump.programs)]
    return [table for part in parts for table in part.tables if not table.repeat]


def last_change(dynamics: Dynamics, plan: Plan, members: Members) -> np.ndarray:
    """The time at which each member's tables and listed events are over, and its pulses begun."""
    last = max((table.t[-1] for table in _tables_that_end(dynamics)), default=0.0)
    if not any(jump.times for jump in dynamics.jumps):
        return np.full(members.size, last)
    return np.maximum(_schedules(dynamics, plan, members).last, last)


def _agree(dynamics: Dynamics, plan: Plan, members: Members, first: Any, second: Any) -> np.ndarray:
    shape, system = (members.size, _SAMPLES), System(dynamics)
    a, b = (
        _sampled(system, plan.explicit(), members, np.broadcast_to(t, shape)).rates
        for t in (first, second)
    )
    with np.errstate(invalid="ignore"):
        return (abs(a - b) <= 1e-9 * abs(a).max(1, keepdims=True)).all((1, 2))


def repeats(dynamics: Dynamics, plan: Plan, members: Members, period: np.ndarray) -> np.ndarray:
    """Whether each member's equations are the same one `period` later."""
    t = period[:, None] * np.geomspace(0.0137, 211.3, _SAMPLES)
    same = _agree(dynamics, plan, members, t, t + period[:, None])
    if not dynamics.jumps:
        return same
    turns = _schedules(dynamics, plan, members).pulses * period[:, None]
    return same & (abs(turns - np.rint(turns)) < 1e-9).all(1)


def periods(dynamics: Dynamics, plan: Plan, members: Members) -> np.ndarray:
    """Each member's period of forcing, or NaN.

    Candidates come from the events, sines and remainders, and are checked numerically.
    """
    if not dynamics.depends_on_time or _tables_that_end(dynamics):
        return np.full(members.size, np.nan)
    sampled = _schedules(dynamics, plan, members)
    frequencies = np.hstack([sampled.frequencies, sampled.pulses])
    slowest = np.where(frequencies > 0, frequencies, np.inf).min(1)
    found = np.full(members.size, np.nan)
    # A floor may only count the steps of a longer pattern, so its multiples are tried as well.
    for multiple in range(1, _LONGEST_MULTIPLE + 1):
        turns = frequencies * (multiple / slowest)[:, None]
        rows = np.flatnonzero(
            np.isnan(found) & np.isfinite(slowest) & (abs(turns - np.rint(turns)) < 1e-9).all(1)
        )
        if rows.size:
            period, some = multiple / slowest[rows], (dynamics, plan, members.pick(rows))
            # A square or an absolute value halves the period. Samples that all miss a short
            # pulse would suggest the same, so the forcing must be seen to vary.
            halves = repeats(*some, period / 2) & ~repeats(*some, period / 4.3)
            found[rows] = np.where(repeats(*some, period), period / np.where(halves, 2, 1), np.nan)
    return _whole_multiples(found) if dynamics.next else found


def _whole_multiples(periods: np.ndarray) -> np.ndarray:
    """A map sees its seasons only at whole times."""
    multiples = periods[:, None] * np.arange(1, _LONGEST_MULTIPLE + 1)
    is_whole = abs(multiples - np.rint(multiples)) < 1e-9 * multiples
    return np.fmin.reduce(np.where(is_whole, np.rint(multiples), np.nan), 1)


def converges(dynamics: Dynamics, plan: Plan, members: Members) -> np.ndarray:
    """Whether each member's equations tend to constant ones."""
    has_repeats = any(
        t.repeat and np.ptp(t.values) for part in dynamics.driven for t in part.tables
    )
    if has_repeats or any(jump.endless for jump in dynamics.jumps):
        return np.zeros(members.size, bool)
    late = np.geomspace(FAR_FUTURE / 731, FAR_FUTURE * 1.7, _SAMPLES)
    return _agree(dynamics, plan, members, late, FAR_FUTURE)


def forcing_of(bound: BoundModel, plan: Plan) -> tuple[str, float | None]:
    """ "none", "periodic", "convergent" or "aperiodic", and the period if there is one."""
    if bound.model.autonomous:
        return "none", None
    one = (bound.dynamics, plan, bound.members(np.zeros((1, bound.dynamics.size))))
    if np.isfinite(period := periods(*one)[0]):
        return "periodic", float(period)
    return ("convergent" if converges(*one)[0] else "aperiodic"), None
