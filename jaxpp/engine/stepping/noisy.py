"""Moving a member with noise, by Strang's splitting.

diffrax solves the drift to the middle of an interval, the noise of the whole interval acts there
as one kick, and the drift goes on. So the drift keeps its error control, its events and its
implicit fallback. Intervals end at events and at switches of the forcing.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.engine.status import Status
from jaxpp.engine.stepping import brownian, guards, spacing
from jaxpp.engine.stepping.arithmetic import select
from jaxpp.engine.stepping.brownian import FINEST
from jaxpp.engine.stepping.kicks import Kick
from jaxpp.engine.stepping.spacing import STREAM, Stream
from jaxpp.engine.stepping.stepper import SEGMENT, Accuracy, Stepper, Walker
from jaxpp.engine.system import Member, Sides, State, System
from jaxpp.modeling.dynamics import Dynamics

# In cells, the shortest interval beside an event's threshold, a switch, or a level that is watched.
_NEAR_EVENT, _NEAR_SWITCH, _NEAR_LEVEL = 2.0**-12, 2.0**-4, 2.0**-6


class Clock(NamedTuple):
    """How far the noise has acted. That is half an interval ahead of the drift, or less."""

    cell: Array
    phase: Array  # in cells, as is the step
    step: Array
    path: Array  # since the start of the cell
    total: Array  # since the start of the run
    rate: Array  # see `spacing`
    variances: Array  # that the kicks give to each threshold's gap, per unit of time


def room(dynamics: Dynamics) -> int:
    """At least as many numbers as a walker holds for its clock."""
    return (
        3 * dynamics.size + sum(map(len, guards.watched(dynamics))) + 6 if dynamics.diffusion else 0
    )


def _snapped(phase: Array) -> Array:
    return jnp.floor(phase / FINEST + 0.5) * FINEST


@dataclass(frozen=True)
class NoisyStepper(Stepper):
    @property
    def _stream(self) -> Stream:
        return Stream(*self.member.params[STREAM])

    @property
    def _key(self) -> brownian.Key:
        low, high = (brownian.words_of(word)[0] for word in self._stream[:2])
        return low, high

    def _path(self, cell: Array, part: Array) -> Array:
        assert self.system.dynamics.diffusion is not None
        count = len(self.system.dynamics.diffusion.noise.variables)
        return brownian.within(self._key, cell, part, count)

    def start(
        self, t: Array, state: State, horizon: Array, seen: Any = None, logs: bool = False
    ) -> Walker:
        walker, stream = super().start(t, state, horizon, seen, logs), self._stream
        cell = spacing.natural_cell(self.system, walker.t, horizon, state.position, self.member)
        phase, gaps = _snapped(walker.t / cell), self._gaps(walker)[0]
        path = self._path(jnp.floor(phase), phase - jnp.floor(phase))
        step = jnp.where(stream.limit < jnp.inf, spacing.FIRST_STEP, 1) * stream.share
        step = jnp.minimum(step, self._nearest) if gaps.size else step
        clock = Clock(cell, phase, step, path, 0 * path, 0 * cell, jnp.zeros_like(gaps))
        dt = jnp.minimum(jnp.maximum(walker.pace.dt, cell * step), self.accuracy.max_dt)
        return walker._replace(noise=clock, pace=walker.pace._replace(dt=dt))

    @property
    def _nearest(self) -> float:
        dynamics = self.system.dynamics
        if any(jump.condition for jump in dynamics.jumps):
            return _NEAR_EVENT
        return _NEAR_LEVEL if self.system.has_levels else _NEAR_SWITCH

    def _gaps(self, walker: Walker) -> tuple[Array, Array]:
        """How far each threshold is, and how fast the drift changes that."""
        system, member = self.system, self.on(walker.course).member
        here, motion = walker.state.position, walker.slope.position
        parts = [(jnp.zeros(0), jnp.zeros(0))]
        if walker.pace.watch is not None:
            parts.append(guards.with_slopes(system, walker.t, here, motion, member))
        if system.has_levels:
            parts.append(system.above_levels(walker.pace.seen, here, motion, member))
        return jnp.concatenate([p[0] for p in parts]), jnp.concatenate([p[1] for p in parts])

    def _interval_end(self, walker: Walker, halt: Array) -> Array:
        cell, phase, step = walker.noise[:3]
        return jnp.minimum((jnp.floor(phase / step) + 1) * step, _snapped(halt / cell))

    def reach(self, walker: Walker) -> Array:
        cell = walker.noise.cell
        return jnp.minimum(self._interval_end(walker, walker.halt) * cell, walker.halt)

    def budget(self, walker: Walker, steps: Any) -> Any:
        """Segments are short, so the pace is judged whenever so many steps have added up."""
        return SEGMENT - (walker.steps & (SEGMENT - 1))

    def mean_step(self, before: Walker, after: Walker, budget: Array) -> Array:
        return jnp.minimum(after.pace.dt, after.noise.cell * after.noise.step)

    def moved(self, walker: Walker, t: Array, land: Array) -> Walker:
        clock, halt = walker.noise, walker.halt
        whole = self._interval_end(walker, halt)
        end = jnp.minimum(whole, _snapped(t / clock.cell))
        waits, pending = ~land & (self.reach(walker) >= t), end > clock.phase
        middle = jnp.maximum((clock.phase + end) / 2 * clock.cell, walker.t)
        goal = jnp.where(
            waits, walker.t, jnp.minimum(jnp.where(pending, middle, t), jnp.minimum(t, halt))
        )
        moved = self.solved(walker, goal, jnp.array(True))
        due = pending & ~waits & (moved.t >= goal)
        if moved.pace.watch is not None:  # the kick then comes after a step of no length
            due &= ~jnp.any(moved.pace.watch.fired)
        moved = select(due, self._kicked(moved, end, end < whole), moved)
        # So far from t = 0, the clock cannot count such short intervals.
        stuck = (clock.phase + clock.step == clock.phase) & moved.ok
        return moved._replace(
            status=jnp.where(stuck, jnp.int32(Status.STEP_TOO_SMALL), moved.status)
        )

    def _kicked(self, walker: Walker, end: Array, aside: Array) -> Walker:
        system, member, clock, t = self.system, self.member, walker.noise, walker.t
        cell, span = jnp.floor(clock.phase), (end - clock.phase) * clock.cell
        path = self._path(cell, end - cell)
        kick = Kick(t, span, (path - clock.path) * jnp.sqrt(clock.cell), aside)
        state, sizes = system.jumped(walker.state, member, kick)
        before, slope = walker.state.position, self.slope(t, state)
        seen = system.observe(walker.pace.seen, t, state, member)[0]
        if system.has_levels:
            chances = brownian.uniforms(self._key, cell, end - cell, len(sizes))
            seen = system.bridged(
                seen, t, (before, state.position), sizes**2 * span, chances, member
            )
        after = walker._replace(state=state, slope=slope, pace=walker.pace._replace(seen=seen))

        ends = ((before, walker.slope.position), (state.position, slope.position))
        rate = jnp.maximum(
            spacing.response(system, member, *ends, clock.cell / self._stream.coarsest),
            spacing.of_sizes(system, kick, sizes, (before, state.position), member, clock.cell),
        )
        rate, variances, safe = (
            spacing.remembered(clock.rate, rate),
            clock.variances,
            jnp.full_like(t, jnp.inf),
        )
        if variances.size:
            (old, _), (gaps, approach) = self._gaps(walker), self._gaps(after)
            change = (gaps - old) ** 2 / span
            variances = spacing.remembered(variances, jnp.where(change < jnp.inf, change, 0))
            safe = jnp.maximum(
                spacing.safe_time(gaps, approach, variances) / clock.cell, self._nearest
            )
        step = spacing.next_step(self._stream, clock.cell, clock.step, rate, safe)
        path, total = jnp.where(end == cell + 1, 0, path), clock.total + kick.increments
        after = after._replace(noise=Clock(clock.cell, end, step, path, total, rate, variances))
        return after if walker.pace.watch is None else self._thrown(walker, after)

    def _thrown(self, before: Walker, after: Walker) -> Walker:
        """A kick ends a slide, and fires the guards of the thresholds that it has crossed."""
        system, t, watch, (a, b) = self.system, after.t, after.pace.watch, after.course.sides
        old, new = (
            guards.compared(system, t, w.state.position, self.member, a)[0] for w in (before, after)
        )
        truths, freed = guards.truths(system.dynamics, new), (a != b) & (old != new)
        way = after.course._replace(sides=Sides(*(jnp.where(freed, truths, s) for s in (a, b))))
        held = replace(self, member=self.member._replace(sides=way.sides))
        slope = held.slope(t, after.state) if system.dynamics.switches else after.slope
        value, rate = guards.with_slopes(
            system, t, after.state.position, slope.position, held.member
        )
        value -= watch.offset
        watch = watch._replace(
            value=value, slope=rate, fired=value > 0, blur=0 * watch.blur, lead=0 * watch.lead,
            smooth=jnp.array(False),
        )  # fmt: skip
        return after._replace(course=way, slope=slope, pace=after.pace._replace(watch=watch))


def stepper_for(system: System, solver: Any, member: Member, accuracy: Accuracy) -> Stepper:
    return (NoisyStepper if system.dynamics.diffusion else Stepper)(
        system, solver, member, accuracy
    )
