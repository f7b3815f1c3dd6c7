"""Maxima and crossings of sections, located inside the solve at the solver's accuracy.

An observer watches one mark for each variable, and pauses after the step in which one falls through
0. The secant method then finds the time, with each of its points reached by a side step from the
start of that step. A mark must first have been clearly positive, so that the solver's own wiggles
about an equilibrium are not taken for cycles.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select, total
from jaxpp.engine.coordinates.member import Member, Vector
from jaxpp.engine.coordinates.positions import true_logs
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.retries import with_stiff_fallback
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.events.stepper import EventState
from jaxpp.engine.stepping.interface import Carry, Flag, Scalar
from jaxpp.engine.stepping.step_size import with_step
from jaxpp.engine.system import Invading, State, System
from jaxpp.modeling.dynamics import Dynamics, Role

_SECANT_STEPS = 3  # each raises the error to the power 1.6, and a last one needs no solve
_NOISE = 20  # in tolerances: smaller wiggles about an equilibrium are the solver's own
_EMPTY = 50  # an empty stage has no logarithm, and counts as this far below any level
_FALLEN = -1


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
    """The levels are true logarithms, also for the variables of a group."""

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


class _Point(NamedTuple):
    t: Scalar
    position: Vector
    marks: Vector


class _Seen(NamedTuple):
    before: _Point  # at the start of the last step
    after: _Point
    armed: Vector  # how clearly each mark has been positive, or `_FALLEN`


class _Sections(NamedTuple):
    """The observer. It pauses when a mark has fallen through zero after the time `start`."""

    system: System
    marks: Marks
    noise: Scalar
    start: Scalar

    def point(self, t: Scalar, position: Vector, motion: Vector, member: Member) -> _Point:
        terms = zip(motion, self.marks.measured(self.system, position, member), *self.marks)
        marks = tuple(slope * du + height * (u - level) for du, u, slope, height, level in terms)
        return _Point(t, position, marks)

    def first(self, t: Scalar, position: Vector, member: Member) -> _Seen:
        """A start above a level counts. A start on a slope does not, having risen for no time."""
        point = self.point(t, position, self.system.motion(t, position, member), member)
        pairs = zip(point.marks, self.marks.slope)
        armed = tuple(jnp.where(slope == 0, jnp.maximum(mark, 0), 0) for mark, slope in pairs)
        return _Seen(before=point, after=point, armed=armed)

    def update(self, seen: _Seen, t: Scalar, state: State, member: Member) -> tuple[_Seen, Flag]:
        position = state.position
        # The solver has just computed this motion, and the compiler shares the work.
        point = self.point(t, position, self.system.motion(t, position, member), member)
        scales = self.system.scales(position, position, member)
        armed = []
        for mark, scale, slope, was in zip(point.marks, scales, self.marks.slope, seen.armed):
            clarity = mark * jnp.where(slope == 0, 1, t - seen.after.t) / scale
            fallen = jnp.where((was > self.noise) & (t > self.start), _FALLEN, 0)
            armed.append(jnp.where(mark > 0, jnp.maximum(was, clarity), fallen))
        pause = total([jnp.minimum(a, 0) for a in armed]) < 0
        return _Seen(before=seen.after, after=point, armed=tuple(armed)), pause


class _Estimate(NamedTuple):
    """One point of the secant method."""

    t: Scalar
    mark: Scalar
    position: Array


def _spread(older: _Estimate, newer: _Estimate) -> Scalar:
    """Infinite for equal marks, so that the secant then stays where it is."""
    return jnp.where(older.mark == newer.mark, jnp.inf, newer.mark - older.mark)


def _next_crossing(
    driver: Driver, sections: _Sections, carry: Carry, end: Scalar
) -> tuple[Carry, Array]:
    """The carry after the step with the next crossing, and (which mark, time, position)."""
    system = driver.system

    def has_fallen(carry: Carry) -> Array:
        return jnp.any(system.unpack(carry.seen.armed) < 0)

    # The first turn runs to the crossing and the others step aside, so one hot loop serves all.
    def turn(i: Array, search: Any) -> Any:
        main, behind, older, newer = search
        aside = i > 0
        guess = newer.t - newer.mark * (newer.t - older.t) / _spread(older, newer)
        goal = jnp.where(aside, jnp.clip(guess, main.seen.before.t, main.seen.after.t), end)

        def going(carry: Carry) -> Array:
            is_wanted = (aside == has_fallen(main)) & (aside | ~has_fallen(carry))
            return carry.ok & (carry.t < goal) & is_wanted

        moved = lax.while_loop(
            going, lambda carry: driver.segment(carry, goal), select(aside, behind, main)
        )
        main = select(aside, main, moved)
        before, after, armed = main.seen
        which = jnp.arange(system.dynamics.size) == jnp.argmin(system.unpack(armed))

        def estimate(point: _Point) -> _Estimate:
            mark = jnp.sum(jnp.where(which, system.unpack(point.marks), 0))
            return _Estimate(point.t, mark, system.unpack(point.position))

        newest = sections.point(moved.t, moved.state.position, moved.slope.position, driver.member)
        restart = driver.start(before.t, State(before.position), end, main.seen)
        restart = with_step(restart, after.t - before.t)
        ends = select(aside, (newer, estimate(newest)), (estimate(before), estimate(after)))
        return main, select(aside, behind, restart), *ends

    blank = _Estimate(carry.t, carry.t, system.unpack(carry.state.position))
    search = (carry, carry, blank, blank)
    carry, _, older, newer = lax.fori_loop(0, 1 + _SECANT_STEPS, turn, search)
    share = jnp.clip(newer.mark / _spread(older, newer), -1, 1)
    armed = system.unpack(carry.seen.armed)
    which = jnp.where(has_fallen(carry) & carry.ok, jnp.argmin(armed), -1)
    disarmed = system.pack(jnp.where(jnp.arange(len(armed)) == which, 0, armed))
    t = newer.t + share * (older.t - newer.t)
    position = newer.position + share * (older.position - newer.position)
    crossing = jnp.hstack([which.astype(t.dtype), t, position])
    return carry._replace(seen=carry.seen._replace(armed=disarmed)), crossing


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
    from jaxpp.engine.stepping.solving import in_any_member

    system = lane.system
    (t0, start, end), marks = own
    ring, most = shared
    packed = type(marks)(*map(system.pack, marks))
    sections = _Sections(system, packed, noise=_NOISE * lane.accuracy.rtol, start=start)
    driver, position = lane.begin(observer=sections)
    carry = driver.start(t0, State(position), end, sections.first(t0, position, driver.member))

    def turn(search: Any) -> Any:
        count, _, carry, events = search
        carry, event = _next_crossing(driver, sections, carry, end)
        row, found = count % len(ring), event[0] >= 0
        kept = jnp.where(found, event, lax.dynamic_index_in_dim(events, row, keepdims=False))
        # One condition for the whole block, or vmap would copy the ring at every turn.
        more = in_any_member(found) & (count + 1 < most)
        return count + 1, more, carry, lax.dynamic_update_index_in_dim(events, kept, row, 0)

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

    if by_density and dynamics.groups:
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
        kept = jnp.where(found, event, lax.dynamic_index_in_dim(events, row, keepdims=False))
        return count + found, moved, lax.dynamic_update_index_in_dim(events, kept, row, 0)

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
