"""Why a solve has stalled or slowed down: a blow-up, a singularity, or stiffness."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.status import Status
from jaxpp.engine.stepping.driver import SEGMENT
from jaxpp.engine.stepping.interface import Carry, Effort, Scalar, Setting
from jaxpp.engine.stepping.step_size import StepSize, shortest_step
from jaxpp.modeling.dynamics import Role

_HEADROOM = 1e-8  # of the largest float: beyond it, the model's own products would overflow
_STILL_GROWING = 1e-5  # relative growth in a step too short for the clock, which marks a blow-up
_HOPELESS_STEPS = 1e10  # still to come, at the present pace
_PATIENCE = 25  # segments in a row at such a pace, since a brief front can be as slow

# The mark of stiffness is a step at the edge of stability in which almost nothing changes
# (Hairer and Wanner, Solving ODEs II, section IV.2).
_STIFF_STEPS = 300_000  # an implicit solver takes about this many explicit steps to compile
_ALMOST_NOTHING = 2e-3  # relative change in a step
_EDGE_OF_STABILITY = 1.5  # the step times the fastest rate; Tsit5 is stable up to about 3.5
_POWER_ITERATIONS = 10


class Crawl(NamedTuple):
    segments: Scalar  # in a row, at a hopeless pace


def _outward(setting: Setting, carry: Carry) -> Array:
    """The direction in which each coordinate's variable grows in size."""
    system, here = setting.system, carry.state.position
    ones, signs = tuple(map(jnp.ones_like, here)), tuple(map(jnp.sign, here))
    return system.unpack(system.by_role(ones, signs))


def screened(setting: Setting, carry: Carry) -> Carry:
    """A member has diverged once a variable is huge."""
    system, here = setting.system, carry.state.position
    largest = float(jnp.finfo(carry.t.dtype).max) * _HEADROOM
    limit = np.where(system.dynamics.is_log, np.log(largest), largest).astype(carry.t.dtype)
    sizes = system.unpack(system.by_role(here, tuple(map(abs, here))))
    huge = jnp.any(system.unpack(setting.member.present) & (sizes > limit))
    return carry.failing(huge, Status.DIVERGED)


def judged(setting: Setting, carry: Carry, until: Scalar, effort: Effort) -> Carry:
    """The carry with its status after a segment."""
    system, accuracy = setting.system, setting.accuracy
    size = carry.of(StepSize)
    here = carry.state.position
    present = system.unpack(setting.member.present)
    scales = system.unpack(system.scales(here, here, setting.member))
    outward = _outward(setting, carry)
    growth = jnp.where(present, system.unpack(carry.slope.position) * outward / scales * size.dt, 0)
    stalled = size.dt < shortest_step(carry.t)

    at_pace = effort.used_budget & (carry.t < until)
    foreseen = (carry.horizon - carry.t) / effort.mean_step
    crawled = carry.of(Crawl).segments
    crawled = jnp.where(at_pace, jnp.where(foreseen > _HOPELESS_STEPS, crawled + 1, 0), crawled)

    stiff = at_pace & accuracy.yields_if_stiff & (foreseen > _STIFF_STEPS)
    stiff &= (carry.steps >= SEGMENT) & (carry.steps < accuracy.max_steps)
    stiff &= (jnp.max(abs(growth)) < _ALMOST_NOTHING) & (size.dt < accuracy.max_dt)
    stiff &= _fastest_rate(setting, carry, scales, stiff) * size.dt > _EDGE_OF_STABILITY

    blows_up = stalled & (jnp.max(growth) > _STILL_GROWING) & ~size.met_nan
    return (
        screened(setting, carry.with_piece(Crawl(crawled)))
        .failing(blows_up, Status.DIVERGED)
        .failing(stalled & size.met_nan, Status.NON_FINITE)
        .failing(stalled | (crawled > _PATIENCE), Status.STEP_TOO_SMALL)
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
    return jnp.max(abs(image))
