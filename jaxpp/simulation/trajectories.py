"""The kernel of `simulate`: members at the save times, with their fates."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.backends import choice
from jaxpp.engine.choosing import suits_loops
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import FAINTEST, LARGEST_UNROLLED, Losses, Vector
from jaxpp.engine.coordinates.positions import logs_of, state_of, to_logs
from jaxpp.engine.crossings import first_below
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane, blank_result
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record, Solved
from jaxpp.engine.status import Status
from jaxpp.engine.stepping import resuming
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.events.stepper import LOGGED, EventLog, EventState
from jaxpp.engine.stepping.interface import Carry
from jaxpp.engine.stepping.observers import Peaks
from jaxpp.engine.stepping.saves import Parts, row_of, with_row
from jaxpp.engine.system import State, System
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.tracing.hints import unwritten_zeros
from jaxpp.simulation import drifts, fates, noisy_fates
from jaxpp.simulation.passages import passages

# Save times per launch. Longer lists resume the same compiled code, so their length is free.
# XLA pays for rows that stay empty.
_SAVES, _XLA_SAVES = 128, 12
_LOOK_AHEAD = 4  # spans of the run, for a member whose fates are in doubt


class _Stretch(Record):
    """What one launch gives."""

    y: np.ndarray  # (saves, species)
    log_y: np.ndarray
    is_faint: np.ndarray  # whether a y is subnormal, and so 0 in compiled code
    judged: np.ndarray  # (parts, 3, variables): at its end the position and the logs; its peaks
    status: np.ndarray
    steps: np.ndarray
    floats: np.ndarray | None = None  # these two hold the carry, for the next launch
    integers: np.ndarray | None = None
    counts: np.ndarray | None = None  # of the events
    log: EventLog | None = None  # of this launch's; NaN for the others
    stopped: np.ndarray | None = None
    extinct_at: np.ndarray | None = None


class Paths(Solved):
    """The arrays of a `Simulation`."""

    y: np.ndarray
    log_y: np.ndarray
    steps: np.ndarray
    fate: np.ndarray
    growth_rate: np.ndarray
    first_below: np.ndarray | None = None
    extinct_at: np.ndarray | None = None
    y0: np.ndarray | None = None
    event_counts: np.ndarray | None = None
    event_times: np.ndarray | None = None
    event_before: np.ndarray | None = None
    defined: np.ndarray | None = None  # (members, times, definitions)

    def of_first(self, size: int) -> "Paths":
        """Without the variables that stand for parameters."""
        for name in (
            "y",
            "log_y",
            "fate",
            "growth_rate",
            "first_below",
            "extinct_at",
            "event_before",
        ):
            if (values := getattr(self, name)) is not None and values.shape[-1] > size:
                setattr(self, name, np.ascontiguousarray(values[..., :size]))
        return self


class _Schedule(NamedTuple):
    """What all members of one launch share."""

    times: np.ndarray
    asked: np.ndarray  # whether the user asked for each
    ends: np.ndarray  # the rows that end a part of the run
    span: np.ndarray  # of the whole run
    counts: np.ndarray  # of the rows and the parts, and 1 if this is the first launch


class _Judged(NamedTuple):
    """What fates are judged by. Each has the shape (parts, members, variables)."""

    ends: np.ndarray  # positions
    logs: np.ndarray  # of the state there
    peaks: np.ndarray


def table_length(rows: int, least: int) -> int:
    """One of few lengths, since each is compiled anew."""
    return least * 8 ** math.ceil(math.log(max(rows / least, 1), 8))


def _started(lane: Lane, t0: Any, horizon: Any, *logs: EventLog) -> tuple[Driver, Carry]:
    peaks = Peaks(lane.system)
    driver, position = lane.begin(observer=peaks)
    return driver, driver.start(t0, State(position), horizon, peaks.blank(position), logs)


def _first_carry(lane: Lane, *_: object) -> resuming.FlatCarry:
    return resuming.packed(_started(lane, 0, 0)[1])


def _states(dynamics: Dynamics, here: Array, asked: Array, rows: Array) -> tuple[Array, ...]:
    """y and log_y in the rows that were asked for, and whether a y is subnormal."""
    low, high = (
        math.log(np.finfo(here.dtype).smallest_subnormal) - 1,
        math.log(np.finfo(here.dtype).tiny) + 1,
    )

    def one(row: Array, made: tuple[Any, ...]) -> tuple[Any, ...]:
        count, tables, is_faint = made
        y, logs = (read(jnp, dynamics, row_of(here, row)) for read in (state_of, logs_of))
        is_faint |= jnp.any((logs > low) & (logs < high))
        return count + row_of(asked, row), with_row(tables, count, (y, logs)), is_faint

    blanks = tuple(
        unwritten_zeros((len(here), dynamics.equations.size), here.dtype) for _ in range(2)
    )
    _, tables, is_faint = lax.fori_loop(0, rows, one, (jnp.int32(0), blanks, False))
    return *tables, is_faint


def _judged(system: System, here: Array, peaks: Vector, schedule: Any) -> Array:
    def one(part: Array, table: Array) -> Array:
        end = row_of(here, row_of(schedule.ends, part))
        logs = logs_of(jnp, system.dynamics, end)
        tops = system.unpack(tuple(row_of(column, part) for column in peaks))
        tops = jnp.where(jnp.isnan(end), jnp.nan, tops)
        return with_row(table, part, jnp.stack([end, jnp.append(logs, end[len(logs) :]), tops]))

    blank = jnp.zeros((len(schedule.ends) - 1, 3, here.shape[1]), here.dtype)
    return lax.fori_loop(0, schedule.counts[1], one, blank)


@Kernel
def _trajectory(lane: Lane, carried: tuple[Array, Array], schedule: Any) -> _Stretch:
    return _stretch(lane, carried, schedule, with_states=False)


@Kernel
def _with_states_at_events(lane: Lane, carried: tuple[Array, Array], schedule: Any) -> _Stretch:
    return _stretch(lane, carried, schedule, with_states=True)


def _stretch(
    lane: Lane, carried: tuple[Array, Array], schedule: Any, with_states: bool
) -> _Stretch:
    (rows, _, is_first), system = schedule.counts, lane.system
    logs = (
        [EventLog.blank(system.dynamics, lane.position.dtype, with_states)]
        if system.dynamics.jumps
        else []
    )
    driver, first = _started(lane, *schedule.span, *logs)
    # The log is not passed on. Each launch notes the events at the start again, to no harm.
    log, first = first.find(EventLog), first.without(EventLog)
    carry = first
    if carried:
        carry = select(is_first == 1, first, resuming.unpacked(resuming.FlatCarry(*carried), first))
    carry = carry.with_piece(log) if log else carry

    def read(carry: Carry) -> Array:
        return select(carry.ok, system.located(carry.state.position, driver.member), jnp.nan)

    parts = Parts(schedule.ends, Peaks(system).blank(first.state.position))
    table = unwritten_zeros((len(schedule.times), system.dynamics.size), carry.t.dtype)
    carry, here, ledger = driver.save(
        carry, schedule.times, rows, read, table, schedule.asked, parts
    )
    assert ledger is not None
    y, log_y, is_faint = _states(system.dynamics, here, schedule.asked, rows)
    tally: dict[str, Any] = {}
    if log := carry.find(EventLog):
        events = carry.of(EventState)
        tally = dict(counts=events.counts, log=log, stopped=events.stopped)
    if losses := carry.find(Losses):
        tally["extinct_at"] = losses.times
    return _Stretch.traced(
        **resuming.packed(carry.without(EventLog))._asdict() if carried else {},
        y=y,
        log_y=log_y,
        is_faint=is_faint,
        judged=_judged(system, here, ledger.records, schedule),
        status=carry.status,
        steps=carry.steps,
        **tally,
    )


@dataclass(frozen=True)
class Trajectories:
    """The `compute` of a simulation."""

    dynamics: Dynamics
    times: np.ndarray
    t0: float
    levels: np.ndarray | None = None  # thresholds, if first passages are wanted
    with_states: bool = False  # whether those just before the events are kept
    wants_fates: bool = True  # if not, those that take further work stay undetermined

    @functools.cached_property
    def _stops(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The save times with the ends of the parts; which were asked for; and the ends' rows."""
        parts, last = noisy_fates.WINDOWS if self.dynamics.diffusion else 4, self.times[-1]
        edges = np.minimum(self.t0 + (last - self.t0) * (np.arange(1, parts) / parts), last)
        ends = np.searchsorted(self.times, edges) + np.arange(parts - 1)
        stops, asked = (
            np.empty(len(self.times) + len(ends)),
            np.ones(len(self.times) + len(ends), bool),
        )
        asked[ends] = False
        stops[asked], stops[ends] = self.times, edges
        return stops, asked, np.append(ends, len(stops) - 1)

    def _launches(self, saves: int) -> Iterator[tuple[_Schedule, slice, slice]]:
        """Each with the save times and the parts that it covers."""
        (stops, asked, ends), saved, ended = self._stops, 0, 0
        for first in range(0, len(stops), saves):
            rows, taken = min(len(stops) - first, saves), np.arange(first, first + saves)
            own = ends[ended : np.searchsorted(ends, first + rows)] - first
            schedule = _Schedule(
                times=stops.take(taken, mode="clip"),
                asked=asked.take(taken, mode="clip"),
                ends=np.array([*own, *[saves] * (len(ends) + 1 - len(own))], np.int32),
                span=np.array([self.t0, stops[-1]]),
                counts=np.array([rows, len(own), first == 0], np.int32),
            )
            count = int(np.count_nonzero(schedule.asked[:rows]))
            yield schedule, slice(saved, saved + count), slice(ended, ended + len(own))
            saved, ended = saved + count, ended + len(own)

    def _readings(self, members: Members, plan: Plan) -> tuple[_Judged, _Stretch]:
        """The last launch comes with `y` and `log_y` at all the times."""
        (count, variables), system = members.position.shape, System(self.dynamics)
        size, parts = self.dynamics.equations.size, len(self._stops[2])
        y, log_y = (np.empty((count, len(self.times), size), plan.dtype) for _ in range(2))
        judged, is_faint = np.empty((count, parts, 3, variables), plan.dtype), False
        is_compiled = choice.tries_the_compiler(self.dynamics, plan, suits_loops(system, plan))
        kernel, log = _with_states_at_events if self.with_states else _trajectory, None
        saves, carried = _SAVES if is_compiled else _XLA_SAVES, tuple[Any, ...]()
        if self.dynamics.delays:  # a past is too large to hand from launch to launch
            saves = table_length(len(self._stops[0]), saves)
        else:
            carried = blank_result(_first_carry, system, plan, members)
        for schedule, times, ended in self._launches(saves):
            into = dict(y=y[:, times], log_y=log_y[:, times], judged=judged[:, ended])
            run = kernel(system, plan, members, carried, schedule, into=into)
            carried, is_faint = (run.floats, run.integers), is_faint | run.is_faint
            log = run.log if log is None else jax.tree.map(np.fmin, log, run.log)
        if np.any(is_faint):
            lost = (y[is_faint] == 0) & (log_y[is_faint] > -np.inf)
            with np.errstate(all="ignore"):
                y[is_faint] = np.where(lost, np.exp(log_y[is_faint]), y[is_faint])
        run.y, run.log_y, run.log = y, log_y, log
        # NumPy is quickest with the longer of the two axes side by side in memory.
        ends, logs, peaks = (
            judged.transpose(2, 1, 3, 0).copy("C" if variables < 16 else "K").swapaxes(2, 3)
        )
        return _Judged(ends, logs[..., :size], peaks), run

    def __call__(self, members: Members, plan: Plan) -> Paths:
        judged, ending = self._readings(members, plan)
        fate, rate = self._fates(members.position, judged, plan)
        if self.wants_fates:
            self._note_prospects(fate, judged, members, plan)
        result = Paths(
            y=ending.y,
            log_y=ending.log_y,
            status=ending.status.astype(np.int8),
            steps=ending.steps,
            fate=fate,
            growth_rate=rate,
        )
        if ending.log is not None:
            result.event_counts = ending.counts
            shape = (members.size, len(self.dynamics.jumps), LOGGED)
            result.event_times = np.asarray(ending.log.times, float).reshape(shape)
            if ending.log.before is not None:
                result.event_before = np.reshape(ending.log.before, (*shape, -1))
            fate[np.asarray(ending.stopped)[:, None] & (fate != fates.Fate.ABSENT)] = (
                fates.Fate.UNDETERMINED
            )
        if self.levels is not None and (self.dynamics.diffusion or self.dynamics.next):
            first = passages(
                self.dynamics, self.levels, self.t0, self.times[-1], members, plan
            ).first
            # Its shorter steps near the level may leave it just above where a save is just below.
            shown = np.where(result.y < self.levels, self.times[:, None], np.inf).min(1)
            result.first_below = np.where(shown < first, shown, first)
        elif self.levels is not None:
            result.first_below = first_below(
                self.dynamics, plan, members, self.levels, self.t0, self.times[-1]
            )
        if plan.extinction:
            self._note_losses(result, ending.extinct_at)
        return result

    def _note_losses(self, result: Paths, times: np.ndarray | None) -> None:
        """A step that was taken past the last time does not count."""
        times = np.full(result.fate.shape, np.inf) if times is None else np.asarray(times, float)
        is_lost = times <= self.times[-1] + 4 * abs(np.spacing(result.y.dtype.type(self.times[-1])))
        never = np.where(result.status == Status.OK, np.inf, np.nan)[:, None]
        result.extinct_at = np.where(is_lost, times, never)
        result.fate[is_lost] = fates.Fate.ABSENT
        if result.first_below is not None:
            result.first_below = np.where(
                is_lost, np.fmin(result.first_below, times), result.first_below
            )

    def _fates(
        self, start: np.ndarray, judged: _Judged, plan: Plan
    ) -> tuple[np.ndarray, np.ndarray]:
        dynamics, span, (ends, logs, peaks) = self.dynamics, self.times[-1] - self.t0, judged
        size = dynamics.equations.size
        if dynamics.diffusion:
            tops = fates.peak_logs(dynamics, np.where(np.isneginf(start), -np.inf, peaks))
            fate, rate = noisy_fates.judge(dynamics, logs, tops, span)
        elif dynamics.is_species.all():
            fate, rate = fates.judge(ends, peaks, span)
        else:
            tops = fates.peak_logs(dynamics, peaks)
            with np.errstate(divide="ignore", invalid="ignore"):
                tops = np.fmax(tops, logs)
                unseen = tops <= self._faintest(start, peaks, ends, plan)
            unseen &= ~dynamics.is_species[:size] & ~np.isnan(logs)
            # A stage that is empty between its seasons has not left.
            known = np.where(np.isneginf(logs) & np.isfinite(tops), tops - 50, logs)
            fate, rate = fates.judge(known, tops, span, unseen[3])
            if span:
                fate = fates.with_vanished(fate, dynamics, to_logs(dynamics, start), tops, unseen)
        if dynamics.can_remove:
            fate[(fate == fates.Fate.ABSENT) & np.isfinite(to_logs(dynamics, start))] = (
                fates.Fate.DYING
            )
        fate[:, ~dynamics.is_density[:size]] = fates.Fate.UNDETERMINED
        return fate, rate

    def _note_prospects(
        self, fate: np.ndarray, judged: _Judged, members: Members, plan: Plan
    ) -> None:
        """In a large community some species is always moving, and must not hide all fates."""
        dynamics, span = self.dynamics, self.times[-1] - self.t0
        is_open = (fate == fates.Fate.UNDETERMINED) & dynamics.is_density[: fate.shape[1]]
        if not (span and is_open.any() and drifts.can_be_foreseen(dynamics)):
            return
        ends, peaks = members.at(judged.ends[-1]), fates.peak_logs(dynamics, judged.peaks)
        calm = fates.adrift(fate, judged.logs, peaks) & is_open
        if (rows := calm.any(1)).any():
            calm[rows] &= drifts.will_stay(dynamics, plan, ends.pick(rows), span)
            fate[calm] = fates.Fate.PERSISTING
        if fate.shape[1] <= LARGEST_UNROLLED:
            return
        falling = fates.plainly_dying(judged.logs, peaks) & is_open
        if (rows := falling.any(1) | fates.is_invaded(peaks)).any():
            further = Trajectories(dynamics, np.array([_LOOK_AHEAD * span]), 0.0)
            later = further._readings(ends.pick(rows), plan)[0]
            fate[rows] = fates.in_hindsight(
                fate[rows],
                falling[rows],
                judged.logs[:, rows],
                later.logs,
                fates.peak_logs(dynamics, later.peaks),
            )

    def _faintest(self, start: np.ndarray, peaks: np.ndarray, ends: np.ndarray, plan: Plan) -> Any:
        """The logarithm of the least value that the error control holds to three digits."""
        dynamics, size = self.dynamics, self.dynamics.equations.size
        plain = ~dynamics.is_log & ~dynamics.having(Role.GROUPED)
        unit = abs(np.where(plain, start, 0)).max(1, keepdims=True)
        least = 1e3 * plan.rtol * FAINTEST
        level = np.log(
            1e3 * plan.atol if plan.atol else least * np.where(unit > 0, unit.clip(0, 1), 1)
        )
        if not dynamics.groups:
            return level
        layout = layout_of(dynamics)
        scales = layout.scales(np, np.fmax(peaks, ends)[..., size:])
        return np.where(layout.grouped, np.log(least) + scales, level)
