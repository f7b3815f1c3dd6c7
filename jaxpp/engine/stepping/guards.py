"""Watching for the moment at which a comparison flips, or a slide along a threshold ends.

Each has a guard, which is negative until then. The step controller closes in on its zero by
Newton's method, and also shortens a step inside which it might rise above zero and fall again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.engine.groups import layout_of
from jaxpp.engine.stepping.pace import shortest_step
from jaxpp.engine.system import Member, Sides, System, Vector
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.thresholds import Thresholds


class Watch(NamedTuple):
    """The guards after the last accepted step."""

    value: Array
    slope: Array
    offset: Array  # taken off each, so that rounding does not leave it above 0 after a moment
    fired: Array
    blur: Array  # how near to 0 each must be to fire
    lead: Array  # the time still to go to the zero of those that fired
    smooth: Array  # false if they jumped past it
    reach: Array  # the longest next step
    since: Array  # the time of the last moment


def watched(dynamics: Dynamics) -> list[Thresholds]:
    """In the order of `Sides`."""
    return [one for one in (dynamics.switches, *(j.condition for j in dynamics.jumps)) if one]


def exact_state(system: System, position: Vector, member: Member) -> Array:
    """The densities, with 0 for what is absent."""
    x, here = system.densities(position, member), system.located(position, member)
    absent = here == -jnp.inf
    if system.dynamics.in_shares:
        scales = layout_of(system.dynamics).scales(jnp, here[len(x) :])
        absent = absent[: len(x)] | (scales == -jnp.inf)
    return jnp.where(absent, 0, x)


def compared(
    system: System, t: Array, position: Vector, member: Member, sides: Array | None
) -> tuple[Array, list[Array]]:
    """Every comparison's gap, and each condition's truth; both with the comparisons at `sides`."""
    gaps, truths, start = [], [], 0
    for one in watched(system.dynamics):
        is_condition = one is not system.dynamics.switches
        x = (exact_state if is_condition else System.densities)(system, position, member)
        own = None if sides is None else sides[start : start + len(one)]
        result, gap = one(t, x, member.params, own)
        gaps.append(gap)
        truths += [result[0] != 0] * is_condition
        start += len(one)
    return jnp.concatenate(gaps), truths


def truths(dynamics: Dynamics, gaps: Array) -> Array:
    closed = [flag for one in watched(dynamics) for flag in one.closed]
    return jnp.where(jnp.array(closed), gaps >= 0, gaps > 0)


def first_sides(system: System, t: Array, position: Vector, member: Member) -> Sides:
    sides = truths(system.dynamics, compared(system, t, position, member, None)[0])
    return Sides(sides, sides)


def values(system: System, t: Array, position: Vector, member: Member) -> Array:
    """A guard for each comparison; with switches, two more for leaving a slide on side a or b."""
    assert member.sides is not None
    a, b = member.sides
    gaps = compared(system, t, position, member, a)[0]
    guards = jnp.where(a == b, jnp.where(a, -gaps, gaps), -1)
    if not system.dynamics.switches:
        return guards
    _, push_a, push_b, _ = system.sliding(t, position, member)
    return jnp.concatenate([guards, jnp.where(jnp.any(a != b), jnp.stack([-push_a, push_b]), -1)])


def with_slopes(
    system: System, t: Array, position: Vector, motion: Vector, member: Member
) -> tuple[Array, Array]:
    found = jax.jvp(
        lambda t, u: values(system, t, u, member), (t, position), (jnp.ones_like(t), motion)
    )
    return found[0], jnp.where(jnp.isfinite(found[1]), found[1], 0)


def _distance(value: Array, slope: Array, bend: Array | float) -> Array:
    """The time until the first guard reaches 0, by Halley's method."""
    near = (slope > 0) & (value < 0)
    newton = -value / jnp.where(near, slope, 1)
    halley = -value / jnp.where(near, jnp.maximum(slope + newton * bend / 2, slope / 2), 1)
    return jnp.where(near, halley, jnp.inf).min()


def begun(value: Array, slope: Array, t: Array, since: Array, least: Array) -> Watch:
    """After a moment, or at the start. The next step is at least `least`."""
    offset, none = jnp.maximum(value, 0), jnp.zeros_like(t)
    reach = jnp.maximum(_distance(value, slope, 0.0), least + 8 * shortest_step(t))
    fired = jnp.zeros(value.shape, bool)
    return Watch(value - offset, slope, offset, fired, 0 * value, none, none == 0, reach, since)


def after_step(
    watch: Watch, value: Array, slope: Array, times: tuple[Array, ...], dt: Array, rtol: Array
) -> tuple[Array, Watch, Array]:
    """Whether a step may stand, the watch if so, and the step to try if not.

    `times` are the step's start and end and the goal, and `dt` is the step that the error allows.
    """
    t0, t1, goal = times
    h, value, tiny = t1 - t0, value - watch.offset, 8 * shortest_step(t1)
    bend = (slope - watch.slope) / jnp.maximum(h, tiny)
    # Within this time of its zero, one straight step to it is as exact as the solver.
    usual = jnp.sqrt(rtol) * jnp.minimum(dt, t1 - watch.since)
    straight = jnp.sqrt(rtol) * abs(slope) / jnp.where(bend == 0, 1, abs(bend))
    blur = abs(slope) * jnp.maximum(jnp.where(bend == 0, usual, jnp.minimum(usual, straight)), tiny)
    past, rise, early, late = value > blur, value - watch.value, h * watch.slope, h * slope
    steady = (early * rise >= 0) & (late * rise >= 0) & (abs(early + late) <= 3 * abs(rise))
    bulge = (abs(early - rise) + abs(late - rise)) / 2
    hidden = ~steady & ((early > 0) | (late < 0)) & (jnp.maximum(value, watch.value) + bulge > 0)
    hidden &= ~past & (h > 100 * jnp.sqrt(rtol) * usual)
    newton = 1 - value / jnp.where(late > 0, late, jnp.nan)
    fits = (newton > 0) & (newton < 1) & (abs(2 * rise - early - late) < abs(rise))
    peak = jnp.clip(early / jnp.where(early > late, early - late, jnp.inf), 0.1, 0.9)
    back = jnp.where(fits, newton, jnp.where(watch.value > 0, 0.01, 0.5))
    share = jnp.where(
        past, back, jnp.where(hidden, jnp.where(early * late < 0, peak, 0.5), 1)
    ).min()
    stands = ~jnp.any(past | hidden) | (h <= 2 * tiny)
    lead = -value / jnp.where(slope > 0, slope, 1)
    near = (slope > 0) & (abs(value) <= blur) & (t1 + lead <= goal + tiny)
    first = jnp.where(near, lead, jnp.inf).min()
    near &= lead <= first + jnp.sqrt(rtol) * usual + tiny  # one threshold may be written twice
    lead = jnp.where(jnp.any(near), jnp.maximum(first, -h), 0)
    reach = jnp.maximum(_distance(value, slope, bend), tiny)
    new = Watch(
        value, slope, watch.offset, near | past, blur, lead, jnp.any(near), reach, watch.since
    )
    return stands, new, jnp.maximum(share * h, tiny)
