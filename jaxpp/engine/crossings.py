"""Maxima and crossings of sections, located inside the solve at the solver's accuracy.

An observer watches one mark for each variable. When one falls through 0 in a step, it finds the
time on that step's interpolant, and pauses. A mark must first have been clearly positive, so that
the solver's own wiggles about an equilibrium are not taken for cycles.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Member, Vector
from jaxpp.engine.coordinates.positions import true_logs
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.retries import with_stiff_fallback
from jaxpp.engine.stepping.branching import in_any_member, when
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.events.stepper import EventState
from jaxpp.engine.stepping.interface import Carry, Halt, Scalar, Step
from jaxpp.engine.stepping.roots import Probe, upward_root
from jaxpp.engine.stepping.saves import row_of, with_row
from jaxpp.engine.stepping.step_size import shortest_step
from jaxpp.engine.system import Invading, State, System
from jaxpp.modeling.dynamics import Dynamics, Role

_EXACTNESS = 0.1  # of a crossing's time, as a share of its step and in tolerances
_NOISE = 20  # in tolerances: smaller wiggles about an equilibrium are the solver's own
_GENEROUS = 2  # times a parabola's sag, which only stands for that of the path
_EMPTY = 50  # an empty stage has no logarithm, and counts as this far below any level


class Marks(NamedTuple):
    """One mark per variable: slope[i] u'[i] + height[i] (u[i] - level[i]), in solver coordinates.

    A crossing is a mark falling through zero. So slope 1 finds maxima, slope -1 minima, and height
    -1 upward crossings of a level. Each has shape (members, species), or broadcasts to it.
    """

    slope: Any = 0.0
    height: Any = 0.0
    level: Any = 0.0

    def measured(self, system: System, position: Vector, member: Member) -> Vector:
        """What is held against the levels."""
        return position


class _DensityMarks(Marks):
    """Levels alone, as true logarithms also in a group. A dip inside one step counts too."""

    def measured(self, system: System, position: Vector, member: Member) -> Vector:
        logs = zip(system.true_logs(position, member), self.level)
        return tuple(jnp.where(u == -jnp.inf, level - _EMPTY, u) for u, level in logs)


class _Ring(Solved):
    events: np.ndarray  # (kept, 2 + species): the mark, the time and the position, in any order
    end: np.ndarray
    t_end: np.ndarray
    steps: np.ndarray


class Crossings(Solved):
    """Crossings in order of time, padded at the end with NaN."""

    mark: np.ndarray  # (members, kept)
    t: np.ndarray
    position: np.ndarray  # (members, kept, species)
    end: np.ndarray  # the position where the run stopped
    t_end: np.ndarray
    steps: np.ndarray


class _Found(NamedTuple):
    """A crossing that is still to be written down. In a jump, several marks can share it."""

    marks: Array
    t: Scalar
    position: Vector


class _Seen(NamedTuple):
    marks: Array  # at the end of the last step
    armed: Array  # how clearly each has been positive since it last fell
    found: _Found


class _Sections(NamedTuple):
    """The observer. It pauses when a mark has fallen through zero after the time `start`."""

    system: System
    marks: Marks
    rtol: Scalar
    start: Scalar

    def at(self, t: Scalar, position: Vector, member: Member) -> Array:
        # At the end of a step the solver has just computed this motion, and the work is shared.
        motion = self.system.motion(t, position, member)
        terms = zip(motion, self.marks.measured(self.system, position, member), *self.marks)
        marks = tuple(slope * du + height * (u - level) for du, u, slope, height, level in terms)
        return self.system.unpack(marks)

    def first(self, t: Scalar, position: Vector, member: Member) -> _Seen:
        """A start above a level counts. A start on a slope does not, having risen for no time."""
        marks = self.at(t, position, member)
        armed = jnp.where(self.system.unpack(self.marks.slope) == 0, jnp.maximum(marks, 0), 0)
        return _Seen(marks, armed, _Found(jnp.zeros(len(marks), bool), t, position))

    def update(self, seen: _Seen, step: Step) -> tuple[_Seen, Halt]:
        system, position, h = self.system, step.end.position, step.t1 - step.t0
        marks = self.at(step.t1, position, step.member)
        scales = system.unpack(system.scales(position, position, step.member))
        clarity = marks * jnp.where(system.unpack(self.marks.slope) == 0, 1, h) / scales
        armed = jnp.where(marks > 0, jnp.maximum(seen.armed, clarity), 0)
        low_t, lows = step.t1, marks
        if isinstance(self.marks, _DensityMarks):
            low_t, lows = self._with_a_dip(step, seen.marks, marks)
        fallen = ~(lows > 0) & (seen.armed > _NOISE * self.rtol) & (step.t1 > self.start)
        needed = step.accepted & jnp.any(fallen)

        def located(found: _Found) -> _Found:
            first = jnp.arange(len(marks)) == jnp.argmax(fallen)
            root = self._root(step, first, seen.marks, (low_t, lows), needed)
            return select(
                needed, _Found(jnp.where(h > 0, first, fallen), root.t, root.found), found
            )

        found = when(needed, located, seen.found)
        # For a second crossing in the step, it is held back and seen again without the first.
        has_more = jnp.any(fallen & ~found.marks)
        others = jnp.where(found.marks, 0, seen.armed)
        found = found._replace(marks=found.marks & (found.t > self.start))
        again = _Seen(seen.marks, others, found)
        seen = select(has_more, again, _Seen(marks, armed, found))
        return seen, Halt(after=needed, before=has_more)

    def _with_a_dip(self, step: Step, before: Array, after: Array) -> tuple[Array, Array]:
        """For each mark, a time in the step and its value there: the end, or the deepest dip."""

        def measured(position: Vector) -> Array:
            return self.system.unpack(self.marks.measured(self.system, position, step.member))

        bend = jax.jvp(measured, (step.end.position,), (step.bend,))[1]
        bend = bend * self.system.unpack(self.marks.height)
        share = 0.5 - (after - before) / bend  # where a parabola is lowest
        sag = bend * share * (1 - share) / 2
        lowest = before + share * (after - before) - _GENEROUS * sag
        may_dip = step.accepted & (after > 0) & (bend > 0) & (sag > 0) & (lowest < 0) & (before > 0)
        deepest = jnp.argmin(jnp.where(may_dip, lowest, jnp.inf))
        t = step.t0 + share[deepest] * (step.t1 - step.t0)

        def looked(_: Array) -> Array:
            return self.at(t, step.interpolant()(t).position, step.member)

        inside = when(jnp.any(may_dip), looked, after)
        dips = may_dip & (inside <= 0)
        return jnp.where(dips, t, step.t1), jnp.where(dips, inside, after)

    def _root(
        self, step: Step, which: Array, before: Array, low: tuple[Array, Array], needed: Array
    ) -> Probe:
        """`low` has the time at which each mark is no longer positive, and its value."""
        times, after = low
        state_at = step.interpolant()

        def chosen(marks: Array) -> Scalar:
            return jnp.sum(jnp.where(which, marks, 0))

        fall = chosen(before) - chosen(after)
        if isinstance(self.marks, _DensityMarks):  # a long step's fall would be too rough a measure
            fall = jnp.minimum(fall, 0.01)
        unit = -_EXACTNESS * self.rtol * fall

        def probe(t: Scalar) -> Probe:
            position = state_at(t).position
            return Probe(t, chosen(self.at(t, position, step.member)) / unit, position)

        h = step.t1 - step.t0
        last = select(h > 0, step.end.position, step.start.position)  # a jump falls from its start
        return upward_root(
            probe,
            low=Probe(step.t0, chosen(before) / unit),
            high=Probe(chosen(times), chosen(after) / unit, last),
            resolution=jnp.maximum(_EXACTNESS * self.rtol * h, shortest_step(step.t1)),
            needed=needed,
        )


def _next_crossing(driver: Driver, carry: Carry, end: Scalar) -> tuple[Carry, Array]:
    """The carry at the next crossing, and (which mark, time, position). The mark is -1 for none."""

    def searching(carry: Carry) -> Array:
        return carry.ok & (carry.t < end) & ~jnp.any(carry.seen.found.marks)

    carry = lax.while_loop(searching, lambda carry: driver.segment(carry, end), carry)
    found = carry.seen.found
    which = jnp.where(jnp.any(found.marks) & carry.ok, jnp.argmax(found.marks), -1)
    crossing = jnp.hstack([which.astype(end.dtype), found.t, driver.system.unpack(found.position)])
    left = found._replace(marks=found.marks & (jnp.arange(len(found.marks)) != which))
    return carry._replace(seen=carry.seen._replace(found=left)), crossing


def _ring_of(driver: Driver, carry: Carry, events: Array) -> _Ring:
    last = driver.system.located(carry.state.position, driver.member)
    return _Ring.traced(
        events=events,
        end=jnp.where(carry.ok, last, jnp.nan),
        t_end=carry.t,
        status=carry.status.astype(np.int8),
        steps=carry.steps,
    )


@Kernel
def member_events(lane: Lane, own: tuple[Vector, Marks], shared: tuple[Array, Array]) -> _Ring:
    system = lane.system
    (t0, start, end), marks = own
    ring, most = shared
    packed = type(marks)(*map(system.pack, marks))
    sections = _Sections(system, packed, rtol=lane.accuracy.rtol, start=start)
    driver, position = lane.begin(observer=sections)
    carry = driver.start(t0, State(position), end, sections.first(t0, position, driver.member))

    def turn(search: Any) -> Any:
        count, _, carry, events = search
        carry, event = _next_crossing(driver, carry, end)
        row, found = count % len(ring), event[0] >= 0
        kept = jnp.where(found, event, row_of(events, row))
        # One condition for the whole block, or vmap would copy the ring at every turn.
        more = in_any_member(found) & (count + 1 < most)
        return count + 1, more, carry, with_row(events, row, kept)

    empty = jnp.full((len(ring), 2 + system.dynamics.size), jnp.nan, t0.dtype)
    first = (jnp.zeros_like(most), True, carry, empty)
    _, _, carry, events = lax.while_loop(lambda search: search[1], turn, first)
    return _ring_of(driver, carry, events)


def find_crossings(
    dynamics: Dynamics,
    plan: Plan,
    members: Members,
    marks: Marks,
    times: Any,
    keep: int,
    most: int = 2**31 - 1,
    by_density: bool = False,
) -> Crossings:
    """The last `keep` events of each member, stopping after `most`. `times` is (t0, from, to)."""

    def compute(members: Members, plan: Plan, own: Any) -> _Ring:
        shared = (np.zeros(keep), np.int32(most))
        return member_events(Invading(dynamics), plan, members, own, shared)

    if by_density:
        marks = _DensityMarks(*marks)
    spread = jax.tree.map(
        lambda a: np.broadcast_to(np.asarray(a, float), members.position.shape), marks
    )
    return _in_order(with_stiff_fallback(compute, members, plan, (_each(times, members), spread)))


def _each(times: Any, members: Members) -> tuple[np.ndarray, ...]:
    return tuple(np.broadcast_to(np.asarray(t, float), members.size) for t in times)


def _in_order(run: _Ring) -> Crossings:
    events = np.take_along_axis(run.events, np.argsort(run.events[..., 1], 1)[..., None], 1)
    mark, t, position = events[..., 0], events[..., 1], events[..., 2:]
    return Crossings(
        status=run.status,
        mark=mark,
        t=t,
        position=position,
        end=run.end,
        t_end=run.t_end,
        steps=run.steps,
        stiff=run.stiff,
    )


@Kernel
def _after_jumps(lane: Lane, own: tuple[Array, Array, Array], ring: Array) -> _Ring:
    (t0, start, end), system = own, lane.system
    driver, position = lane.begin()

    def turn(search: tuple[Array, Carry, Array]) -> tuple[Array, Carry, Array]:
        count, carry, events = search
        moved = driver.segment(carry, end)
        acted = moved.of(EventState).counts > carry.of(EventState).counts
        found = jnp.any(acted) & moved.ok & (moved.t > start)
        which = jnp.argmax(acted).astype(t0.dtype)
        event = jnp.hstack([which, moved.t, system.unpack(moved.state.position)])
        row = jnp.minimum(count, len(ring) - 1)
        kept = jnp.where(found, event, row_of(events, row))
        return count + found, moved, with_row(events, row, kept)

    empty = jnp.full((len(ring), 2 + system.dynamics.size), jnp.nan, t0.dtype)
    first = (jnp.int32(0), driver.start(t0, State(position), end), empty)
    _, carry, events = lax.while_loop(
        lambda c: c[1].ok & (c[1].t < end) & (c[0] < len(ring)), turn, first
    )
    return _ring_of(driver, carry, events)


def find_jumps(
    dynamics: Dynamics, plan: Plan, members: Members, times: Any, keep: int
) -> Crossings:
    """The positions just after each member's first `keep` events. `times` is (t0, from, to)."""

    def compute(members: Members, plan: Plan, own: Any) -> _Ring:
        return _after_jumps(Invading(dynamics), plan, members, own, np.zeros(keep))

    return _in_order(with_stiff_fallback(compute, members, plan, _each(times, members)))


