"""How far apart the increments of the noise are.

An increment stands for the noise of a whole interval, at its middle. That biases a variance by
about (rate * interval)^2 / 6, where the rate is how fast the drift answers an increment. Each
interval is chosen from what earlier ones showed, and never from its own, which would bias the path.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.coordinates.member import GONE, Member, Vector
from jaxpp.engine.stepping.noise import increments
from jaxpp.engine.stepping.noise.brownian import FINEST
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Role

FIRST_INTERVAL = 2.0**-4  # of a cell, until the first increments have shown the rate
_SLACK = 1.3  # a cell is not halved for a rate that is only so much too fast
_MEMORY = 0.85
_RARE = -60.0
_AT_REST = 1e-20  # a slower rate comes from the stand-in density of an absent species
_BRIEFEST = 2.0**-10
_OFF_ROUND_NUMBERS = 1.0371  # so that a usual rate lies on no edge between two sizes of cell
_FINEST_FOR_SIZES = 2.0**-6
_SIGMAS = 3.5  # an interval is so short that a threshold is this far beyond its noise
_DRIFT_SHARE = 0.15


class Stream(NamedTuple):
    """A member's source of noise, as floats."""

    key_low: Array
    key_high: Array
    cell: Array  # 0 to choose one
    coarsest: Array  # rate * cell, for that choice
    limit: Array  # of rate * interval; infinite for fixed steps
    share: Array  # of each interval that is taken; below 1 to see the bias


def stream_of(member: Member) -> Stream:
    assert member.stream is not None
    return Stream(*member.stream)


def power_below(value: Array) -> Array:
    """The largest power of 2 that is not above a positive number."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), jnp.int64)
    return lax.bitcast_convert_type(bits & np.int64(0x7FF << 52), jnp.float64)


def _finite(rate: Array) -> Array:
    return jnp.where(rate < jnp.inf, rate, 0)


def _largest(values: Array, chosen: np.ndarray | Array | bool) -> Array:
    return jnp.max(jnp.where(chosen, _finite(values), 0))


def response(
    system: System,
    member: Member,
    before: tuple[Vector, Vector],
    after: tuple[Vector, Vector],
    time: Array,
) -> Array:
    """The change of the motion for a change of the position; each pair has both.

    A plain variable is measured against its size, and how far it moves in a typical `time`.
    """
    dynamics = system.dynamics
    (u, k), (v, m) = (map(system.unpack, pair) for pair in (before, after))
    size = jnp.maximum(abs(u), abs(v)) + abs(k) * time + system.unpack(member.floor)
    scales = jnp.where(dynamics.having(Role.SPECIES, Role.GROUPED), 1, size)
    counted = system.unpack(member.present) | ~dynamics.is_species
    answer, push = (_largest(abs(change) / scales, counted) for change in (m - k, v - u))
    return _finite(answer / push)


def per_head(system: System, sizes: Array, member: Member) -> Array:
    """The largest relative variance per unit of time, but for demographic noise."""
    dynamics = system.dynamics
    assert dynamics.diffusion is not None
    chosen = dynamics.mask(dynamics.diffusion.relative) & ~dynamics.mask(dynamics.demographic)
    return _largest(sizes**2, (chosen & system.unpack(member.present))[: len(sizes)])


def _feedback(system: System, t: Array, position: Vector, member: Member) -> Array:
    """How fast a noisy coordinate acts on itself, directly or through another; in any units."""
    dynamics = system.dynamics
    assert dynamics.diffusion is not None
    shaken = [*dynamics.diffusion.noise.variables, *range(dynamics.equations.size, dynamics.size)]

    def pushed(direction: Array) -> Array:
        motion = functools.partial(system.motion, t, member=member)
        return system.unpack(jax.jvp(motion, (position,), (system.pack(direction),))[1])

    def turn(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        own = np.arange(dynamics.size) == jnp.asarray(np.array(shaken))[k // 2]
        image = pushed(jnp.where(k % 2 == 0, own * 1.0, carry[1]))
        entry = _largest(abs(image), own)
        return jnp.maximum(carry[0], jnp.where(k % 2 == 0, entry, jnp.sqrt(entry))), image

    return lax.fori_loop(0, 2 * len(shaken), turn, (0 * t, jnp.zeros(dynamics.size)))[0]


def natural_cell(
    system: System, t: Array, horizon: Array, position: Vector, member: Member
) -> Array:
    """From the rates at the start, but no faster than where all is rare: a crowd soon thins."""
    system, stream = System(system.dynamics), stream_of(member)
    logs = system.dynamics.is_log
    rare = system.pack(jnp.where(logs, _RARE, system.unpack(position)))
    everyone = member._replace(present=tuple(map(jnp.ones_like, member.present)))
    own, usual = (
        _largest(abs(system.unpack(system.motion(t, u, who))), logs)
        for u, who in ((position, member), (rare, everyone))
    )
    rate = jnp.maximum(own, _feedback(system, t, position, member))
    rate = jnp.where((usual > 0) & ((rate > usual) | (rate <= _AT_REST)), usual, rate)
    rate = jnp.maximum(
        rate, per_head(system, increments.sizes(system, t, position, member), member)
    )
    cell = power_below(_OFF_ROUND_NUMBERS * stream.coarsest / jnp.where(rate > _AT_REST, rate, 1))
    cell, span = jnp.where(stream.cell > 0, stream.cell, cell), horizon - t
    # The clock counts in parts of a cell, so it could not time the noise of a far shorter run.
    brief = (span > 0) & (span < _BRIEFEST * cell)
    return lax.stop_gradient(jnp.where(brief, power_below(span), cell))


def of_sizes(
    system: System,
    increment: increments.Increment,
    sizes: Array,
    ends: tuple[Vector, Vector],
    member: Member,
    longest: Array,
) -> Array:
    """The rate at which the noise's own size changes. Intervals stay above a share of `longest`."""
    dynamics, rate, size = system.dynamics, jnp.zeros_like(increment.t), len(sizes)
    assert dynamics.diffusion is not None
    new = increments.sizes(system, increment.t, ends[1], member)
    if dynamics.diffusion.varying:
        a, b = sizes, new
        # An increment allows for a square root, but ending at 0 needs short intervals.
        if (chosen := (dynamics.mask(dynamics.demographic) & ~dynamics.is_log)[:size]).any():
            x, y = (jnp.sqrt(system.densities(u, member)) for u in ends)
            a, b = jnp.where(chosen, a * x, a), jnp.where(chosen, b * y, b)
            b = jnp.where(chosen & (x * y == 0), a, b)
        counted = system.unpack(member.present) & (system.unpack(ends[1]) > GONE / 2)
        rate = 4 * _largest((b - a) ** 2 / jnp.maximum(a**2, b**2), counted[:size]) / increment.span
    if dynamics.diffusion.noise.sizes.depends_on_time:
        reach = 0.49 * increment.span
        early, late = (
            increments.sizes(system, increment.t + d, ends[1], member) ** 2 for d in (-reach, reach)
        )
        bend = abs(early + late - 2 * new**2) / jnp.maximum(jnp.maximum(early, late), new**2)
        rate = jnp.maximum(rate, jnp.sqrt(_largest(bend, True)) / (2 * reach))
    limit = stream_of(member).limit
    rate = jnp.minimum(_finite(rate), limit / (_FINEST_FOR_SIZES * longest))
    return jnp.maximum(rate, per_head(system, sizes, member))


