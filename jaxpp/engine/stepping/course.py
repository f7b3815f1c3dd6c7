"""A member's way through its events and switches: what it carries, and what a moment does to it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.engine.status import Status
from jaxpp.engine.stepping import guards, jumps
from jaxpp.engine.stepping.arithmetic import select
from jaxpp.engine.system import Member, Sides, State, System
from jaxpp.modeling.dynamics import Dynamics

LOGGED = 64  # times of each event
_CLOSE = 1e-8  # of the clock; moments that follow each other so closely are piling up
_HOPELESS = 1e9  # moments still to come, at the present pace
_CROWD, _PER_CLOSE = 2000, 400


class Course(NamedTuple):
    sides: Sides | None
    due: Array  # (events,): the next time of each
    counts: Array
    last: Array  # the time of the last moment
    spacing: Array  # before that
    crowd: Array  # grows while moments come too fast, and is reset when they do not
    stopped: Array
    log: Array | None  # (events * LOGGED,): the first times of each


def room(dynamics: Dynamics) -> int:
    """At least as many numbers as a walker holds for its course."""
    guarded = sum(map(len, guards.watched(dynamics)))
    return (LOGGED + 2) * len(dynamics.jumps) + 4 * guarded + 20 if dynamics.is_hybrid else 0


def _next_times(dynamics: Dynamics, t: Array, member: Member) -> Array:
    times = [jump.after(t + jumps.tolerance(t), member.params) for jump in dynamics.jumps]
    return jnp.array(times, t.dtype)


def begin(system: System, t: Array, state: State, member: Member, logs: bool) -> Course:
    """No event acts at the start, and a condition that is true there waits."""
    dynamics, count = system.dynamics, len(system.dynamics.jumps)
    sides = (
        guards.first_sides(system, t, state.position, member) if guards.watched(dynamics) else None
    )
    log = jnp.full(count * LOGGED, jnp.nan, t.dtype) if logs and count else None
    due, far, zero = _next_times(dynamics, t, member), jnp.full_like(t, jnp.inf), jnp.int32(0)
    return Course(sides, due, jnp.zeros(count, jnp.int32), -far, far, zero, jnp.array(False), log)


class Passage(NamedTuple):
    t: Array
    state: State
    course: Course
    happened: Array
    status: Array


def through(system: System, member: Member, walker: Any, slope: State, allowed: Array) -> Passage:
    """The walker's time, state and course after any moment that it has reached."""
    t, state, course, watch = walker.t, walker.state, walker.course, walker.pace.watch
    due, fired = allowed & (course.due <= t + jumps.tolerance(t)), jnp.array(False)
    if watch is not None:
        watch = watch._replace(fired=watch.fired & allowed)
        fired = jnp.any(watch.fired)
        lead = jnp.where(fired & ~jnp.any(due), watch.lead, 0)
        t = t + lead
        state = select(lead != 0, jax.tree.map(lambda u, k: u + lead * k, state, slope), state)
    happened = fired | jnp.any(due)
    after, facts = system.jumped(state, member, functools.partial(jumps.at_moment, t, due, watch))
    spacing = t - course.last
    close, hopeless = spacing <= _CLOSE * abs(t), walker.horizon - t > _HOPELESS * spacing
    if system.dynamics.diffusion:  # noise crosses a threshold many times in quick succession
        close, hopeless = spacing <= jumps.tolerance(t), jnp.array(False)
    crowd = jnp.where(close | hopeless, course.crowd + jnp.where(close, _PER_CLOSE, 1), 0)
    log = course.log
    for k in range(len(course.counts) * (log is not None)):
        row = k * LOGGED + jnp.minimum(course.counts[k], LOGGED - 1)
        old = jax.lax.dynamic_index_in_dim(log, row, keepdims=False)
        new = jnp.where(facts.acted[k] & (course.counts[k] < LOGGED), t, old)
        log = jax.lax.dynamic_update_index_in_dim(log, new, row, 0)
    last, spacing, crowd = select(happened, (t, spacing, crowd.astype(jnp.int32)), course[3:6])
    times = jnp.where(due, _next_times(system.dynamics, t, member), course.due)
    sides = select(happened, facts.sides, course.sides)
    course = Course(
        sides, times, course.counts + facts.acted, last, spacing, crowd, facts.stopped, log
    )
    status = jnp.where(crowd >= _CROWD, Status.EVENTS_PILE_UP, Status.OK)
    status = jnp.where(facts.negative, Status.NEGATIVE_DENSITY, status).astype(jnp.int32)
    return Passage(t, select(happened, after, state), course, happened, status)
