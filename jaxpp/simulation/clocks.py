"""A simulation's job, on the clock that suits it.

The solver only runs forward, and its shortest step grows with the time. So a run may be made in
the time since its start, or in the negative of that, and translated back.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from jaxpp.engine import retries
from jaxpp.engine.ensemble import Ensemble, Members
from jaxpp.engine.forms import job_of
from jaxpp.engine.jobs import Job
from jaxpp.engine.options import Plan
from jaxpp.engine.stepping.breakpoints import warn_if_coarse
from jaxpp.errors import InputError
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.variants import reversed_in_time, started_at
from jaxpp.simulation import definitions
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.times import direction
from jaxpp.simulation.trajectories import Paths, Trajectories

_PATIENCE = 2000  # explicit steps ahead of a stiff member; starting again costs about as much


def is_timeless(dynamics: Dynamics) -> bool:
    if dynamics.diffusion:  # a run that starts later meets later noise
        return False
    history = dynamics.delays and dynamics.delays.history
    return not any(part and part.depends_on_time for part in (dynamics, dynamics.domain, history))


@dataclass(frozen=True)
class _Clocked:
    """`dynamics` are those of the model on a clock that shows `sign * t`."""

    times: np.ndarray
    t0: float
    sign: int
    levels: np.ndarray | None
    readout: Equations | None
    with_states: bool
    dynamics: Dynamics

    def __call__(self, members: Members, plan: Plan) -> Paths:
        start = self.sign * self.t0
        origin = start if is_timeless(self.dynamics) else 0
        paths = self._from(origin, self.dynamics, members, plan)
        dynamics = self.dynamics

        def since_the_start(rows: np.ndarray) -> Paths:
            return self._from(start, started_at(dynamics, start), members.pick(rows), plan)

        is_plain = dynamics.is_a_flow and not (dynamics.is_hybrid or dynamics.diffusion)
        if start and is_plain and not is_timeless(dynamics):
            paths = retries.retried(paths, retries.FINER_CLOCK, since_the_start)
        if self.sign < 0:  # fates are about the future
            paths.fate[paths.fate != Fate.ABSENT] = Fate.UNDETERMINED
            paths.growth_rate = -paths.growth_rate
        if self.readout and definitions.looks_back(self.readout):
            clock = (self.times - origin, self.t0 - origin, origin)
            paths.defined = definitions.values_with_the_past(
                self.readout, dynamics, plan, members, clock
            )
        elif self.readout:
            paths.defined = definitions.values_along(
                self.readout, plan, members, self.times, paths.y
            )
        return paths

    def _from(self, origin: float, dynamics: Dynamics, members: Members, plan: Plan) -> Paths:
        times, t0 = self.sign * self.times - origin, self.sign * self.t0 - origin
        paths = Trajectories(dynamics, times, t0, self.levels, self.with_states)(members, plan)
        if (first := paths.first_below) is not None:
            paths.first_below = np.where(np.isinf(first), first, self.sign * (first + origin))
        if paths.extinct_at is not None:
            paths.extinct_at += origin
        if paths.event_times is not None:
            paths.event_times += origin
        return paths


def clocked_job(
    ensemble: Ensemble,
    plan: Plan,
    times: np.ndarray,
    t0: float,
    levels: np.ndarray | None,
    member_bytes: int,
    with_states: bool = False,
) -> Job[Paths]:
    warn_if_coarse(ensemble.model, plan.dtype, t0, times[-1])
    sign, readout = direction(times, t0), ensemble.model.readout
    if sign < 0 and plan.extinction:
        raise InputError("A loss cannot be undone, so extinct_below needs times after t0.")
    if sign < 0:
        model = reversed_in_time(ensemble.model)
        ensemble = replace(ensemble, model=model, dynamics=model.dynamics(ensemble.varied))
    plan = replace(plan, patience=_PATIENCE)
    make = functools.partial(_Clocked, times, t0, sign, levels, readout, with_states)
    return job_of(make, ensemble, plan, member_bytes, in_shares=True)
