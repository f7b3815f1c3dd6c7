"""Species that reach 0 in finite time, as under a fixed quota or a square-root response.

Their logarithm has a pole there, and the steps shrink toward it without end. So the hot loop is
stopped a little before the clock gives out, and whoever then plunges is removed.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.stepping.interface import Carry, Goal, Trial, Wrapper
from jaxpp.engine.stepping.step_size import StepSize, shortest_step, with_step

_LAST_MOMENTS = 16  # shortest steps
_PLUNGE = -1e-3  # a logarithm that falls by more than this within them is at its pole
_FRESH_STEP = 10 * _LAST_MOMENTS  # shortest steps, so that the others get going again


@dataclass(frozen=True)
class _NearPole:
    cuts_steps = False

    def own(self, carry: Carry) -> None:
        return None

    def longest_step(self, own: None) -> None:
        return None

    def review(self, own: None, trial: Trial) -> tuple[None, Trial]:
        near = trial.next_dt < _LAST_MOMENTS * shortest_step(trial.step.reached)
        return None, trial._replace(stops=trial.stops | near)


@dataclass(frozen=True)
class FiniteTimeExtinction(Wrapper):
    def step(self, carry: Carry, goal: Goal) -> Carry:
        return self.inner.step(carry, goal.watched_by(_NearPole()))

    def at_stop(self, carry: Carry) -> Carry:
        system = self.setting.system
        fall = system.unpack(carry.slope.position) * _LAST_MOMENTS * shortest_step(carry.t)
        can_end = system.dynamics.mask(system.dynamics.ending)
        ended = (fall < _PLUNGE) & can_end & system.unpack(self.setting.member.present)
        position = system.pack(jnp.where(ended, GONE, system.unpack(carry.state.position)))
        dt = jnp.where(jnp.any(ended), _FRESH_STEP * shortest_step(carry.t), carry.of(StepSize).dt)
        carry = with_step(carry._replace(state=carry.state._replace(position=position)), dt)
        return self.inner.at_stop(self.inner.restart(carry))
