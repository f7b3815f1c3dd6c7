"""The innermost stepper of a delay equation.

It calls the solver's steps in a loop of its own. In `diffeqsolve` the past would have to ride in
the solver's state, which that loop copies at every step to undo a rejected one.

Where a lag is shorter than the step, the step needs its own interpolant. It is then tried with a
guess, and again with what that gave, until the two agree (Bellen and Zennaro 2003, section 3.3).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates import lagged
from jaxpp.engine.coordinates.member import GONE, Losses, Member
from jaxpp.engine.past import SMOOTH, Past, Values, closeness, polynomial
from jaxpp.engine.status import Status
from jaxpp.engine.stepping import health, methods, step_size
from jaxpp.engine.stepping.branching import in_any_member
from jaxpp.engine.stepping.control import Control, ControlState
from jaxpp.engine.stepping.delays import kinks
from jaxpp.engine.stepping.delays.kinks import Kinks
from jaxpp.engine.stepping.flow import Field, Flow
from jaxpp.engine.stepping.interface import Carry, Goal, Scalar, Step
from jaxpp.engine.system import State, System
from jaxpp.modeling.delays import Delays
from jaxpp.modeling.tracing.hints import unwritten_zeros

_MOST_TRIES = 6  # of one step; then it is too long for its tries to converge
_FAR_OFF = 1e3  # a squared error that shortens such a step by about half
_SPARE_ROWS = 3
# A logarithm cannot return from 0. So in the long-run analyses, an event that would remove all of a
# population that its own past refills leaves this share. Runs and fits take the safe form instead.
LEFT_BY_A_REMOVAL = 1e-7


class _Loop(NamedTuple):
    t: Scalar
    next_t: Scalar
    state: State
    slope: State
    tries: Scalar
    status: Scalar
    ends: Scalar
    control: ControlState
    past: Past


def _with_first_links(t0: Scalar) -> Any:
    def change(system: System, state: State, member: Member) -> State:
        return State(state.position, lagged.first_links(system, t0, state.position, member))

    return change


@dataclass(frozen=True)
class DelayedFlow(Flow):
    solver: methods.WithPast

    @property
    def _delays(self) -> Delays:
        assert self.setting.system.dynamics.delays is not None
        return self.setting.system.dynamics.delays

    @property
    def _degree(self) -> int:
        return 7 if self.solver.name == methods.HIGH_ORDER.name else 4

    def _constant(self, state: State) -> tuple[State, ...]:
        return (state, *[jax.tree.map(jnp.zeros_like, state)] * self._degree)

    def init(self, carry: Carry) -> Carry:
        setting, delays, t0 = self.setting, self._delays, carry.t
        system, member, state = setting.system, setting.member, carry.state
        if delays.chains:
            state = system.changed(state, member, _with_first_links(t0))
        room, constant = self.solver.room if delays.lags else 2, self._constant(state)
        earlier = delays.earlier(t0, member.params)
        highs = [kinks.next_in_history(setting, time, t0, jnp.array(True)) for time in earlier]

        def blank(like: Array) -> Array:
            return unwritten_zeros((*like.shape, room), like.dtype)

        past = Past(
            values=Values(jax.tree.map(blank, constant), constant, left=state, moment=constant[1]),
            starts=blank(t0),
            paces=blank(t0),
            orders=blank(jnp.int32(0)),
            entries=jnp.int32(0),
            ahead_start=t0,
            ahead_pace=0 * t0,
            t0=t0,
            cursors=jnp.zeros(delays.lags, jnp.int32),
            lows=jnp.full_like(earlier, -jnp.inf),
            highs=jnp.minimum(jnp.array(highs, t0.dtype), t0),
        ).with_entry(t0, 0 * t0, SMOOTH, constant, jnp.array(True))
        first = Kinks(order=jnp.int32(0), t=t0, slope=system.unpack(state.position))
        carry = super().init(carry._replace(state=state).with_piece(past).with_piece(first))
        has_a_past = system.dynamics.mask(delays.given) & ~system.unpack(member.present)
        if member.losses:  # then its past does not bring it back
            has_a_past &= ~system.unpack(carry.of(Losses).coordinates)
        carry = carry.failing(jnp.any(has_a_past) & (not system.tracks_absent), Status.REFILLED)
        return carry.failing(self._looks_ahead(t0), Status.NEGATIVE_LAG)

    def _looks_ahead(self, t: Scalar) -> Array:
        delays, params = self._delays, self.setting.member.params
        are_earlier = delays.earlier(t, params) <= t + closeness(t, t)
        return ~(jnp.all(are_earlier) & jnp.all(delays.mean_times(params, t.dtype) >= 0))

    def restart(self, carry: Carry) -> Carry:
        """After a jump, a lag of 0 must find the new state."""
        carry, past = self._refilled(carry), carry.of(Past)
        pairs = zip(*map(jax.tree.leaves, (carry.state, past.latest_at(carry.t))))
        near = 1e3 * float(jnp.finfo(carry.t.dtype).eps)
        is_known = jnp.all(
            jnp.stack([jnp.all(abs(a - b) <= near * (abs(a) + abs(b))) for a, b in pairs])
        )
        ahead, start = select(
            is_known, (past.values.ahead, past.ahead_start), (self._constant(carry.state), carry.t)
        )
        past = past._replace(values=past.values._replace(ahead=ahead), ahead_start=start)
        return super().restart(carry.with_piece(past))

    def _refilled(self, carry: Carry) -> Carry:
        system, dynamics = self.setting.system, self.setting.system.dynamics
        if not (self._delays.refilled and dynamics.jumps):
            return carry
        here, left = (
            system.unpack(one.position) for one in (carry.state, carry.of(Past).values.left)
        )
        counted = dynamics.mask(self._delays.refilled) | (
            np.arange(dynamics.size) >= dynamics.equations.size
        )
        is_removed = counted & dynamics.is_log & (here < left + GONE / 4)
        if losses := carry.find(Losses):
            is_removed &= ~system.unpack(losses.coordinates)
        if not system.tracks_absent:
            return carry.failing(jnp.any(is_removed), Status.REFILLED)
        position = system.pack(jnp.where(is_removed, left + math.log(LEFT_BY_A_REMOVAL), here))
        return carry._replace(state=carry.state._replace(position=position))

    def step(self, carry: Carry, goal: Goal) -> Carry:
        setting, delays = self.setting, self._delays
        if delays.lags or setting.system.dynamics.jumps:
            carry = kinks.entered(setting, carry, kinks.highest_order(delays, self._degree + 1))
        goal = goal._replace(budget=jnp.minimum(goal.budget, health.steps_to_checkup(carry)))
        control = Control(setting, goal, jnp.where(carry.t < carry.horizon, carry.horizon, jnp.inf))
        past, zero = carry.of(Past), jax.tree.map(jnp.zeros_like, carry.state)
        straight = (carry.state, carry.slope, *[zero] * (self._degree - 1))
        past = past._replace(
            values=past.values._replace(ahead=straight),
            ahead_start=carry.t,
            ahead_pace=jnp.ones_like(carry.t),
        )
        begun = control.begun(carry)
        first = _Loop(
            t=carry.t,
            next_t=self._end_of_step(past, carry.t, control.next_time(carry.t, begun)),
            state=carry.state,
            slope=carry.slope,
            tries=jnp.int32(0),
            status=jnp.int32(Status.OK),
            ends=self._is_at_an_echo(past, carry.t) | ~carry.ok,
            control=begun,
            past=past,
        )
        member = setting.held(carry)
        last = lax.while_loop(
            lambda now: in_any_member(~now.ends),
            lambda now: self._turn(control, member, now),
            first,
        )
        moved = control.ended(carry, last.control).with_piece(last.past)
        moved = moved._replace(
            t=last.t, state=last.state, status=jnp.where(carry.ok, last.status, carry.status)
        )
        moved = self.restart(kinks.echoed(setting, moved) if delays.lags else moved)
        past, slope = moved.of(Past), setting.system.unpack(moved.slope.position)
        moved = moved.with_piece(past._replace(values=past.values._replace(left=moved.state)))
        return moved.with_piece(moved.of(Kinks)._replace(t=moved.t, slope=slope))

    def _is_at_an_echo(self, past: Past, t: Scalar) -> Array:
        return jnp.any(jnp.logical_or(*kinks.have_left(self.setting, past, t)))

    def _shortest_lag(self, t: Scalar) -> Scalar:
        return (t - self._delays.earlier(t, self.setting.member.params)).min(initial=jnp.inf)

    def _end_of_step(self, past: Past, t: Scalar, wanted: Scalar) -> Scalar:
        """Two steps of a lag's length cost no more than two tries of a longer one."""
        if self._delays.are_fixed:
            lag = self._shortest_lag(0 * t)
            wanted = jnp.where(wanted - t < 2 * lag, jnp.minimum(wanted, t + lag), wanted)
        return jnp.maximum(kinks.up_to_an_echo(self.setting, past, t, wanted), t)

    def _turn(self, control: Control, member: Member, now: _Loop) -> _Loop:
        from jaxpp.engine.stepping.delays import tries

        setting, past, h = self.setting, now.past, now.next_t - now.t
        member = member._replace(past=past)
        made = tries.tried(
            setting,
            self.solver,
            Field(setting.system),
            (now.t, now.next_t, now.state, member),
            now.slope,
            self._degree,
        )
        pace = 1 / jnp.where(h > 0, h, jnp.inf)

        def miss(share: float) -> Scalar:
            guess, found = past.latest_at(now.t + share * h), polynomial(made.coefficients, share)
            return made.measure(jax.tree.map(jnp.subtract, found, guess))

        overlaps = self._shortest_lag(now.next_t) < h - closeness(now.next_t, now.t)
        is_finite = made.error < jnp.inf
        is_open = overlaps & is_finite & ~(miss(1.0) <= 1)
        repeats = is_open & (now.tries < _MOST_TRIES) & ((made.error <= 1) | (now.tries < 2))
        error = jnp.where(
            is_open, jnp.maximum(made.error, _FAR_OFF * (made.error <= 1)), made.error
        )
        ahead = select(
            is_finite,
            (made.coefficients, now.t, pace),
            (past.values.ahead, past.ahead_start, past.ahead_pace),
        )
        past = past._replace(
            values=past.values._replace(ahead=ahead[0]), ahead_start=ahead[1], ahead_pace=ahead[2]
        )
        step = Step(
            t0=now.t,
            t1=now.next_t,
            start=now.state,
            end=made.end,
            bend=made.bend,
            member=member._replace(past=past),
            accepted=(error <= 1) & ~now.ends,
            interpolant=lambda: lambda t: polynomial(made.coefficients, (t - now.t) * pace),
        )
        size = step_size.after(now.control.size, h, error, made.order, setting.accuracy.max_dt)
        # A step that an echo or a lag has cut short says little about the next.
        is_short = (error <= 1) & (h < 0.9 * now.control.size.dt) & (size.dt > h)
        size = size._replace(
            dt=jnp.where(is_short, jnp.maximum(size.dt, now.control.size.dt), size.dt)
        )
        decision = control.after(now.control, step, select(repeats, now.control.size, size))
        t, reached = decision.t, decision.state.reached
        past = self._remembering(past, now.t, pace, made.coefficients, decision.keeps, t)
        is_full = past.entries - past.cursors.min(initial=past.entries) > past.room - _SPARE_ROWS
        status = jnp.where(is_full & bool(self._delays.lags), Status.PAST_TOO_LONG, Status.OK)
        if not self._delays.are_fixed:
            status = jnp.where(self._looks_ahead(t), Status.NEGATIVE_LAG, status)
        after = _Loop(
            t=t,
            next_t=jnp.where(repeats, now.next_t, self._end_of_step(past, t, decision.next_t)),
            state=select(decision.keeps, made.end, now.state) if reached is None else reached,
            slope=select(decision.keeps, made.slope, now.slope),
            tries=jnp.where(repeats, now.tries + 1, 0),
            status=status.astype(jnp.int32),
            ends=decision.ends | self._is_at_an_echo(past, t) | (status != Status.OK),
            control=decision.state,
            past=past,
        )
        if setting.in_lanes:
            return after
        # Under `vmap` the block goes on together, so that no select has to copy the ring.
        kept = now._replace(
            past=now.past._replace(
                starts=past.starts,
                paces=past.paces,
                orders=past.orders,
                values=now.past.values._replace(ring=past.values.ring),
            )
        )
        return select(now.ends, kept, after)

    def _remembering(
        self, past: Past, start: Scalar, pace: Scalar, coefficients: Any, keeps: Array, t: Scalar
    ) -> Past:
        if not (delays := self._delays).lags:
            return past
        past = past.with_entry(start, pace, SMOOTH, coefficients, keeps)
        cursors = [
            past.entry_at(past.side_of(lag, t, earlier), past.cursors[lag], not delays.are_fixed)
            for lag, earlier in enumerate(delays.earlier(t, self.setting.member.params))
        ]
        return past._replace(cursors=jnp.stack(cursors))
