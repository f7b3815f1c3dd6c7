"""A map's events act after the step that reaches their time, or makes their condition true."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates import generations
from jaxpp.engine.coordinates.member import Vector
from jaxpp.engine.coordinates.positions import state_of
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.events import guards, moments
from jaxpp.engine.stepping.events.stepper import EventState, logged
from jaxpp.engine.stepping.interface import Carry, Goal, Scalar, Setting, Trial, Wrapper
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing.magnitudes import Magnitude, NoRuleError


class Holding(NamedTuple):
    """The piece of the carry."""

    truths: Array  # (events,): of their conditions, when they were last looked at


def _holds(condition: Equations, t: Scalar, x: Array, p: Params) -> Array:
    """By magnitudes, for which a density that was put on a threshold is exactly on it."""
    state = Magnitude(x, jnp.sign(x), jnp.log(jnp.where(x == 0, 1, abs(x))), jnp.zeros_like(x))
    try:
        return generations.in_magnitudes(condition, t, state, p).plain[0] != 0
    except NoRuleError:
        return condition(t, x, p)[0] != 0


def _truths(setting: Setting, t: Scalar, position: Vector) -> Array:
    x, p = guards.exact_state(setting.system, position, setting.member), setting.member.params
    conditions = (jump.condition for jump in setting.system.dynamics.jumps)
    return jnp.array([_holds(one.program, t, x, p) if one else False for one in conditions])


@dataclass(frozen=True)
class _Turns:
    """Ends the segment when a condition turns true."""

    setting: Setting

    cuts_steps = False

    def own(self, carry: Carry) -> Holding:
        return carry.of(Holding)

    def longest_step(self, own: Holding) -> None:
        return None

    def review(self, own: Holding, trial: Trial) -> tuple[Holding, Trial]:
        now = _truths(self.setting, trial.step.t1, trial.step.end.position)
        stops = trial.stops | jnp.any(now & ~own.truths)
        return Holding(own.truths & now), trial._replace(stops=stops)


@dataclass(frozen=True)
class WholeEvents(Wrapper):
    tallies = True

    def _next_times(self, t: Scalar) -> Array:
        jumps, params = self.setting.system.dynamics.jumps, self.setting.member.params
        return jnp.array([jump.after(t, params) for jump in jumps], t.dtype)

    def init(self, carry: Carry) -> Carry:
        jumps, never = self.setting.system.dynamics.jumps, jnp.full_like(carry.t, jnp.inf)
        at_start = np.array([jump.at_start for jump in jumps])
        is_timed = np.array([jump.condition is None for jump in jumps])
        events = EventState(
            due=jnp.where(at_start & is_timed, carry.t, self._next_times(carry.t)),
            counts=jnp.zeros(len(jumps), jnp.int32),
            start=carry.t,
            last=-never,
            spacing=never,
            crowd=jnp.int32(0),
            stopped=jnp.array(False),
        )
        holding = Holding(_truths(self.setting, carry.t, carry.state.position) & ~at_start)
        carry = self.inner.init(carry).with_piece(events).with_piece(holding)
        return self.at_stop(carry) if at_start.any() else carry

    def next_stop(self, carry: Carry) -> Scalar:
        return carry.of(EventState).due.min()

    def step(self, carry: Carry, goal: Goal) -> Carry:
        if any(jump.condition for jump in self.setting.system.dynamics.jumps):
            goal = goal.watched_by(_Turns(self.setting))
        return self.inner.step(carry, goal.no_later_than(self.next_stop(carry)))

    def at_stop(self, carry: Carry) -> Carry:
        """Each acts at most once, in their order. One may set off a later one."""
        system, member, events = self.setting.system, self.setting.member, carry.of(EventState)
        due, held, stopped = events.due <= carry.t, carry.of(Holding).truths, events.stopped
        acted, before = list[Array](), list[Array]()
        for number, jump in enumerate(system.dynamics.jumps):
            state = carry.state
            truths = _truths(self.setting, carry.t, state.position)
            acted.append((due | (truths & ~held))[number] & carry.ok & ~stopped)
            before.append(state_of(jnp, system.dynamics, system.located(state.position, member)))
            landing = functools.partial(moments.after_event, number, carry.t)
            after, is_negative = system.jumped(state, member, landing)
            carry = carry._replace(state=select(acted[-1], after, state))
            carry = self.setting.observed(carry, state, acted[-1])
            carry = carry.failing(acted[-1] & is_negative, Status.NEGATIVE_DENSITY)
            stopped |= acted[-1] & jump.stops
        carry = logged(carry, jnp.stack(acted), jnp.stack(before))
        events = events._replace(
            due=jnp.where(due, self._next_times(carry.t), events.due),
            counts=events.counts + jnp.stack(acted),
            stopped=stopped,
        )
        holding = Holding(_truths(self.setting, carry.t, carry.state.position))
        carry = self.inner.at_stop(carry.with_piece(events).with_piece(holding))
        return carry._replace(t=jnp.where(stopped & carry.ok, jnp.inf, carry.t))
