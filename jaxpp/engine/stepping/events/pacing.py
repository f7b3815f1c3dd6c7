"""Keeping steps short beside the waves that a comparison depends on.

Where the state is calm, the error control would let one step span many turns of a sine, and the
guards at its two ends would say nothing of what lies between.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping.events.guards import watched
from jaxpp.engine.stepping.interface import Carry, Scalar, Trial
from jaxpp.engine.stepping.step_size import shortest_step
from jaxpp.engine.system import State, System
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.thresholds import phases_of, waves_of

_USUAL, _LONGEST = 1 / 8, 1 / 5  # turns in a step
_PAST_A_JUMP = 1e-4  # turns; a step ends so soon after a remainder has started again
_FINEST = 16  # shortest steps


def has_waves(dynamics: Dynamics) -> bool:
    return any(map(waves_of, watched(dynamics)))


@dataclass(frozen=True)
class Pacer:
    """A monitor that reviews each step before the guards do."""

    system: System

    cuts_steps = False

    def own(self, carry: Carry) -> None:
        return None

    def longest_step(self, own: None) -> None:
        return None

    def _phases(self, t: Scalar, state: State, member: Member) -> tuple[Array, np.ndarray]:
        """With whether each is that of a remainder."""
        x, phases, jumps = self.system.densities(state.position, member), [], []
        for one in filter(waves_of, watched(self.system.dynamics)):
            for phase, (_, is_rem) in zip(
                phases_of(one, t, x, self.system.dynamics.with_past(member.params, x)),
                waves_of(one),
            ):
                phases.append(phase)
                jumps += [is_rem] * len(phase)
        return jnp.concatenate(phases), np.array(jumps)

    def review(self, own: None, trial: Trial) -> tuple[None, Trial]:
        step, h = trial.step, trial.step.t1 - trial.step.t0
        start, jumps = self._phases(step.t0, step.start, step.member)
        rise = self._phases(step.t1, step.end, step.member)[0] - start
        turns = jnp.where(abs(rise) > 0, abs(rise), 0)
        too_long, wanted = turns > _LONGEST, jnp.full_like(turns, _USUAL)
        if jumps.any():
            to_jump = jnp.where(rise > 0, jnp.floor(start) + 1 - start, start - jnp.floor(start))
            passes = jumps & (turns > to_jump + 2 * _PAST_A_JUMP)
            too_long |= passes
            wanted = jnp.where(passes, jnp.minimum(to_jump + _PAST_A_JUMP, _USUAL), wanted)
        finest = _FINEST * shortest_step(step.t1)
        longest = jnp.maximum(h / jnp.max(turns / wanted), finest / 2)
        accepted = step.accepted & ~(jnp.any(too_long) & (h > finest))
        dt = jnp.where(step.accepted, jnp.fmin(trial.next_dt, longest), trial.next_dt)
        return None, trial._replace(step=step._replace(accepted=accepted), next_dt=dt)
