"""At a stop, which of the guards have really passed their thresholds.

The hot loop fires a guard that is about to reach 0. It cannot know that one only touches 0, or
that another has jumped in the sliver of time since its last step.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.events.locating import Guards
from jaxpp.engine.stepping.interface import Carry, Scalar, Setting, same_moment
from jaxpp.engine.stepping.step_size import StepSize

_TOLERANCES = 10  # a state at rest wanders by less
_STEPS_TO_SETTLE = 20
_A_WHILE = 1e-5  # of a step
_A_HAIR = 1e-2  # of the time that a guard takes to cross its blur


def confirmed(setting: Setting, carry: Carry, elapsed: Scalar) -> Guards:
    """Without the conditions that do not turn after all. `elapsed` is since the run began."""
    system, watch = setting.system, carry.of(Guards)
    extents = guards.extents(system, carry.t, carry.state.position, setting.member)
    is_condition = np.arange(len(watch.value)) >= len(system.dynamics.switches or ())
    is_condition[len(extents) :] = False
    extents = jnp.pad(extents, (0, len(watch.value) - len(extents)))
    # No guard is known more finely than the state is rounded.
    blur = jnp.maximum(watch.blur, guards.rounding_of(extents))
    fired = watch.fired & ~carry.paused
    if not is_condition.any():
        return watch._replace(fired=fired, blur=blur)

    # A stock that settles at K passes K by the solver's error alone. A guard that moves so slowly
    # must first rise by more than that error.
    error = _TOLERANCES * setting.accuracy.rtol * extents
    span = jnp.maximum(carry.of(StepSize).dt, elapsed / _STEPS_TO_SETTLE)
    is_idle = fired & is_condition & (abs(watch.slope) * span < error) & (watch.value < error)
    is_idle &= (watch.smooth | (not system.dynamics.diffusion)) & (elapsed > span)
    is_idle &= watch.slope != 0  # at rest to the last bit, it is no error that has moved it
    offset = watch.offset + jnp.where(is_idle, error, 0)
    if any(one.program.depends_on_time for one in guards.watched(system.dynamics)):
        touches = fired & is_condition & _only_touch(setting, carry)
        is_idle, offset = (
            is_idle | touches,
            offset + jnp.where(touches, jnp.maximum(watch.value, 0), 0),
        )
    return watch._replace(fired=fired & ~is_idle, offset=offset, blur=blur)


def _only_touch(setting: Setting, carry: Carry) -> Array:
    """Those that pass 0 by a rounding at most, as at a sine's crest or on a table's plateau."""
    system, watch, member = setting.system, carry.of(Guards), setting.held(carry)
    is_met = watch.fired & watch.smooth & (watch.slope > 0)
    hair = jnp.where(is_met, _A_HAIR * watch.blur / jnp.where(is_met, watch.slope, 1), 0).max()

    def values_after(time: Scalar) -> Array:
        position = tuple(u + time * k for u, k in zip(carry.state.position, carry.slope.position))
        return guards.values(system, carry.t + time, position, member)

    ahead = watch.lead + hair + same_moment(carry.t)
    later = values_after(ahead)
    x, watched = system.densities(carry.state.position, member), guards.watched(system.dynamics)
    params = system.dynamics.with_past(member.params, x)
    rounding = jnp.concatenate([one.roundings(carry.t, x, params) for one in watched])
    rounding = jnp.pad(rounding, (0, len(later) - len(rounding)))
    # On a plateau >= holds for a while. At a crest it holds for an instant, which does not count.
    stays = (later == guards.just_past(later)) & (watch.offset == 0)
    stays &= values_after(ahead + _A_WHILE * carry.of(StepSize).dt) > 0
    return (jnp.maximum(watch.value, later - watch.offset) <= rounding) & ~stays


def with_jumped(setting: Setting, carry: Carry, watch: Guards) -> Guards:
    """With those that the time has just thrown past 0, at a breakpoint or before a moment."""
    dynamics = setting.system.dynamics
    if not (
        dynamics.delays or any(one.program.depends_on_time for one in guards.watched(dynamics))
    ):
        return watch
    now = guards.values(setting.system, carry.t, carry.state.position, setting.held(carry))
    jumped = (now - watch.offset > watch.blur) & ~watch.fired & ~carry.paused
    smooth = watch.smooth & jnp.any(watch.fired)
    return watch._replace(
        fired=watch.fired | jumped,
        value=jnp.where(jumped, now - watch.offset, watch.value),
        slope=jnp.where(jumped, 0, watch.slope),
        smooth=jnp.where(jnp.any(jumped), smooth, watch.smooth),
    )
