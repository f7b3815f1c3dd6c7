"""The controller that diffrax asks after each step.

It accepts or rejects the step by its error, lets the monitors and the observer see it, and ends the
`diffeqsolve`. Since it does the ending, no span or limit is fixed when a kernel is compiled.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import once, select
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping import step_size
from jaxpp.engine.stepping.interface import Flag, Goal, Observer, Scalar, Trial
from jaxpp.engine.stepping.step_size import StepSize, shortest_step
from jaxpp.engine.system import State, System

# Newton's iterations in an implicit solver stop at a hundredth of the tolerance that they are told.
# Any tighter than the step's own, and steps fail for want of iterations.
_NEWTON_SLACK, _LOOSEST_NEWTON = 100, 1e-3


class ControllerState(NamedTuple):
    size: StepSize
    steps_left: Scalar
    seen: PyTree
    paused: Scalar
    monitored: tuple[Any, ...]  # each monitor's own piece


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """For one segment, which begins with the state `first`."""

    system: System = eqx.field(static=True)
    observer: Observer
    tolerance: Scalar
    max_dt: Scalar
    goal: Goal
    first: ControllerState

    # Only the root finders of implicit solvers read these three.
    @property  # type: ignore[misc]
    def rtol(self) -> Scalar:  # type: ignore[override]
        return jnp.minimum(_NEWTON_SLACK * self.tolerance, _LOOSEST_NEWTON)

    @property  # type: ignore[misc]
    def atol(self) -> Scalar:  # type: ignore[override]
        return self.rtol

    @property  # type: ignore[misc]
    def norm(self) -> Any:  # type: ignore[override]
        return optimistix.rms_norm

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:  # type: ignore[override]
        return jnp.minimum(t0 + self._next_step(self.first), self.goal.t), self.first

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1_candidate: State,
        args: Member,
        y_error: Any,
        error_order: Any,
        controller_state: ControllerState,
    ) -> Any:
        last = controller_state
        error = once(self.system.squared_error(y_error, y0, y1_candidate, args) / self.tolerance**2)
        size = step_size.after(last.size, t1 - t0, error, error_order, self.max_dt)
        trial = Trial(
            t0=t0,
            t1=t1,
            state=y1_candidate,
            member=args,
            goal=self.goal.t,
            planned_dt=last.size.dt,
            accepted=error <= 1,
            next_dt=size.dt,
            stops=False,
        )
        monitored, trial = self._reviewed(last.monitored, trial)
        t = jnp.where(trial.accepted, t1, t0)
        # A step that was cut short to land on the goal says little about the next.
        dt = jnp.where(t >= self.goal.t, jnp.maximum(trial.next_dt, last.size.dt), trial.next_dt)
        seen, pause = self.observer.update(last.seen, t1, y1_candidate, args)
        now = ControllerState(
            size=size._replace(dt=once(dt)),
            steps_left=last.steps_left - 1,
            seen=select(trial.accepted, seen, last.seen),
            paused=last.paused if pause is False else trial.accepted & pause,
            monitored=monitored,
        )
        ends = self._ends(t, now) | trial.stops
        result = diffrax.RESULTS.where(
            ends, diffrax.RESULTS.event_occurred, diffrax.RESULTS.successful
        )
        next_t = jnp.minimum(t + self._next_step(now), self.goal.t)
        return trial.accepted, t, next_t, False, now, result

    def _reviewed(self, monitored: tuple[Any, ...], trial: Trial) -> tuple[tuple[Any, ...], Trial]:
        pieces = []
        for monitor, own in zip(self.goal.monitors, monitored):
            own, trial = monitor.review(own, trial)
            pieces.append(own)
        return tuple(pieces), trial

    def _next_step(self, now: ControllerState) -> Scalar:
        step = now.size.dt
        for monitor, own in zip(self.goal.monitors, now.monitored):
            if (longest := monitor.longest_step(own)) is not None:
                step = jnp.minimum(step, longest)
        return step

    def _ends(self, t: Scalar, now: ControllerState) -> Flag:
        arrived = t >= self.goal.t
        would_pass = ~self.goal.lands & (t + self._next_step(now) >= self.goal.t)
        stalled = now.size.dt < shortest_step(t)
        return arrived | would_pass | now.paused | (now.steps_left <= 0) | stalled
