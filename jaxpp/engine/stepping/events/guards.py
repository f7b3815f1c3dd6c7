"""The guards of a model's comparisons, which are negative until a comparison flips.

While the solver steps, every comparison is held at the truth that it has, so the equations stay
smooth and a step past a threshold does no harm. A slide along a threshold has two more guards, one
for leaving it on either side. `locating` finds their zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.engine.arithmetic import uneven_weights
from jaxpp.engine.coordinates import lagged
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import Member, Sides, Vector
from jaxpp.engine.stepping.interface import Carry, Scalar, Setting
from jaxpp.engine.system import State, System
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.thresholds import Thresholds
from jaxpp.modeling.tracing.keyed import jit_by_first
from jaxpp.modeling.tracing.magnitudes import zero_within

# A side that pushes less than this share of the jump in the pushes does not lead away: a slide
# begins, and it lasts until the push is twice that. So an equilibrium on a switch, as in fishing at
# the largest yield, is held. The path is off by about the square of it.
STILL = 1e-6
_ROUNDINGS = 32  # of a density; a logarithm of up to that size holds it so well


class GuardValues(NamedTuple):
    """Every guard at one time."""

    value: Array
    slope: Array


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


def _on_the_threshold(
    switches: Thresholds, t: Scalar, x: Array, p: Params, sides: Array | None, gap: Array
) -> Array:
    """A constant past may lie on one for a whole lag, and exp(log x) would then pick the side."""
    past = lax.stop_gradient(p[PAST])
    rounding = rounding_of(jnp.asarray(uneven_weights(past)))
    blur = switches(t, x, {**p, PAST: past * (1 + rounding)}, sides)[1] - gap
    return zero_within(gap, abs(blur))


def compared(
    system: System, t: Scalar, position: Vector, member: Member, sides: Array | None
) -> tuple[Array, list[Array]]:
    """Every comparison's gap, and each condition's truth; both with the comparisons at `sides`."""
    gaps, truths, start = [], [], 0
    for one in watched(system.dynamics):
        is_condition = one is not system.dynamics.switches
        x = (exact_state if is_condition else System.densities)(system, position, member)
        own = None if sides is None else sides[start : start + len(one)]
        params = member.params
        if not is_condition:
            params = lagged.with_the_present(system, t, x, system.params_at(t, position, member))
        result, gap = one(t, x, params, own)
        if system.dynamics.delays and not is_condition:
            gap = _on_the_threshold(one, t, x, params, own, gap)
        gaps.append(gap)
        truths += [result[0] != 0] * is_condition
        start += len(one)
    return jnp.concatenate(gaps), truths


def truths(dynamics: Dynamics, gaps: Array) -> Array:
    closed = [flag for one in watched(dynamics) for flag in one.closed]
    return jnp.where(jnp.array(closed), gaps >= 0, gaps > 0)


def extents(system: System, t: Scalar, position: Vector, member: Member) -> Array:
    """How much each gap changes when the variables change by their own size."""
    scales = system.unpack(system.scales(position, position, member))
    change = jax.jvp(
        lambda position: compared(system, t, position, member, None)[0],
        (position,),
        (system.pack(uneven_weights(scales) * scales),),
    )[1]
    return jnp.where(jnp.isfinite(change), abs(change), 0)


def rounding_of(extents: Array) -> Array:
    return _ROUNDINGS * float(jnp.finfo(extents.dtype).eps) * extents


def first_sides(system: System, t: Scalar, position: Vector, member: Member) -> Sides:
    """A start right on a threshold is on it, although its logarithm has been rounded."""
    gaps = compared(system, t, position, member, None)[0]
    rounding = rounding_of(extents(system, t, position, member))
    sides = truths(system.dynamics, jnp.where(abs(gaps) < rounding, 0, gaps))
    return Sides(sides, sides)


def just_past(like: Array) -> float:
    """The value of a guard whose comparison flips at a gap of exactly 0."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def values(system: System, t: Scalar, position: Vector, member: Member) -> Array:
    """A guard for each comparison; with switches, two more for leaving a slide on side a or b."""
    assert member.sides is not None
    a, b = member.sides
    gaps = compared(system, t, position, member, a)[0]
    # A table in steps can land right on a threshold, and stay. Then > and >= differ.
    flips_at_zero = (gaps == 0) & (truths(system.dynamics, gaps) != a)
    least = jnp.where(flips_at_zero, just_past(gaps), 0)
    guards = jnp.where(a == b, jnp.where(a, -gaps, gaps) + least.astype(gaps.dtype), -1)
    if not system.dynamics.switches:
        return guards
    _, push_a, push_b, _ = system.sliding(t, position, member)
    leaving = jnp.stack([-push_a, push_b]) - 2 * STILL * abs(push_a - push_b)
    return jnp.concatenate([guards, jnp.where(jnp.any(a != b), leaving, -1)])


def read(
    system: System, t: Scalar, position: Vector, motion: Vector, member: Member
) -> GuardValues:
    value, slope = jax.jvp(
        lambda t, u: values(system, t, u, member), (t, position), (jnp.ones_like(t), motion)
    )
    return GuardValues(value, jnp.where(jnp.isfinite(slope), slope, 0))


def read_at(setting: Setting, carry: Carry) -> GuardValues:
    motion = carry.slope.position
    return read(setting.system, carry.t, carry.state.position, motion, setting.held(carry))


@jit_by_first
def read_in_motion(system: System, t: Scalar, state: State, member: Member) -> GuardValues:
    return read(system, t, state.position, system.motion(t, state.position, member), member)
