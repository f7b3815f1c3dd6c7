"""Moving a member with noise, by Strang's splitting.

The inner stepper takes the drift to the middle of an interval, the noise of the whole interval
acts there as one increment, and the drift goes on. So the drift keeps its error control, its events
and its implicit fallback. Intervals end at the inner stepper's stops.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.interface import Carry, Flag, Goal, Scalar, Setting, Wrapper
from jaxpp.engine.stepping.noise import brownian, spacing
from jaxpp.engine.stepping.noise.brownian import FINEST
from jaxpp.engine.stepping.noise.increments import Increment
from jaxpp.engine.stepping.step_size import StepSize, with_step


class NoiseState(NamedTuple):
    """The piece of the carry. The noise is up to half an interval ahead of the drift."""

    cell: Scalar  # the longest interval, and the unit of `brownian`'s time
    phase: Scalar  # how far the noise has acted, in cells
    interval: Scalar  # in cells
    path: Array  # the Brownian motions since the start of the cell
    total: Array  # and since the start of the run
    rate: Scalar  # see `spacing`
    variances: Array  # that the noise gives to each barrier's gaps, per unit of time


class Bridge(NamedTuple):
    """For the chance that a path crossed a level and came back, within one increment."""

    variance: Array  # of each variable; per head, where its noise is relative
    chances: Array  # uniform on (0, 1), one for each variable
    span: Scalar  # of the interval, in whose middle the increment acts


@runtime_checkable
class Barrier(Protocol):
    """Thresholds near which the intervals must shorten. A stepper or an observer can be one."""

    @property
    def shortest_interval(self) -> float:
        """In cells."""

    @property
    def finest_interval(self) -> float:
        """The same, where the drift would outrun the noise in the shortest one."""

    def gaps(self, setting: Setting, carry: Carry) -> tuple[Array, Array]:
        """How far each threshold is, and how fast the drift changes that."""

    @property
    def sets_off_events(self) -> bool:
        """Then its gaps are guards, and an increment should not go far past one."""

    def is_reached(self, carry: Carry) -> Flag:
        """Whether the drift has met a threshold, whose work must come before the increment."""

    def crossed(self, setting: Setting, before: Carry, after: Carry, bridge: Bridge) -> Carry:
        """`after`, with note taken of the thresholds that the increment has crossed."""


@runtime_checkable
class Bridging(Protocol):
    """An observer that needs the path between the increments too."""

    def bridged(self, before: Carry, after: Carry, span: Scalar, chance: Scalar) -> PyTree:
        """Its new record, after the increment of an interval. `chance` is uniform on (0, 1)."""


def _snapped(phase: Array) -> Array:
    return jnp.floor(phase / FINEST + 0.5) * FINEST


@dataclass(frozen=True)
class Splitting(Wrapper):
    barriers: tuple[Barrier, ...] = ()

    interpolates = False

    @property
    def _stream(self) -> spacing.Stream:
        return spacing.stream_of(self.setting.member)

    @property
    def _key(self) -> brownian.Key:
        return brownian.words_of(self._stream.key_low)[0], brownian.words_of(self._stream.key_high)[
            0
        ]

    @property
    def _shortest_interval(self) -> float:
        return min(barrier.shortest_interval for barrier in self.barriers)

    @property
    def _finest_interval(self) -> float:
        return min(barrier.finest_interval for barrier in self.barriers)

    def _path(self, cell: Scalar, part: Scalar) -> Array:
        diffusion = self.setting.system.dynamics.diffusion
        assert diffusion is not None
        return brownian.within(self._key, cell, part, diffusion.noise.motions)

    def _gaps(self, carry: Carry) -> tuple[Array, Array]:
        parts = [barrier.gaps(self.setting, carry) for barrier in self.barriers]
        gaps, approach = zip((jnp.zeros(0), jnp.zeros(0)), *parts)
        return jnp.concatenate(gaps), jnp.concatenate(approach)

    def init(self, carry: Carry) -> Carry:
        setting, stream = self.setting, self._stream
        carry = self.inner.init(carry)
        cell = spacing.natural_cell(
            setting.system, carry.t, carry.horizon, carry.state.position, setting.member
        )
        phase = _snapped(carry.t / cell)
        path = self._path(jnp.floor(phase), phase - jnp.floor(phase))
        interval = jnp.where(stream.limit < jnp.inf, spacing.FIRST_INTERVAL, 1) * stream.share
        if self.barriers:
            interval = jnp.minimum(interval, self._finest_interval)
        noise = NoiseState(
            cell=cell,
            phase=phase,
            interval=interval,
            path=path,
            total=0 * path,
            rate=0 * cell,
            variances=jnp.zeros_like(self._gaps(carry)[0]),
        )
        dt = jnp.maximum(carry.of(StepSize).dt, cell * interval)
        return with_step(carry.with_piece(noise), jnp.minimum(dt, setting.accuracy.max_dt))

    def _interval_end(self, carry: Carry) -> Scalar:
        """In cells."""
        noise = carry.of(NoiseState)
        whole = (jnp.floor(noise.phase / noise.interval) + 1) * noise.interval
        return jnp.minimum(whole, _snapped(self.next_stop(carry) / noise.cell))

    def reach(self, carry: Carry) -> Scalar:
        end = self._interval_end(carry) * carry.of(NoiseState).cell
        return jnp.minimum(end, self.next_stop(carry))

    def step(self, carry: Carry, goal: Goal) -> Carry:
        noise = carry.of(NoiseState)
        whole = self._interval_end(carry)
        end = jnp.minimum(whole, _snapped(goal.t / noise.cell))
        waits = jnp.logical_not(goal.lands) & (self.reach(carry) >= goal.t)
        pending = end > noise.phase
        middle = jnp.maximum((noise.phase + end) / 2 * noise.cell, carry.t)
        latest = jnp.minimum(goal.t, self.next_stop(carry))
        target = jnp.where(waits, carry.t, jnp.minimum(jnp.where(pending, middle, goal.t), latest))
        moved = self.inner.step(carry, goal._replace(t=target, lands=True))

        due = pending & ~waits & (moved.t >= target)
        for barrier in self.barriers:  # the increment then comes after a step of no length
            due &= jnp.logical_not(barrier.is_reached(moved))
        moved = select(due, self._with_increment(moved, end, is_aside=end < whole), moved)
        # So far from t = 0, the clock cannot count such short intervals.
        return moved.failing(noise.phase + noise.interval == noise.phase, Status.STEP_TOO_SMALL)

    def _with_increment(self, before: Carry, end: Scalar, is_aside: Array) -> Carry:
        """The noise acts up to the phase `end`. What it does decides the next interval."""
        setting, noise = self.setting, before.of(NoiseState)
        cell = jnp.floor(noise.phase)
        path = self._path(cell, end - cell)
        increment = Increment(
            t=before.t,
            span=(end - noise.phase) * noise.cell,
            brownian=(path - noise.path) * jnp.sqrt(noise.cell),
            spares=is_aside,
        )
        state, sizes = setting.system.jumped(before.state, setting.held(before), increment)
        moved = setting.observed(self.inner.restart(before._replace(state=state)), before.state)
        if isinstance(setting.observer, Bridging):
            [chance] = brownian.uniforms(self._key, cell, end - cell, 1)
            moved = moved._replace(
                seen=setting.observer.bridged(before, moved, increment.span, chance)
            )
        after, variances, safe = moved, noise.variances, jnp.full_like(before.t, jnp.inf)
        if self.barriers:
            chances = brownian.uniforms(self._key, cell, end - cell, len(sizes))
            bridge = Bridge(
                variance=sizes**2 * increment.span, chances=chances, span=increment.span
            )
            for barrier in self.barriers:
                after = barrier.crossed(setting, before, after, bridge)
            # On the old sides, so that the change in a gap is the increment's alone.
            variances, safe = self._clearance(
                before, moved._replace(seen=after.seen), increment, sizes
            )
        rate = spacing.remembered(noise.rate, self._rate(before, moved, increment, sizes))
        noise = noise._replace(
            phase=end,
            interval=spacing.next_interval(self._stream, noise.cell, noise.interval, rate, safe),
            path=jnp.where(end == cell + 1, 0, path),
            total=noise.total + increment.brownian,
            rate=rate,
            variances=variances,
        )
        return after.with_piece(noise)

    def _rate(self, before: Carry, after: Carry, increment: Increment, sizes: Array) -> Scalar:
        """The faster of the drift's answer to the increment, and the change in the noise's size."""
        system, member = self.setting.system, self.setting.held(before)
        cell = before.of(NoiseState).cell
        start, end = ((carry.state.position, carry.slope.position) for carry in (before, after))
        positions = (before.state.position, after.state.position)
        return jnp.maximum(
            spacing.response(system, member, start, end, cell / self._stream.coarsest),
            spacing.of_sizes(system, increment, sizes, positions, member, cell),
        )

    def _clearance(
        self, before: Carry, after: Carry, increment: Increment, sizes: Array
    ) -> tuple[Array, Scalar]:
        """The gaps' variances, and in cells an interval that is unlikely to reach a barrier."""
        noise = before.of(NoiseState)
        old, _ = self._gaps(before)
        gaps, approach = self._gaps(after)
        change = (gaps - old) ** 2 / increment.span
        variances = spacing.remembered(noise.variances, jnp.where(change < jnp.inf, change, 0))
        safe = spacing.safe_time(gaps, approach, variances)
        if (first := self.barriers[0]).sets_off_events:
            count = len(first.gaps(self.setting, after)[0])
            guards = (values[:count] for values in (gaps, approach, variances))
            relative = spacing.per_head(self.setting.system, sizes, self.setting.member)
            safe = jnp.minimum(safe, spacing.safe_time_of_guards(*guards, relative=relative))
        safe = safe / noise.cell
        floor = spacing.diffusive_time(gaps, approach, variances) / noise.cell
        floor = jnp.clip(floor, self._finest_interval, self._shortest_interval)
        return variances, jnp.maximum(safe, floor)
