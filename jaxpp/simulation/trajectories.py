"""The kernel of `simulate`: members at the save times, with their fates."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.backends import choice
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import FAINTEST
from jaxpp.engine.coordinates.positions import to_logs, to_state
from jaxpp.engine.crossings import first_below
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane, blank_result
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record, Solved
from jaxpp.engine.stepping import resuming
from jaxpp.engine.stepping.driver import Driver, blank_table
from jaxpp.engine.stepping.events.stepper import LOGGED, EventLog, EventState, with_log
from jaxpp.engine.stepping.interface import Carry
from jaxpp.engine.stepping.observers import Peaks
from jaxpp.engine.stepping.saves import with_row
from jaxpp.engine.system import State, System
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.simulation import fates, noisy_fates
from jaxpp.simulation.passages import passages

# Save times per launch. Longer lists resume the same compiled code, so their length is free.
# XLA pays for rows that stay empty.
_SAVES, _XLA_SAVES = 128, 12


class _Stretch(Record):
    """What one launch gives."""

    floats: np.ndarray  # these two hold the carry, for the next launch
    integers: np.ndarray
    here: np.ndarray  # (saves, species)
    peaks: np.ndarray  # (legs, species)
    status: np.ndarray
    steps: np.ndarray
    counts: np.ndarray | None = None  # of the events
    log: np.ndarray | None = None
    stopped: np.ndarray | None = None


class Paths(Solved):
    """The arrays of a `Simulation`."""

    y: np.ndarray
    log_y: np.ndarray
    steps: np.ndarray
    fate: np.ndarray
    growth_rate: np.ndarray
    first_below: np.ndarray | None = None
    y0: np.ndarray | None = None
    event_counts: np.ndarray | None = None
    event_times: np.ndarray | None = None
    defined: np.ndarray | None = None  # (members, times, definitions)


class _Schedule(NamedTuple):
    """What all members of one launch share."""

    times: np.ndarray
    asked: np.ndarray  # whether the user asked for each
    legs: np.ndarray  # the rows at which they meet. Each but the last ends one part of the run.
    span: np.ndarray  # of the whole run
    counts: np.ndarray  # how many of the legs count, and 1 if this is the first launch


def _started(lane: Lane, t0: Any, horizon: Any) -> tuple[Driver, Carry]:
    peaks = Peaks(lane.system)
    driver, position = lane.begin(observer=peaks)
    return driver, with_log(driver.start(t0, State(position), horizon, peaks.blank(position)))


def _first_carry(lane: Lane, *_: object) -> resuming.FlatCarry:
    return resuming.packed(_started(lane, 0, 0)[1])


@Kernel
def _trajectory(lane: Lane, carried: tuple[Array, Array], schedule: Any) -> _Stretch:
    legs, is_first = schedule.counts
    driver, first = _started(lane, *schedule.span)
    carry = select(is_first == 1, first, resuming.unpacked(resuming.FlatCarry(*carried), first))

    def read(carry: Carry) -> Array:
        return select(carry.ok, lane.system.located(carry.state.position, driver.member), jnp.nan)

    def leg(i: Array, before: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        carry, here, peaks = before
        rows = (schedule.legs[i], schedule.legs[i + 1])
        carry, here = driver.save(carry, schedule.times, rows, read, here, schedule.asked)
        peaks = with_row(peaks, i, select(carry.ok, lane.system.unpack(carry.seen), jnp.nan))
        return carry._replace(seen=select(i < legs - 1, first.seen, carry.seen)), here, peaks

    tables = (blank_table(read(carry), len(a)) for a in (schedule.times, schedule.legs[1:]))
    carry, here, peaks = lax.fori_loop(0, legs, leg, (carry, *tables))
    tally = {}
    if log := carry.find(EventLog):
        events = carry.of(EventState)
        tally = dict(counts=events.counts, log=log.times, stopped=events.stopped)
    return _Stretch.traced(
        **resuming.packed(carry)._asdict(),
        here=here,
        peaks=peaks,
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

    def _readings(self, members: Members, plan: Plan) -> tuple[np.ndarray, np.ndarray, _Stretch]:
        """Positions at the save times, readings at the parts' ends, and the last launch."""
        parts = noisy_fates.WINDOWS if self.dynamics.diffusion else 4
        edges = self.t0 + (self.times[-1] - self.t0) * (np.arange(1, parts + 1) / parts)
        edges[-1] = self.times[-1]
        stops, places = np.unique(np.append(self.times, edges), return_inverse=True)
        saves = _SAVES if choice.tries_the_compiler(self.dynamics, plan) else _XLA_SAVES
        times = stops.take(np.arange(len(stops) + saves), mode="clip")
        clock = np.array([self.t0, stops[-1]])
        asked = np.isin(np.arange(len(times)), places[:-parts])
        (count, species), system = members.position.shape, System(self.dynamics)
        saved = np.empty((count, len(self.times), species), plan.dtype)
        # NumPy is quickest with the longer of the two axes side by side in memory.
        judged = np.empty((2, parts, count, species), plan.dtype)
        if species < 16:
            judged = judged.reshape(2, parts, species, count).swapaxes(2, 3)
        carried = blank_result(_first_carry, system, plan, members)
        for first in range(0, len(stops), saves):
            part, rows = slice(first, first + saves), min(len(stops) - first, saves)
            edges_here = np.flatnonzero((places[-parts:] - first) // saves == 0)
            edge_rows = places[-parts:][edges_here] - first
            legs = np.full(parts + 2, rows, np.int32)
            legs[: len(edge_rows) + 1] = [0, *(edge_rows + 1)]
            shared = _Schedule(
                times=times[part],
                asked=asked[part],
                legs=legs,
                span=clock,
                counts=np.array([len(edge_rows) + 1, first == 0], np.int32),
            )
            kept = dict(here=rows, peaks=len(edge_rows) + 1)
            run = _trajectory(system, plan, members, carried, shared, rows=kept)
            carried = run.floats, run.integers
            low, high = np.searchsorted(places[:-parts], (first, first + rows))
            rows_wanted = places[low:high] - first
            is_all = np.array_equal(rows_wanted, np.arange(rows))
            wanted = run.here if is_all else run.here.take(rows_wanted, 1)
            if high - low == len(self.times):
                saved = wanted
            else:
                saved[:, low:high] = wanted
            for leg, (edge, row) in enumerate(zip(edges_here, edge_rows)):
                judged[0, edge] = run.here[:, row]
                judged[1, edge] = run.peaks[:, leg]
        return saved, judged, run

    def __call__(self, members: Members, plan: Plan) -> Paths:
        position, quarters, ending = self._readings(members, plan)
        fate, rate = self._fates(members.position, quarters[0], quarters[1], plan)
        result = Paths(
            y=to_state(self.dynamics, position),
            log_y=to_logs(self.dynamics, position),
            status=ending.status.astype(np.int8),
            steps=ending.steps,
            fate=fate,
            growth_rate=rate,
        )
        if ending.log is not None:
            result.event_counts = ending.counts
            result.event_times = ending.log.reshape(members.size, -1, LOGGED).astype(float)
            fate[np.asarray(ending.stopped)[:, None] & (fate != fates.Fate.ABSENT)] = (
                fates.Fate.UNDETERMINED
            )
        if self.levels is not None and self.dynamics.diffusion:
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
        return result

    def _fates(
        self, start: np.ndarray, ends: np.ndarray, peaks: np.ndarray, plan: Plan
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the positions at the quarters' ends, and the peaks within them."""
        dynamics, span = self.dynamics, self.times[-1] - self.t0
        size = dynamics.equations.size
        if dynamics.diffusion:
            tops = fates.peak_logs(dynamics, np.where(np.isneginf(start), -np.inf, peaks))
            fate, rate = noisy_fates.judge(dynamics, to_logs(dynamics, ends), tops, span)
        elif dynamics.is_species.all():
            fate, rate = fates.judge(ends, peaks, span)
        else:
            logs, tops = to_logs(dynamics, ends), fates.peak_logs(dynamics, peaks)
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
