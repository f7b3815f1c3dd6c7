"""What happens to a walker between two segments: species end, and events and switches act."""

from typing import TYPE_CHECKING

import jax.numpy as jnp

from jaxpp.engine.stepping import course, guards
from jaxpp.engine.stepping.arithmetic import select
from jaxpp.engine.stepping.pace import LAST_MOMENTS, shortest_step
from jaxpp.engine.system import GONE, State

if TYPE_CHECKING:
    from jaxpp.engine.stepping.stepper import Stepper, Walker


def without_the_ended(stepper: "Stepper", walker: "Walker") -> "Walker":
    """A logarithm that plunges too fast for the clock belongs to a species that reaches 0."""
    system, pace, dynamics = stepper.system, walker.pace, stepper.system.dynamics
    here, falls = map(system.unpack, (walker.state.position, walker.slope.position))
    ended = falls * LAST_MOMENTS * shortest_step(walker.t) < -1e-3
    ended &= dynamics.mask(dynamics.ending) & system.unpack(stepper.member.present)
    state = State(system.pack(jnp.where(ended, GONE, here)), walker.state.extra)
    dt = jnp.where(jnp.any(ended), 10 * LAST_MOMENTS * shortest_step(walker.t), pace.dt)
    return walker._replace(
        state=state, slope=stepper.slope(walker.t, state), pace=pace._replace(dt=dt)
    )


def through_moment(stepper: "Stepper", walker: "Walker") -> "Walker":
    # What the system paused for comes first; the moment is then met by a step of no length.
    system, pace = stepper.system, walker.pace
    t, state, way, happened, status = course.through(
        system, stepper.member, walker, walker.slope, ~pace.paused
    )
    after = stepper.on(way)
    slope = after.slope(t, state)
    seen = select(happened, system.observe(pace.seen, t, state, after.member)[0], pace.seen)
    if (watch := pace.watch) is not None:
        value, rate = guards.with_slopes(system, t, state.position, slope.position, after.member)
        least = 2 * jnp.sqrt(stepper.accuracy.rtol) * jnp.minimum(pace.dt, way.spacing)
        kept = watch._replace(
            value=value - watch.offset, slope=rate, fired=jnp.zeros_like(watch.fired)
        )
        watch = select(happened, guards.begun(value, rate, t, t, least), kept)
    pace, status = pace._replace(seen=seen, watch=watch), jnp.maximum(walker.status, status)
    return walker._replace(t=t, state=state, slope=slope, pace=pace, course=way, status=status)
