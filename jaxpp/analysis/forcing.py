"""How a model depends on time: not at all, periodically, less and less, or otherwise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.binding import Bound
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.system import System
from jaxpp.modeling import programs
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params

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


@Kernel
def _sampled(lane: Lane, times: Array, _: object) -> _Samples:
    equations, one = lane.system.dynamics.equations, jnp.ones(())
    states = np.exp(np.random.default_rng(0).normal(0, 1.5, (_SAMPLES, equations.size)))
    rates = jax.lax.map(lambda at: equations(at[0], at[1], lane.params), (times, states))
    _, slopes = jax.jvp(lambda t: _phases(equations, t, lane.params), (0.37 * one,), (one,))
    return _Samples.traced(rates=rates, frequencies=abs(slopes))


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
    return _agree(dynamics, plan, members, t, t + period[:, None])


def periods(dynamics: Dynamics, plan: Plan, members: Members) -> np.ndarray:
    """Each member's period of forcing, or NaN.

    Candidates come from the sines and remainders in the equations, and are checked numerically.
    """
    if not dynamics.equations.depends_on_time or dynamics.equations.tables:
        return np.full(members.size, np.nan)
    frequencies = _sampled(
        System(dynamics), plan.explicit(), members, np.ones((members.size, _SAMPLES))
    ).frequencies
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
    return found


def converges(dynamics: Dynamics, plan: Plan, members: Members) -> np.ndarray:
    """Whether each member's equations tend to constant ones."""
    late = np.geomspace(FAR_FUTURE / 731, FAR_FUTURE * 1.7, _SAMPLES)
    return _agree(dynamics, plan, members, late, FAR_FUTURE)


def forcing_of(bound: Bound, plan: Plan) -> tuple[str, float | None]:
    """ "none", "periodic", "convergent" or "aperiodic", and the period if there is one."""
    if bound.model.autonomous:
        return "none", None
    one = (bound.dynamics, plan, bound.members(np.zeros((1, bound.dynamics.size))))
    if np.isfinite(period := periods(*one)[0]):
        return "periodic", float(period)
    return ("convergent" if converges(*one)[0] else "aperiodic"), None
