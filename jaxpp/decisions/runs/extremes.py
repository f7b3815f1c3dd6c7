"""The observer of the lowest values of some expressions. A highest is the lowest of a negative."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select, uneven_weights
from jaxpp.engine.coordinates.member import Member, Vector
from jaxpp.engine.coordinates.positions import state_of
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.stepping.branching import when
from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.interface import Carry, Halt, Scalar, Step
from jaxpp.engine.stepping.noise.increments import Increment
from jaxpp.engine.stepping.roots import Probe, upward_root
from jaxpp.engine.system import State, System
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.thresholds import thresholds_of

_PARTS = 6  # of a step; one of Taylor's can hold a trough and a peak
_FLAT = 1e-7  # of the change in the slope across a part: a smaller slope is a trough's
_FINEST = 1e-10  # of a part, for a trough that is a kink
_TIE = 5e-8  # of what a comparison compares
_NO_TIME = 1e-9  # of an interval: such an increment is a push, without Ito's drift


class Readout(NamedTuple):
    """Some expressions, at any state of a member."""

    system: System
    program: Equations

    def _arguments(
        self, t: Scalar, position: Vector, member: Member, system: System
    ) -> tuple[Array, Params]:
        x = state_of(jnp, system.dynamics, system.located(position, member))
        p, size = system.params_at(t, position, member), self.program.size
        return x[:size], {**p, PAST: p[PAST][:, :size]} if system.dynamics.delays else p

    def values(self, t: Scalar, position: Vector, member: Member, system: System) -> Array:
        """A state that an event or a slide has put on a threshold is on it, despite rounding."""
        x, p = self._arguments(t, position, member, system)
        if not (asked := thresholds_of(self.program)):
            return self.program(t, x, p)
        still = lax.stop_gradient(x)
        gaps, extents = jax.jvp(lambda x: asked(t, x, p)[1], (still,), (uneven_weights(x) * still,))
        is_tied = abs(gaps) < _TIE * abs(extents)

        def on_side(leans: Array | int) -> Array:
            return asked(t, x, p, asked.truths(jnp.where(is_tied, leans, gaps)))[0]

        if not system.dynamics.switches or system.dynamics.diffusion or member.sides is None:
            return on_side(0)

        def moved(position: Vector) -> Array:
            return asked(t, *self._arguments(t, position, member, system))[1]

        # In a slide the two sides are mixed, as they are in the rates and so in an integral.
        a, b = (side[: len(system.dynamics.switches)] for side in member.sides)
        on_a, on_b = (system.on_side(t, position, member, side) for side in (a, b))
        toward_b = jax.jvp(moved, (position,), (tuple(map(jnp.subtract, on_a, on_b)),))[1]
        _, push_a, push_b, _ = system.sliding(t, position, member)
        slides = jnp.any(a != b) & (push_a != push_b)
        share = jnp.clip(push_a / jnp.where(slides, push_a - push_b, 1), 0, 1)
        leans = jnp.where(slides, lax.stop_gradient(toward_b), 0)
        first, second = on_side(-leans), on_side(leans)
        return jnp.where(first == second, first, first + share * (second - first))

    def with_gaps(self, t: Scalar, position: Vector, member: Member, system: System) -> Array:
        """The values, and then the gap of each comparison in them, with either sign."""
        values = self.values(t, position, member, system)
        if not (asked := thresholds_of(self.program)):
            return values
        gaps = asked(t, *self._arguments(t, position, member, system))[1]
        return jnp.concatenate([values, gaps, -gaps])

    def __call__(self, t: Scalar, state: State, member: Member) -> Array:
        """A row of values, and one of their tangents if the system has those."""
        if not isinstance(system := self.system, Sensitive):
            return self.values(t, state.position, member, system)[None]

        def inner(state: State, member: Member) -> Array:
            return self.values(t, state.position, member, system.inner)

        return jnp.stack(system.pushed(inner, state, member))


class Seen(NamedTuple):
    t: Scalar  # that was reached, which a member that has stopped no longer knows
    lowest: Array | None  # as a `Readout` gives it


class _Sample(NamedTuple):
    t: Scalar
    value: Array
    slope: Array


def lower(old: Array, new: Array) -> Array:
    """A NaN stays, so that an expression without a value is not passed over."""
    return jnp.where((new[0] < old[0]) | jnp.isnan(new[0]), new, old)


def _has_noisy_events(system: System) -> bool:
    return bool(system.dynamics.diffusion) and any(jump.condition for jump in system.dynamics.jumps)


def _beyond(system: System, t: Scalar, position: Vector, member: Member) -> Scalar:
    """Positive past the threshold of an event."""
    values = guards.values(system, t, position, member)
    return values[len(system.dynamics.switches or ()) : len(member.sides.a)].max()  # type: ignore[union-attr]


class Clock(NamedTuple):
    """The observer where no extreme is asked for."""

    def begun(self, t: Scalar, state: State, member: Member) -> Seen:
        return Seen(t, None)

    def update(self, seen: Seen, step: Step) -> tuple[Seen, Halt]:
        return Seen(step.t1, None), Halt()


class Lowest(NamedTuple):
    """It looks inside the steps after the time `start`, and between the increments of noise."""

    readout: Readout
    member: Member
    start: Scalar
    rtol: Scalar

    def begun(self, t: Scalar, state: State, member: Member) -> Seen:
        return Seen(t, self.readout(t, state, member))

    def update(self, seen: Seen, step: Step) -> tuple[Seen, Halt]:
        assert seen.lowest is not None
        lowest = lower(seen.lowest, self.readout(step.t1, step.end, step.member))
        if _has_noisy_events(system := self.readout.system):
            is_past = _beyond(system, step.t1, step.end.position, step.member) > 0
            lowest = select(is_past & (step.t1 == step.t0), seen.lowest, lowest)
        if not system.dynamics.next and step.t0 is not step.t1:
            needed = step.accepted & (step.t1 > self.start) & (step.t1 > step.t0)
            lowest = when(needed, lambda low: select(needed, self._inside(low, step), low), lowest)
        return Seen(step.t1, lowest), Halt()

    def _inside(self, lowest: Array, step: Step) -> Array:
        """A trough is where the slope along the interpolant turns upward."""
        readout, state_at = self.readout, step.interpolant()
        parts = 1 if readout.system.dynamics.diffusion else _PARTS
        h = (step.t1 - step.t0) * (1 / parts)

        def sample(t: Scalar) -> _Sample:
            def along(t: Scalar) -> Array:
                return readout.values(t, state_at(t).position, step.member, readout.system)

            return _Sample(t, *jax.jvp(along, (t,), (jnp.ones_like(t),)))

        def noted(lowest: Array, t: Scalar) -> Array:
            return lower(lowest, readout(t, state_at(t), step.member))

        def part(number: Array, made: tuple[Array, _Sample]) -> tuple[Array, _Sample]:
            (lowest, a), b = made, sample(jnp.minimum(step.t0 + number * h, step.t1))
            lowest = noted(lowest, b.t)
            bound = jnp.minimum(a.value + h * a.slope, b.value - h * b.slope)
            dips = (a.slope < 0) & (b.slope > 0) & step.accepted
            dips &= bound < lowest[0] - 0.1 * self.rtol * abs(lowest[0])

            def one(number: Array, lowest: Array) -> Array:
                which = dips & (np.arange(len(dips)) == number)
                return select(which.any(), noted(lowest, _trough(sample, a, b, which)), lowest)

            return when(dips.any(), lambda low: lax.fori_loop(0, len(dips), one, low), lowest), b

        blank = _Sample(step.t0, lowest[0], jnp.zeros_like(lowest[0]))
        return lax.fori_loop(0, parts + 1, part, (lowest, blank))[0]

    def bridged(self, before: Carry, after: Carry, span: Scalar, chance: Scalar) -> Seen:
        """Each expression's lowest value within an interval of the noise.

        Measured along the direction in which the noise lowers it fastest, its path is a Brownian
        bridge. One that rises by r dips below its lower end by (sqrt(r² - 2 span ln U) - r)/2,
        for a uniform U (Glasserman 2004, section 6.4). A comparison has no such direction, but its
        gap has, and where that goes furthest all the expressions are read.
        """
        system, member = self.readout.system, self.member._replace(sides=before.sides)
        assert system.dynamics.diffusion is not None
        rest = jnp.zeros(system.dynamics.diffusion.noise.motions)

        def moved(push: Array, t: Scalar, position: Vector) -> Vector:
            return Increment(t, _NO_TIME * span, push, jnp.array(True))(system, position, member)[0]

        def pushed(push: Array, t: Scalar, position: Vector) -> Array:
            return self.readout.with_gaps(t, moved(push, t, position), member, system)

        def reached(position: Vector) -> Array:
            if _has_noisy_events(system):
                position = _up_to_an_event(system, after.t, before.state.position, position, member)
            return self.readout.values(after.t, position, member, system)

        def end(carry: Carry, lead: Scalar) -> tuple[Array, Array, Array]:
            """The increment acts in the middle, so each end is half the drift away."""
            pairs = zip(carry.state.position, carry.slope.position)
            position = tuple(u + lead * jnp.where(jnp.isfinite(k), k, 0) for u, k in pairs)
            value, pull = jax.vjp(lambda push: pushed(push, carry.t, position), rest)
            slopes = jnp.stack([pull(row)[0] for row in np.eye(len(value))])
            return value, slopes, system.unpack(position)

        (a, *first), (b, *last) = end(before, -span / 2), end(after, span / 2)
        sizes = [jnp.sqrt((slopes**2).sum(1)) for slopes, _ in (first, last)]
        rise = 2 * abs(b - a) / (sizes[0] + sizes[1])
        dips = (jnp.sqrt(rise**2 - 2 * span * jnp.log(chance)) - rise) / 2
        count, found = self.readout.program.outputs, []
        for i, dip in enumerate(dips):
            slopes, position, size = select(a[i] < b[i], (*first, sizes[0]), (*last, sizes[1]))
            push = slopes[i] * (-dip / size[i])
            is_moved = jnp.isfinite(push).all()
            found.append(
                jnp.where(is_moved, reached(moved(push, after.t, system.pack(position))), jnp.inf)
            )
        lowest = jnp.stack([found[i][i] for i in range(count)])
        lowest = functools.reduce(jnp.fmin, found[count:], lowest)[None]
        if _has_noisy_events(system):
            lowest = jnp.fmin(lowest, reached(after.state.position))
        return after.seen._replace(
            lowest=jnp.where(lowest < after.seen.lowest, lowest, after.seen.lowest)
        )


def _up_to_an_event(
    system: System, t: Scalar, start: Vector, end: Vector, member: Member
) -> Vector:
    """`end`, or the first threshold on the way there, which a continuous path would meet first."""

    def along(share: Scalar) -> Vector:
        return tuple(
            jnp.where(jnp.isfinite(b - a), a + share * (b - a), b) for a, b in zip(start, end)
        )

    def probe(share: Scalar) -> Probe:
        return Probe(share, _beyond(system, t, along(share), member))

    low, high = probe(jnp.zeros_like(t)), probe(jnp.ones_like(t))
    crosses, unit = (low.value <= 0) & (high.value > 0), _FINEST * (high.value - low.value)

    def scaled(one: Probe) -> Probe:
        return Probe(one.t, one.value / unit)

    root = upward_root(
        lambda share: scaled(probe(share)),
        low=Probe(low.t, jnp.minimum(low.value / unit, -2)),
        high=scaled(high),
        resolution=_FINEST * high.t,
        needed=crosses,
    )
    return select(crosses, along(root.t), end)


def _trough(sample: Callable[[Scalar], _Sample], a: _Sample, b: _Sample, which: Array) -> Scalar:
    def slope(one: _Sample) -> Scalar:
        return jnp.where(which, one.slope, 0).sum()

    unit = _FLAT * (slope(b) - slope(a))
    return upward_root(
        lambda t: Probe(t, slope(sample(t)) / unit),
        low=Probe(a.t, jnp.minimum(slope(a) / unit, -2)),
        high=Probe(b.t, slope(b) / unit),
        resolution=_FINEST * (b.t - a.t),
        needed=which.any(),
    ).t
