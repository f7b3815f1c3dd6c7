"""Why a solve has stalled or slowed down: a blow-up, a singularity, or stiffness."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates import lagged
from jaxpp.engine.coordinates.member import Vector
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.driver import SEGMENT
from jaxpp.engine.stepping.interface import Carry, Scalar, Setting
from jaxpp.engine.stepping.step_size import StepSize, shortest_step
from jaxpp.modeling.dynamics import Role

_HEADROOM = 1e-8  # of the largest float: beyond it, the model's own products would overflow
_STILL_GROWING = 1e-5  # relative growth in a step too short for the clock, which marks a blow-up
_HOPELESS_STEPS = 1e10  # still to come, at the present pace
_FIRST_CHECKUP = 256  # steps; the later ones come twice as late each, until a segment apart
_MOST_CRAWLS = 29  # checkups in a row at such a pace, since a brief front can be as slow

# The mark of stiffness is a step at the edge of stability in which almost nothing changes
# (Hairer and Wanner, Solving ODEs II, section IV.2).
STIFF_STEPS = 300_000  # still ahead; an implicit solver takes about as long to compile
_ALMOST_NOTHING = 2e-3  # relative change in a step
_LITTLE = 2e-2  # a step that changes less is worth several of its own to an implicit solver
_EDGE_OF_STABILITY = (
    1.5  # the step times the fastest rate; the explicit methods are stable up to 3 to 6
)
_HELD_BY_MAX_DT = 0.9  # of it; no solver could take much longer steps
_POWER_ITERATIONS = 10


class Checkup(NamedTuple):
    """The piece of the carry. The pace is judged at counts of steps that nothing else moves."""

    t: Scalar  # of the last
    steps: Scalar
    crawls: Scalar  # in a row, at a hopeless pace

    @property
    def next(self) -> Scalar:
        return self.steps + jnp.clip(self.steps, _FIRST_CHECKUP, SEGMENT)


def first_checkup(carry: Carry) -> Checkup:
    return Checkup(t=carry.t, steps=carry.steps, crawls=jnp.int32(0))


def steps_to_checkup(carry: Carry) -> Scalar:
    return (carry.of(Checkup).next - carry.steps).astype(jnp.int32)


def _outward(setting: Setting, carry: Carry) -> Array:
    """The direction in which each coordinate's variable grows in size."""
    system, here = setting.system, carry.state.position
    ones, signs = tuple(map(jnp.ones_like, here)), tuple(map(jnp.sign, here))
    return system.unpack(system.by_role(ones, signs))


def is_huge(setting: Setting, here: Vector) -> Array:
    system, dtype = setting.system, here[0].dtype
    largest = float(jnp.finfo(dtype).max) * _HEADROOM
    limit = np.where(system.dynamics.is_log, np.log(largest), largest).astype(dtype)
    sizes = system.unpack(system.by_role(here, tuple(map(abs, here))))
    return jnp.any(system.unpack(setting.member.present) & (sizes > limit))


def screened(setting: Setting, carry: Carry) -> Carry:
    """A member has diverged once a variable is huge."""
    return carry.failing(is_huge(setting, carry.state.position), Status.DIVERGED)


def judged(setting: Setting, carry: Carry) -> Carry:
    """The carry with its status after a segment."""
    system, accuracy = setting.system, setting.accuracy
    size = carry.of(StepSize)
    here = carry.state.position
    present = system.unpack(setting.member.present)
    scales = system.unpack(system.scales(here, here, setting.member))
    outward = _outward(setting, carry)
    growth = jnp.where(present, system.unpack(carry.slope.position) * outward / scales, 0)
    stalled = size.dt < shortest_step(carry.t)

    last = carry.of(Checkup)
    is_due = carry.steps >= last.next
    mean_step = (carry.t - last.t) / (carry.steps - last.steps).astype(carry.t.dtype)
    stalled |= is_due & (mean_step < shortest_step(carry.t))  # the clock rounds each try back up
    foreseen = (carry.horizon - carry.t) / mean_step
    crawls = jnp.where(foreseen > _HOPELESS_STEPS, last.crawls + 1, 0)
    checkup = select(is_due, Checkup(t=carry.t, steps=carry.steps, crawls=crawls), last)

    change = jnp.max(abs(growth)) * mean_step
    is_endless = (change < _ALMOST_NOTHING) & (foreseen > STIFF_STEPS) & (carry.steps >= SEGMENT)
    is_on_the_move = (change < _LITTLE) & (change * foreseen > 1) & (foreseen > accuracy.patience)
    stiff = is_due & (accuracy.patience < jnp.inf) & (carry.steps < accuracy.max_steps)
    stiff &= is_endless | (is_on_the_move & (accuracy.patience < STIFF_STEPS))
    stiff &= mean_step < _HELD_BY_MAX_DT * accuracy.max_dt
    stiff &= _fastest_rate(setting, carry, scales, stiff) * mean_step > _EDGE_OF_STABILITY

    blows_up = stalled & (jnp.max(growth) * size.dt > _STILL_GROWING) & ~size.met_nan
    return (
        screened(setting, carry.with_piece(checkup))
        .failing(blows_up, Status.DIVERGED)
        .failing(stalled & size.met_nan, Status.NON_FINITE)
        .failing(stalled | (checkup.crawls > _MOST_CRAWLS), Status.STEP_TOO_SMALL)
        .failing(stiff, Status.STIFF)
    )


def _fastest_rate(setting: Setting, carry: Carry, scales: Array, needed: Array) -> Array:
    """The Jacobian's spectral radius, by power iteration on differences."""
    system, member = setting.system, setting.held(carry)
    nudge = float(jnp.finfo(scales.dtype).eps) ** 0.4 * scales
    here = system.unpack(carry.state.position)
    motion = system.unpack(carry.slope.position)
    moving = system.unpack(member.present)
    if system.dynamics.groups:  # where an absent group is followed, its stages can be stiff
        moving |= system.dynamics.having(Role.GROUPED)

    def turn(iteration: tuple[Array, Array]) -> tuple[Array, Array]:
        count, image = iteration
        direction = image / jnp.max(abs(image))
        nudged = system.motion(carry.t, system.pack(here + nudge * direction), member)
        return count + 1, jnp.where(moving, system.unpack(nudged) - motion, 0) / nudge

    first = (jnp.zeros((), int), jnp.asarray(np.cos(np.arange(len(here))), scales.dtype))
    _, image = lax.while_loop(lambda last: needed & (last[0] < _POWER_ITERATIONS), turn, first)
    if system.dynamics.delays and system.dynamics.delays.chains:
        return jnp.maximum(jnp.max(abs(image)), lagged.link_rates(system, member).max())
    return jnp.max(abs(image))