def remembered(old: Array, new: Array) -> Array:
    """A running mean that rises faster than it falls."""
    return jnp.maximum(_MEMORY * old + (1 - _MEMORY) * new, new / 3)


def safe_time(gaps: Array, approach: Array, variance: Array) -> Array:
    """An interval in which no threshold is likely to be reached, by the noise or by the drift."""
    times = jnp.minimum(gaps**2 / (_SIGMAS**2 * variance), abs(gaps / approach) / 2)
    return jnp.min(jnp.where(times < jnp.inf, times, jnp.inf))


def safe_time_of_guards(guards: Array, slopes: Array, variance: Array, *, relative: Array) -> Array:
    """The same for guards, which rise to 0, where an increment past one would act too late.

    So the drift's rise is added to the noise's. And guards compare densities, whose noise of the
    `relative` variance s² grows as they do: z standard deviations take them (e^(zs) - 1)/s as far.
    """
    size, s = jnp.sqrt(variance), jnp.sqrt(relative) + _AT_REST
    way = jnp.log1p(s * abs(guards) / size) / s
    rise = jnp.maximum(slopes, 0) / size
    times = (2 * way / (_SIGMAS + jnp.sqrt(_SIGMAS**2 + 4 * rise * way))) ** 2
    return jnp.min(jnp.where(times < jnp.inf, times, jnp.inf))


def diffusive_time(gaps: Array, approach: Array, variance: Array) -> Array:
    """An interval in which the drift moves each gap far less than the noise does."""
    times = _DRIFT_SHARE**2 * variance / approach**2
    return jnp.min(jnp.where((gaps < jnp.inf) & (times > 0), times, jnp.inf))


def next_interval(stream: Stream, cell: Array, last: Array, rate: Array, safe: Array) -> Array:
    """In cells. `safe` is in cells too."""
    wanted = jnp.minimum(_SLACK * stream.limit / (rate * cell), 1)
    return power_below(jnp.clip(jnp.minimum(wanted, safe) * stream.share, FINEST, 2 * last))
