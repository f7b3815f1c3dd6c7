"""The stepper that stops at each moment: a time at which an event acts or a comparison flips."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Sides
from jaxpp.engine.past import Past
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.events import confirming, guards, locating, moments, pacing
from jaxpp.engine.stepping.events.locating import Guards
from jaxpp.engine.stepping.interface import Carry, Goal, Scalar, Wrapper, same_moment
from jaxpp.engine.stepping.saves import row_of, with_row
from jaxpp.engine.stepping.step_size import StepSize
from jaxpp.modeling.dynamics import Dynamics

LOGGED = 64  # times of each event

# Moments that pile up, as in Zeno's paradox, end a run. Each one that comes too fast adds to a
# count, which any other resets.
_CLOSE = 1e-8  # of the clock
_HOPELESS = 1e9  # moments still to come, at the present pace
_CROWDED, _PER_CLOSE_MOMENT = 2000, 400

# In cells of the noise, the shortest interval beside the threshold of an event, or of a switch.
_NEAR_EVENT, _NEAR_SWITCH = 2.0**-12, 2.0**-4


class EventState(NamedTuple):
    """The piece of the carry."""

    due: Array  # (events,): the next time of each
    counts: Array
    start: Scalar  # of the run
    last: Scalar  # the time of the last moment
    spacing: Scalar  # from the one before that
    crowd: Scalar
    stopped: Scalar  # by an event that ends the run


class EventLog(NamedTuple):
    """A piece for a kernel to start its member with, if it wants the first of each event kept."""

    times: Array  # (events * LOGGED,)
    before: Array | None  # (events * LOGGED, variables): the state just before

    @classmethod
    def blank(cls, dynamics: Dynamics, dtype: DTypeLike, with_states: bool) -> "EventLog":
        rows, size = len(dynamics.jumps) * LOGGED, dynamics.equations.size
        before = jnp.full((rows, size), jnp.nan, dtype) if with_states else None
        return cls(jnp.full(rows, jnp.nan, dtype), before)


@dataclass(frozen=True)
class Events(Wrapper):
    is_rough: bool = False  # a noisy path crosses a threshold many times in quick succession
    stride: float = 1  # see `methods.stride_of`

    tallies = True

    @property
    def _has_guards(self) -> bool:
        return bool(guards.watched(self.setting.system.dynamics))

    def init(self, carry: Carry) -> Carry:
        """Unless an event is to act at the start too, a condition that is true there waits."""
        system, member = self.setting.system, self.setting.member
        if self._has_guards:
            if system.dynamics.delays:  # a switch may compare the past, which only `inner` has
                member = self.setting.held(self.inner.init(carry))
            sides = guards.first_sides(system, carry.t, carry.state.position, member)
            carry = carry._replace(sides=sides)
        never = jnp.full_like(carry.t, jnp.inf)
        events = EventState(
            due=self._next_times(carry.t),
            counts=jnp.zeros(len(system.dynamics.jumps), jnp.int32),
            start=carry.t,
            last=-never,
            spacing=never,
            crowd=jnp.int32(0),
            stopped=jnp.array(False),
        )
        carry = self.inner.init(carry).with_piece(events)
        if self._has_guards:
            now = guards.read_at(self.setting, carry)
            carry = carry.with_piece(locating.begun(now, carry.t, events.last, 0 * carry.t))
        if not any(jump.at_start for jump in system.dynamics.jumps):
            return carry
        due = jnp.where(self._acts_at_start(carry), carry.t, events.due)
        return self.at_stop(carry.with_piece(events._replace(due=due)))

    def _acts_at_start(self, carry: Carry) -> Array:
        system, member = self.setting.system, self.setting.held(carry)
        holding: list[Array] = []
        if self._has_guards:
            assert carry.sides is not None
            _, holding = guards.compared(
                system, carry.t, carry.state.position, member, carry.sides.a
            )
        return jnp.array(
            [(holding.pop(0) if j.condition else True) & j.at_start for j in system.dynamics.jumps]
        )

    def _next_times(self, t: Scalar) -> Array:
        jumps, params = self.setting.system.dynamics.jumps, self.setting.member.params
        return jnp.array([jump.after(t + same_moment(t), params) for jump in jumps], t.dtype)

    def _next_due(self, carry: Carry) -> Scalar:
        return carry.of(EventState).due.min(initial=jnp.inf)

    def next_stop(self, carry: Carry) -> Scalar:
        return jnp.minimum(self.inner.next_stop(carry), self._next_due(carry))

    def step(self, carry: Carry, goal: Goal) -> Carry:
        if self._has_guards:
            read = functools.partial(guards.read_in_motion, self.setting.system)
            goal = goal.watched_by(locating.Locator(read, self.setting.accuracy.rtol, self.stride))
        if pacing.has_waves(self.setting.system.dynamics):
            goal = goal.watched_by(pacing.Pacer(self.setting.system))
        return self.inner.step(carry, goal.no_later_than(self._next_due(carry)))

    def at_stop(self, carry: Carry) -> Carry:
        carry = self.inner.at_stop(self._through_any_moment(self._let_go(carry)))
        stopped = carry.of(EventState).stopped & carry.ok  # then it is as at any later time
        return carry._replace(
            t=jnp.where(stopped, jnp.inf, carry.t),
            slope=jax.tree.map(lambda k: jnp.where(stopped, 0, k), carry.slope),
        )

    def _let_go(self, carry: Carry) -> Carry:
        """A slide ends when its threshold jumps away, at a breakpoint that has just been passed."""
        system, member = self.setting.system, self.setting.held(carry)
        if not (system.dynamics.switches and system.dynamics.equations.depends_on_time):
            return carry
        assert carry.sides is not None
        (a, b), position = carry.sides, carry.state.position
        old, new = (
            guards.compared(system, t, position, member, a)[0]
            for t in (carry.t - same_moment(carry.t), carry.t)
        )
        freed, truths = (a != b) & (abs(new - old) > abs(old)), guards.truths(system.dynamics, new)
        return carry._replace(sides=Sides(jnp.where(freed, truths, a), jnp.where(freed, truths, b)))

    def _through_any_moment(self, carry: Carry) -> Carry:
        # What the observer paused for comes first; the moment is then met by a step of no length.
        events, watch = carry.of(EventState), carry.find(Guards)
        due = ~carry.paused & (events.due <= carry.t + same_moment(carry.t))
        happens = jnp.any(due)
        if watch is not None:
            watch = confirming.confirmed(self.setting, carry, carry.t - events.start)
            carry = _straight_on(carry, jnp.where(jnp.any(watch.fired) & ~happens, watch.lead, 0))
            watch = confirming.with_jumped(self.setting, carry, watch)
            carry, happens = carry.with_piece(watch), happens | jnp.any(watch.fired)
        log = carry.find(EventLog)
        keeps_states = log is not None and log.before is not None
        jump = functools.partial(moments.at_moment, carry.t, due, watch, keeps_states)
        state, outcome = self.setting.system.jumped(carry.state, self.setting.held(carry), jump)
        before = carry.state
        if past := carry.find(Past):  # it echoes the moment, and so must know how that can move
            timing = functools.partial(moments.timing, carry.t, due, watch)
            moved, _ = self.setting.system.jumped(before, self.setting.held(carry), timing)
            carry = carry.with_piece(past.with_moment(select(happens, moved, past.values.moment)))
        state, sides = select(happens, (state, outcome.sides), (carry.state, carry.sides))
        carry = self.inner.restart(carry._replace(state=state, sides=sides))
        carry = self.setting.observed(carry, before, happens)
        carry = logged(carry, outcome.acted, outcome.before)
        events = select(happens, self._after_moment(carry, jnp.any(due)), events)._replace(
            due=jnp.where(due, self._next_times(carry.t), events.due),
            counts=events.counts + outcome.acted,
            stopped=outcome.stopped,
        )
        carry = carry.with_piece(events)
        if watch is not None:
            carry = carry.with_piece(self._renewed(carry, happens))
        carry = carry.failing(outcome.negative, Status.NEGATIVE_DENSITY)
        return carry.failing((events.crowd >= _CROWDED) | outcome.pinned, Status.EVENTS_PILE_UP)

    def _after_moment(self, carry: Carry, is_timed: Array) -> EventState:
        events = carry.of(EventState)
        spacing = carry.t - events.last
        close = spacing <= _CLOSE * abs(carry.t)
        hopeless = carry.horizon - carry.t > _HOPELESS * spacing
        if self.is_rough:
            close, hopeless = spacing <= same_moment(carry.t), hopeless & is_timed
        more = jnp.where(close, _PER_CLOSE_MOMENT, 1)
        crowd = jnp.where(close | hopeless, events.crowd + more, 0).astype(jnp.int32)
        return events._replace(last=carry.t, spacing=spacing, crowd=crowd)

    def _renewed(self, carry: Carry, happened: Array) -> Guards:
        watch, now = carry.of(Guards), guards.read_at(self.setting, carry)
        # The first step must take the guard that has just fired out of its blur.
        usual = jnp.minimum(carry.of(StepSize).dt / self.stride, carry.of(EventState).spacing)
        least_step = 2 * jnp.sqrt(self.setting.accuracy.rtol) * usual
        kept = watch._replace(
            value=now.value - watch.offset, slope=now.slope, fired=jnp.zeros_like(watch.fired)
        )
        slack = watch.offset + jnp.maximum(watch.blur, abs(now.slope) * least_step)
        return select(happened, locating.begun(now, carry.t, carry.t, least_step, slack), kept)

    @property
    def barriers(self) -> list["Events"]:
        """Its thresholds are a `noise.stepper.Barrier`, through the members below."""
        return [self] if self._has_guards else []

    @property
    def shortest_interval(self) -> float:
        jumps = self.setting.system.dynamics.jumps
        return _NEAR_EVENT if any(jump.condition for jump in jumps) else _NEAR_SWITCH

    @property
    def finest_interval(self) -> float:
        return self.shortest_interval

    def gaps(self, setting: object, carry: Carry) -> guards.GuardValues:
        return guards.read_at(self.setting, carry)

    @property
    def sets_off_events(self) -> bool:
        return self.shortest_interval == _NEAR_EVENT

    def crossed(self, setting: object, before: Carry, after: Carry, bridge: object) -> Carry:
        """An increment ends a slide, and fires the guards of the thresholds that it has crossed."""
        system, member = self.setting.system, self.setting.member
        assert after.sides is not None
        a, b = after.sides
        old, new = (
            guards.compared(system, after.t, carry.state.position, member, a)[0]
            for carry in (before, after)
        )
        truths = guards.truths(system.dynamics, new)
        freed = (a != b) & (old != new)
        after = after._replace(
            sides=Sides(jnp.where(freed, truths, a), jnp.where(freed, truths, b))
        )
        if system.dynamics.switches:
            after = self.inner.restart(after)
        watch, now = after.of(Guards), guards.read_at(self.setting, after)
        value = now.value - watch.offset
        watch = watch._replace(
            value=value,
            slope=now.slope,
            fired=value > 0,
            blur=0 * watch.blur,
            lead=0 * watch.lead,
            smooth=jnp.array(False),
        )
        return after.with_piece(watch)

    def is_reached(self, carry: Carry) -> Array:
        return jnp.any(carry.of(Guards).fired)


def _straight_on(carry: Carry, lead: Scalar) -> Carry:
    """Euler's step over the last sliver of time before a guard's zero."""
    moved = jax.tree.map(lambda u, k: u + lead * k, carry.state, carry.slope)
    return carry._replace(t=carry.t + lead, state=select(lead != 0, moved, carry.state))


def logged(carry: Carry, acted: Array, before: Array | None) -> Carry:
    if (log := carry.find(EventLog)) is None:
        return carry
    for k, count in enumerate(carry.of(EventState).counts):
        row = k * LOGGED + jnp.minimum(count, LOGGED - 1)
        old = jax.tree.map(functools.partial(row_of, row=row), log)
        new = EventLog(carry.t, None if before is None or log.before is None else before[k])
        log = with_row(log, row, select(acted[k] & (count < LOGGED), new, old))
    return carry.with_piece(log)
