"""The innermost stepper of a map.

The state jumps at each whole time, and stands still between them. So a map can be asked for any
time, and what analyses do for pulses, such as carrying tangents through a jump, serves it too.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates import generations
from jaxpp.engine.status import Status
from jaxpp.engine.stepping import health
from jaxpp.engine.stepping.control import Control, ControlState
from jaxpp.engine.stepping.interface import Carry, Goal, Scalar, Setting, Step
from jaxpp.engine.stepping.noise import brownian, spacing
from jaxpp.engine.stepping.step_size import StepSize
from jaxpp.engine.system import State
from jaxpp.modeling.parameters import Params


class _Loop(NamedTuple):
    t: Scalar
    state: State
    status: Scalar
    control: ControlState
    ends: Scalar


@dataclass(frozen=True)
class Map:
    setting: Setting

    tallies = False
    interpolates = True

    def init(self, carry: Carry) -> Carry:
        size = StepSize(dt=jnp.ones_like(carry.t), log_error=jnp.float32(0))
        return self.restart(carry).with_piece(size)

    def restart(self, carry: Carry) -> Carry:
        return carry._replace(slope=jax.tree.map(jnp.zeros_like, carry.state))

    def look_ahead(self, carry: Carry) -> Carry:
        return carry

    def next_stop(self, carry: Carry) -> Scalar:
        return jnp.full_like(carry.t, jnp.inf)

    def reach(self, carry: Carry) -> Scalar:
        return jnp.floor(carry.t) + 1

    def _shocks(self, t: Scalar, x: Array, p: Params) -> Array:
        """The draws belong to the time, so that a run that starts later meets later noise."""
        dynamics, stream = self.setting.system.dynamics, spacing.stream_of(self.setting.member)
        assert dynamics.diffusion is not None
        key = brownian.words_of(stream.key_low)[0], brownian.words_of(stream.key_high)[0]
        draws = brownian.of_cell(key, t, dynamics.diffusion.noise.motions)
        return generations.shocks_of(dynamics, draws, t, x, p)

    def _generation(self, t: Scalar, state: State) -> tuple[State, Scalar]:
        """The next state, and its status."""
        system, member = self.setting.system, self.setting.member
        is_noisy = system.dynamics.diffusion and system.draws_noise
        shocks = functools.partial(self._shocks, t) if is_noisy else None
        jump = functools.partial(generations.advanced, t, shocks)
        after, is_negative = system.advanced(t, state, member, jump)
        is_undefined = jnp.any(jnp.isnan(system.unpack(after.position)))
        status = jnp.where(health.is_huge(self.setting, after.position), Status.DIVERGED, Status.OK)
        status = jnp.where(is_undefined, Status.NON_FINITE, status)
        return after, jnp.where(is_negative, Status.NEGATIVE_DENSITY, status).astype(jnp.int32)

    def step(self, carry: Carry, goal: Goal) -> Carry:
        horizon = jnp.where(carry.t < carry.horizon, carry.horizon, jnp.inf)
        control, latest = Control(self.setting, goal, horizon), jnp.minimum(goal.t, horizon)

        member = self.setting.held(carry)

        def turn(now: _Loop) -> _Loop:
            whole = jnp.floor(now.t)
            after, status = self._generation(whole, now.state)
            is_ok = status == Status.OK
            step = Step(
                t0=now.t,
                t1=whole + 1,
                start=now.state,
                end=select(is_ok, after, now.state),
                bend=tuple(map(jnp.zeros_like, after.position)),
                member=member,
                accepted=jnp.array(True),
                interpolant=lambda: lambda t: now.state,
            )
            decision = control.after(now.control, step, now.control.size)
            return _Loop(
                t=jnp.where(decision.keeps & is_ok, step.t1, now.t),
                state=select(decision.keeps, step.end, now.state),
                status=jnp.where(decision.keeps, status, Status.OK).astype(jnp.int32),
                control=decision.state,
                ends=decision.ends | ~is_ok,
            )

        def goes_on(now: _Loop) -> Any:
            return ~now.ends & (jnp.floor(now.t) + 1 <= latest)

        first = _Loop(
            carry.t, carry.state, jnp.int32(Status.OK), control.begun(carry), jnp.array(False)
        )
        last = lax.while_loop(goes_on, turn, first)
        moved = control.ended(carry, last.control)
        return moved._replace(
            t=jnp.where(last.ends, last.t, jnp.maximum(latest, last.t)),
            state=self.setting.system.tidy(last.state),
            status=jnp.where(carry.ok, last.status, carry.status),
        )

    def at_stop(self, carry: Carry) -> Carry:
        return self.screened(carry)

    def screened(self, carry: Carry) -> Carry:
        return health.screened(self.setting, carry)
