"""Maxima and crossings of sections, located inside the solve at the solver's accuracy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.coordinates import true_logs
from jaxpp.engine.ensemble import Members
from jaxpp.engine.jobs import with_stiff_fallback
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.stepping.arithmetic import select, total
from jaxpp.engine.stepping.stepper import Stepper, Walker
from jaxpp.engine.system import Member, State, System, Vector
from jaxpp.modeling.dynamics import Dynamics, Role

_SECANT_STEPS = 3
_NOISE = 20  # in tolerances: smaller wiggles about an equilibrium are the solver's own


class Marks(NamedTuple):
    """One mark per variable: slope[i] u'[i] + height[i] (u[i] - level[i]), in solver coordinates.

    An event is a mark falling through zero. So slope 1 finds maxima, slope -1 minima, and height
    -1 upward crossings of a level. Each has shape (members, species), or broadcasts to it.
    """

    slope: Any = 0.0
    height: Any = 0.0
    level: Any = 0.0


class _Ring(Solved):
    events: np.ndarray  # (kept, 2 + species): the mark, the time and the position, in any order
    end: np.ndarray
    t_end: np.ndarray
    steps: np.ndarray


class Events(Solved):
    """Events in order of time, padded at the end with NaN."""

    mark: np.ndarray  # (members, kept)
    t: np.ndarray
    position: np.ndarray  # (members, kept, species)
    end: np.ndarray  # the position where the run stopped
    t_end: np.ndarray
    steps: np.ndarray


class _Seen(NamedTuple):
    before: Any  # (t, position, marks) at the start of the last step
    after: Any
    armed: Vector  # how clearly each mark has been positive; negative once it has fallen


@dataclass(frozen=True)
class _Tracking(System):
    tracks_absent = True


@dataclass(frozen=True)
class Marked(_Tracking):
    """Pauses when a mark has fallen through zero. `member.extra` is (marks, noise, from)."""

    by_density: bool = False  # levels are true logarithms, also for the variables of a group

    def marks(self, position: Vector, motion: Vector, member: Member) -> Vector:
        if self.by_density:
            # An empty stage has no logarithm, and is below any level.
            logs = zip(self.true_logs(position, member), member.extra[0].level)
            position = tuple(jnp.where(u == -jnp.inf, level - 50, u) for u, level in logs)
        terms = zip(motion, position, *member.extra[0])
        return tuple(slope * du + height * (u - level) for du, u, slope, height, level in terms)

    def observe(self, seen: _Seen, t: Array, state: State, member: Member) -> tuple[Any, Any]:
        _, noise, start = member.extra
        # The solver has just computed this motion, and the compiler shares the work.
        marks = self.marks(state.position, self.motion(t, state.position, member), member)
        scales, armed = self.scales(state.position, state.position, member), []
        for mark, scale, slope, was in zip(marks, scales, member.extra[0].slope, seen.armed):
            clarity = mark * jnp.where(slope == 0, 1, t - seen.after[0]) / scale
            fell = (was > noise) & (t > start)
            armed.append(jnp.where(mark > 0, jnp.maximum(was, clarity), jnp.where(fell, -1, 0)))
        pause = total([jnp.minimum(a, 0) for a in armed]) < 0
        return _Seen(seen.after, (t, state.position, marks), tuple(armed)), pause


def _next_event(stepper: Stepper, walker: Walker, end: Array) -> tuple[Walker, Array]:
    """Run to the next event, and pin it down by secant steps aside from the step before it."""
    system, member = stepper.system, stepper.member
    assert isinstance(system, Marked)
    unpack = system.unpack

    def waiting(w: Walker) -> Array:
        return jnp.any(unpack(w.pace.seen.armed) < 0)

    def turn(i: Array, carry: Any) -> Any:
        main, behind, (a, mark_a, _), (b, mark_b, u_b) = carry
        seen, aside = main.pace.seen, i > 0
        guess = b - mark_b * (b - a) / jnp.where(mark_a == mark_b, jnp.inf, mark_b - mark_a)
        goal = jnp.where(aside, jnp.clip(guess, seen.before[0], seen.after[0]), end)

        def going(w: Walker) -> Array:
            return w.ok & (w.t < goal) & (aside == waiting(main)) & (aside | ~waiting(w))

        moved = lax.while_loop(
            going, lambda w: stepper.segment(w, goal), select(aside, behind, main)
        )
        main = select(aside, main, moved)
        seen = main.pace.seen
        which = jnp.arange(system.dynamics.size) == jnp.argmin(unpack(seen.armed))

        def point(t: Array, position: Vector, marks: Vector) -> tuple[Array, Array, Array]:
            return t, jnp.sum(jnp.where(which, unpack(marks), 0)), unpack(position)

        here = moved.state.position
        newest = point(moved.t, here, system.marks(here, moved.slope.position, member))
        restart = stepper.start(seen.before[0], State(seen.before[1]), end, seen)
        restart = restart._replace(pace=restart.pace._replace(dt=seen.after[0] - seen.before[0]))
        ends = select(aside, ((b, mark_b, u_b), newest), (point(*seen.before), point(*seen.after)))
        return main, select(aside, behind, restart), *ends

    blank = (walker.t, walker.t, unpack(walker.state.position))
    walker, _, (a, mark_a, u_a), (b, mark_b, u_b) = lax.fori_loop(
        0, 1 + _SECANT_STEPS, turn, (walker, walker, blank, blank)
    )
    share = jnp.clip(mark_b / jnp.where(mark_a == mark_b, jnp.inf, mark_b - mark_a), -1, 1)
    armed = unpack(walker.pace.seen.armed)
    which = jnp.where(waiting(walker) & walker.ok, jnp.argmin(armed), -1)
    seen = walker.pace.seen._replace(
        armed=system.pack(jnp.where(jnp.arange(len(armed)) == which, 0, armed))
    )
    event = jnp.hstack([which.astype(b.dtype), b + share * (a - b), u_b + share * (u_a - u_b)])
    return walker._replace(pace=walker.pace._replace(seen=seen)), event


@Kernel
def member_events(lane: Lane, own: tuple[Vector, Marks], shared: tuple[Array, Array]) -> _Ring:
    from jaxpp.engine.stepping.tableaus import in_any_member

    system, ((t0, start, end), marks), (ring, most) = lane.system, own, shared
    assert isinstance(system, Marked)
    packed = Marks(*map(system.pack, marks))
    stepper, position = lane.begin((packed, _NOISE * lane.accuracy.rtol, start))
    first = system.marks(position, system.motion(t0, position, stepper.member), stepper.member)
    armed = tuple(
        jnp.where(s == 0, jnp.maximum(mark, 0), 0) for mark, s in zip(first, packed.slope)
    )
    walker = stepper.start(
        t0, State(position), end, _Seen((t0, position, first), (t0, position, first), armed)
    )

    def turn(carry: Any) -> Any:
        count, _, walker, events = carry
        walker, event = _next_event(stepper, walker, end)
        row, found = count % len(ring), event[0] >= 0
        kept = jnp.where(found, event, lax.dynamic_index_in_dim(events, row, keepdims=False))
        # One condition for the whole block, or vmap would copy the ring at every turn.
        more = in_any_member(found) & (count + 1 < most)
        return count + 1, more, walker, lax.dynamic_update_index_in_dim(events, kept, row, 0)

    empty = jnp.full((len(ring), 2 + system.dynamics.size), jnp.nan, t0.dtype)
    _, _, walker, events = lax.while_loop(
        lambda c: c[1], turn, (jnp.zeros_like(most), True, walker, empty)
    )
    last = jnp.where(walker.ok, system.located(walker.state.position, stepper.member), jnp.nan)
    return _Ring.traced(
        events=events,
        end=last,
        t_end=walker.t,
        status=walker.status.astype(np.int8),
        steps=walker.steps,
    )


def find_events(
    dynamics: Dynamics,
    plan: Plan,
    members: Members,
    marks: Marks,
    times: Any,
    keep: int,
    most: int = 2**31 - 1,
    by_density: bool = False,
) -> Events:
    """The last `keep` events of each member, stopping after `most`. `times` is (t0, from, to)."""

    def compute(members: Members, plan: Plan, own: Any) -> _Ring:
        system = Marked(dynamics, by_density and bool(dynamics.groups))
        return member_events(system, plan, members, own, (np.zeros(keep), np.int32(most)))

    spread = jax.tree.map(
        lambda a: np.broadcast_to(np.asarray(a, float), members.position.shape), marks
    )
    return _in_order(with_stiff_fallback(compute, members, plan, (_each(times, members), spread)))


def _each(times: Any, members: Members) -> tuple[np.ndarray, ...]:
    return tuple(np.broadcast_to(np.asarray(t, float), members.size) for t in times)


def _in_order(run: _Ring) -> Events:
    events = np.take_along_axis(run.events, np.argsort(run.events[..., 1], 1)[..., None], 1)
    mark, t, position = events[..., 0], events[..., 1], events[..., 2:]
    return Events(run.status, mark, t, position, run.end, run.t_end, run.steps, stiff=run.stiff)


@Kernel
def _after_jumps(lane: Lane, own: tuple[Array, Array, Array], ring: Array) -> _Ring:
    (t0, start, end), system = own, lane.system
    stepper, position = lane.begin()

    def turn(carry: tuple[Array, Walker, Array]) -> tuple[Array, Walker, Array]:
        count, walker, events = carry
        moved = stepper.segment(walker, end)
        acted = moved.course.counts > walker.course.counts
        found = jnp.any(acted) & moved.ok & (moved.t > start)
        which = jnp.argmax(acted).astype(t0.dtype)
        event = jnp.hstack([which, moved.t, system.unpack(moved.state.position)])
        row = jnp.minimum(count, len(ring) - 1)
        kept = jnp.where(found, event, lax.dynamic_index_in_dim(events, row, keepdims=False))
        return count + found, moved, lax.dynamic_update_index_in_dim(events, kept, row, 0)

    empty = jnp.full((len(ring), 2 + system.dynamics.size), jnp.nan, t0.dtype)
    first = (jnp.int32(0), stepper.start(t0, State(position), end), empty)
    _, walker, events = lax.while_loop(
        lambda c: c[1].ok & (c[1].t < end) & (c[0] < len(ring)), turn, first
    )
    last = jnp.where(walker.ok, system.located(walker.state.position, stepper.member), jnp.nan)
    status = walker.status.astype(np.int8)
    return _Ring.traced(events=events, end=last, t_end=walker.t, status=status, steps=walker.steps)


def find_jumps(dynamics: Dynamics, plan: Plan, members: Members, times: Any, keep: int) -> Events:
    """The positions just after each member's first `keep` events. `times` is (t0, from, to)."""

    def compute(members: Members, plan: Plan, own: Any) -> _Ring:
        return _after_jumps(_Tracking(dynamics), plan, members, own, np.zeros(keep))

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
        run = find_events(
            dynamics, plan, members.pick(rows), marks, (t0, t0, end), size, size, True
        )
        own = np.where(run.mark[..., None] == np.arange(size), run.t[..., None], np.inf).min(1)
        times[rows] = np.minimum(
            times[rows], np.where(np.isinf(own) & (run.status > 0)[:, None], np.nan, own)
        )
        rows = rows[np.isfinite(run.t[:, -1]) & np.isinf(times[rows]).any(1)]
    return times[:, : len(levels)]