def first_below(
    dynamics: Dynamics, plan: Plan, members: Members, levels: np.ndarray, t0: float, end: float
) -> np.ndarray:
    """When each variable first falls below its level: infinite if never, NaN after a failure."""
    size, level = dynamics.size, np.append(levels, np.ones(dynamics.size - len(levels)))
    level = np.where(dynamics.is_log | dynamics.having(Role.GROUPED), np.log(level), level)
    level[len(levels) :] = -1e300  # for the groups' totals
    with np.errstate(all="ignore"):
        start = np.array(members.position)
        start[:, : len(levels)] = true_logs(np, dynamics, members.position)
    times = np.where(start < level, float(t0), np.inf)
    times[:, len(levels) :] = t0
    rows = np.flatnonzero(np.isinf(times).any(1))
    while rows.size:  # a species that crosses often can fill the record; then go again without it
        # A start right on the level must be clearly above it for a fall to count.
        lowered = np.minimum(level, start[rows] - 2 * _NOISE * plan.rtol)
        marks = Marks(
            height=np.isinf(times[rows]), level=np.where(np.isinf(times[rows]), lowered, 0)
        )
        run = find_crossings(
            dynamics, plan, members.pick(rows), marks, (t0, t0, end), size, size, True
        )
        own = np.where(run.mark[..., None] == np.arange(size), run.t[..., None], np.inf).min(1)
        times[rows] = np.minimum(
            times[rows], np.where(np.isinf(own) & (run.status > 0)[:, None], np.nan, own)
        )
        rows = rows[np.isfinite(run.t[:, -1]) & np.isinf(times[rows]).any(1)]
    return times[:, : len(levels)]
