"""What becomes of each step.

It is accepted or rejected by its error. Then the monitors review it, and the observers see it. The
control also ends the `diffeqsolve`, so that no span or limit is fixed when a kernel is compiled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.engine.stepping.interface import Carry, Flag, Goal, Scalar, Setting, Step, Trial
from jaxpp.engine.stepping.step_size import StepSize, shortest_step
from jaxpp.engine.system import State
from jaxpp.modeling.tracing.marks import once


class ControlState(NamedTuple):
    size: StepSize
    steps_left: Scalar
    seen: PyTree
    paused: Scalar
    monitored: tuple[PyTree, ...]  # each monitor's own piece
    saved: PyTree  # that of the goal's saves
    reached: State | None  # after the last step that was kept, if a monitor can cut that short


class Decision(NamedTuple):
    keeps: Scalar
    t: Scalar  # the next step is from here to `next_t`
    next_t: Scalar
    ends: Scalar
    state: ControlState


@dataclass(frozen=True)
class Control:
    """For one segment."""

    setting: Setting
    goal: Goal
    horizon: Scalar  # a step may pass it, unless the equations then give NaN

    def begun(self, carry: Carry) -> ControlState:
        monitors, saves = self.goal.monitors, self.goal.saves
        return ControlState(
            size=carry.of(StepSize),
            steps_left=self.goal.budget,
            seen=carry.seen,
            paused=carry.paused,
            monitored=tuple(monitor.own(carry) for monitor in monitors),
            saved=saves and saves.own(carry),
            reached=carry.state if any(monitor.cuts_steps for monitor in monitors) else None,
        )

    def ended(self, carry: Carry, last: ControlState) -> Carry:
        """The carry with all that the control has changed."""
        steps = carry.steps + (self.goal.budget - last.steps_left)
        carry = carry._replace(steps=steps, seen=last.seen, paused=last.paused)
        for piece in filter(None, (last.size, last.saved, *last.monitored)):
            carry = carry.with_piece(piece)
        return carry

    @property
    def _latest(self) -> Scalar:
        return jnp.minimum(self.goal.t, self.horizon)

    def next_time(self, t: Scalar, now: ControlState) -> Scalar:
        dt = now.size.dt
        for monitor, own in zip(self.goal.monitors, now.monitored):
            if (longest := monitor.longest_step(own)) is not None:
                dt = jnp.minimum(dt, longest)
        return jnp.minimum(t + dt, select(now.size.met_nan, self._latest, self.goal.t))

    def after(self, last: ControlState, step: Step, size: StepSize) -> Decision:
        """`step.accepted` and `size` are what the step's error alone would decide."""
        trial = Trial(step, self.goal.t, planned_dt=last.size.dt, next_dt=size.dt, stops=False)
        monitored = []
        for monitor, own in zip(self.goal.monitors, last.monitored):
            own, trial = monitor.review(own, trial)
            monitored.append(own)
        step = trial.step
        # A step that was cut short to land on the goal says little about the next, and so does
        # one that failed beyond the horizon.
        keeps_size = (step.reached >= self.goal.t) | (size.met_nan & (step.t1 > self.horizon))
        dt = jnp.where(keeps_size, jnp.maximum(trial.next_dt, last.size.dt), trial.next_dt)
        observed, held_back = self._observed(last, step)
        moved = (size._replace(dt=once(dt)), last.steps_left - 1, tuple(monitored))
        size, steps_left, pieces = select(
            held_back, (last.size, last.steps_left, last.monitored), moved
        )
        keeps = step.accepted & jnp.logical_not(held_back)
        now = observed._replace(size=size, steps_left=steps_left, monitored=pieces)
        if last.reached is not None:
            now = now._replace(reached=select(keeps, step.end, last.reached))
        t = jnp.where(keeps, step.t1, step.t0)
        ends = (t >= self._latest) | now.paused | held_back | trial.stops
        ends |= (steps_left <= 0) | (size.dt < shortest_step(t))
        return Decision(keeps=keeps, t=t, next_t=self.next_time(t, now), ends=ends, state=now)

    def _observed(self, last: ControlState, step: Step) -> tuple[ControlState, Flag]:
        """With the observers' new records, and whether one of them holds the step back."""
        held_back: Flag = False
        if self.goal.saves:
            saved, seen, halt = self.goal.saves.update(last.saved, last.seen, step)
            held_back = step.accepted & halt.before
            last = last._replace(saved=saved, seen=seen)
            step = step._replace(accepted=step.accepted & jnp.logical_not(held_back))
        seen, halt = self.setting.observer.update(last.seen, step)
        last = last._replace(seen=select(step.accepted, seen, last.seen))
        if halt.after is not False or halt.before is not False:
            last = last._replace(paused=jnp.logical_and(step.accepted, halt.after | halt.before))
            held_back |= step.accepted & halt.before
        return last, held_back
