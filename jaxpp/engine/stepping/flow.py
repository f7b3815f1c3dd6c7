"""The innermost stepper of a differential equation: each of its segments is one `diffeqsolve`."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping import health
from jaxpp.engine.stepping.control import Control
from jaxpp.engine.stepping.interface import Carry, Goal, Scalar, Setting
from jaxpp.engine.stepping.step_size import StepSize, first_step
from jaxpp.engine.system import State, System
from jaxpp.modeling.tracing.keyed import jit_by_first


@dataclass(frozen=True)
class Field:
    """Equal for equal systems, so that JAX traces each field once."""

    system: System

    @jit_by_first
    def __call__(self, t: Scalar, state: State, member: Member) -> State:
        return self.system.field(t, state, member)


@dataclass(frozen=True)
class Flow:
    setting: Setting
    solver: Any  # a `methods.Method`, or the user's diffrax solver

    tallies = False
    interpolates = True

    def init(self, carry: Carry) -> Carry:
        carry, setting = self.restart(carry), self.setting
        here, system = carry.state.position, setting.system
        rates = system.unpack(carry.slope.position) / system.unpack(
            system.scales(here, here, setting.member)
        )
        dt = first_step(carry.t, jnp.max(abs(rates)))
        size = StepSize(dt=jnp.minimum(dt, setting.accuracy.max_dt), log_error=jnp.float32(0))
        return carry.with_piece(size).with_piece(health.first_checkup(carry))

    def restart(self, carry: Carry) -> Carry:
        slope = Field(self.setting.system)(carry.t, carry.state, self.setting.held(carry))
        return carry._replace(slope=slope)

    def look_ahead(self, carry: Carry) -> Carry:
        return carry

    def next_stop(self, carry: Carry) -> Scalar:
        return jnp.full_like(carry.t, jnp.inf)

    def reach(self, carry: Carry) -> Scalar:
        return carry.t + carry.of(StepSize).dt

    def step(self, carry: Carry, goal: Goal) -> Carry:
        from jaxpp.engine.stepping import solving

        setting = self.setting
        goal = goal._replace(budget=jnp.minimum(goal.budget, health.steps_to_checkup(carry)))
        control = Control(setting, goal, jnp.where(carry.t < carry.horizon, carry.horizon, jnp.inf))
        reached = solving.solve(Field(setting.system), self.solver, control, carry)
        moved = control.ended(carry, reached.control)
        moved = moved._replace(t=reached.t, state=setting.system.tidy(reached.state))
        if reached.slope is None or moved.state is not reached.state:
            return self.restart(moved)
        return moved._replace(slope=reached.slope)

    def at_stop(self, carry: Carry) -> Carry:
        return health.judged(self.setting, carry)

    def screened(self, carry: Carry) -> Carry:
        return health.screened(self.setting, carry)
