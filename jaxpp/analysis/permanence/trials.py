"""Runs of the model that put a verdict to the test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.equilibria.invaders import log_totals
from jaxpp.analysis.exponents.windows import run_windows
from jaxpp.analysis.permanence import invasion_graph as graph
from jaxpp.analysis.permanence.boundary import Boundary
from jaxpp.analysis.permanence.sets import BoundarySet
from jaxpp.analysis.permanence.starts import are_admissible
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.status import Status
from jaxpp.engine.totals import moved_onto
from jaxpp.modeling.dynamics import Role

# Depths and falls are logarithms, and lengths are in typical times.
_WITNESS_DEPTHS = (3, 7, 14, 28, 70)
_WITNESS_SPREADS = (0, 3, 12, 12, 12, 12)  # of the depths within one start
_BESIDE = ((7, 0), (16, 5))  # depth and spread, for "permanent"
_SHORTEST, _LONGEST = 500, 20_000
_CLEAR_FALL = 10  # over half a run
_DOUBTFUL_FALL = 0.5
_LOOP_DEPTH, _LOOP_RUNS = 100.0, 24
_MOST_STEPS = 400_000


class WitnessRun(NamedTuple):
    witness: np.ndarray | None
    refuted: bool = False  # every run recovered


@dataclass
class Trials:
    """`given` is the user's model; the boundary is that of its limit if its forcing dies away."""

    found: Boundary
    given: BoundModel
    rng: np.random.Generator

    def beside(self, s: BoundarySet, depth: float, spread: float, on_extremes: bool) -> np.ndarray:
        """A state next to a set, with all that is missing there rare."""
        dynamics, sizes = self.found.dynamics, self.found.sizes
        y = to_state(dynamics, self.found.anchors[s].position)
        rare = np.exp(-depth - spread * self.rng.random(len(y)))
        moved = y * np.exp(1e-3 * self.rng.uniform(-1, 1, len(y)))
        moved = np.where((y > 0) | dynamics.having(Role.SIGNED), moved, rare * sizes)
        for i, (low, high) in dynamics.traits.items():
            moved[i] = np.clip(moved[i], low, high * (1 - max(rare[i], 1e-12) * np.sign(high)))
            moved[i] = y[i] if on_extremes else moved[i]
        return moved

    def admitted(self, states: Sequence[np.ndarray]) -> np.ndarray:
        bound = self.found.bound
        y = moved_onto(bound.dynamics, np.reshape(states, (-1, bound.dynamics.size)))
        return y[are_admissible(bound, y)]

    def peaks(
        self, bound: BoundModel, y: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The populations' log peaks at the start and in each quarter, and the runs' status."""
        position = to_position(bound.dynamics, y)
        plan = replace(self.found.plan, max_steps=_MOST_STEPS)
        run = run_windows(bound.dynamics, plan, bound.members(position), 0, 0, length)
        quarters = run.high.reshape(len(y), 4, -1, bound.dynamics.size).max(2)
        return log_totals(self.found.dynamics, np.hstack([position[:, None], quarters])), run.status

    def of_closed(self, s: BoundarySet) -> WitnessRun:
        """Look for a start beside a set from which a population is lost."""
        found, rate = self.found, -s.best_rate
        states = [
            self.beside(s, depth, spread, on_extremes)
            for on_extremes in (False, True)[: 1 + bool(found.dynamics.traits)]
            for depth in _WITNESS_DEPTHS
            for spread in _WITNESS_SPREADS
        ]
        if not len(y := self.admitted(states)):
            return WitnessRun(None)
        shortest = _SHORTEST * (8 if s.kind == "undetermined" else 1)
        length = found.lasting(np.clip(60 * found.rate / rate, shortest, _LONGEST))
        # A slow decline counts only where the run cannot be passing a saddle.
        fall = min(_CLEAR_FALL, 0.25 * rate * length) if found.anchors[s].attracts else _CLEAR_FALL
        peaks, _ = self.peaks(found.bound, y, length)
        if (lost := _lose(peaks, fall)).any():
            return WitnessRun(self.for_the_given(y[lost], length, fall))
        absent = [name in s.invasion_rates for name in found.dynamics.populations]
        return WitnessRun(None, bool((peaks[:, 4] > peaks[:, 0] + 2)[:, absent].any(1).all()))

    def for_the_given(
        self, y: np.ndarray, length: float | None = None, fall: float = _CLEAR_FALL
    ) -> np.ndarray | None:
        """The first of some witnesses that also holds while the forcing lasts."""
        if self.given.model is self.found.model:
            return y[0]
        start = self.given.members(to_position(self.given.dynamics, y[:1]))
        last = forcing.last_change(self.given.dynamics, self.found.plan, start)[0]
        length = 4 * max(last, length or self.found.lasting(_SHORTEST))
        logs = replace(self.given, dynamics=self.given.dynamics.on(None))
        if not logs.dynamics.is_log[self.found.dynamics.is_log].all():
            return None  # what feeds a population at first makes its start irrelevant
        return next(iter(y[_lose(self.peaks(logs, y, length)[0], fall)]), None)

    def of_loop(self, loop: Sequence[BoundarySet]) -> np.ndarray | None:
        """Starts beside a loop that sink toward it, or toward one part of it; None if none do."""
        found, depth = self.found, _LOOP_DEPTH
        if (slowest := min(s.best_rate for s in loop)) <= 0:
            return None
        chosen = (loop[run * len(loop) // _LOOP_RUNS] for run in range(_LOOP_RUNS))
        y = self.admitted([self.beside(s, depth, depth, False) for s in chosen])
        if not len(y):
            return None
        plan = replace(found.plan, max_steps=2_000_000, chosen_solver=True)
        starts = found.bound.members(to_position(found.dynamics, y))
        run = run_windows(found.dynamics, plan, starts, 0, 0, 100 * depth / slowest)
        rarest = log_totals(found.dynamics, run.position[:, 1:]).min(2)
        shallowest = rarest.reshape(len(rarest), 4, -1).max(2)
        # Where the rates prove attraction, staying deep confirms it. Otherwise sinking must show.
        if graph.weights(loop, list(found.dynamics.populations), sign=-1):
            sinks = (shallowest[:, 2:] < -depth / 2).all(1)
        else:
            sinks = (shallowest[:, 3] < -10 * depth) & (shallowest[:, 3] < 1.3 * shallowest[:, 1])
        return y[sinks] if sinks.any() else None

    def of_drained(self, drained: np.ndarray, inside: np.ndarray) -> np.ndarray | None:
        """From one of the states `inside`, with so little of the drained that they reach 0."""
        found = self.found
        small = [np.where(drained, y * np.exp(-d), y) for d in _WITNESS_DEPTHS for y in inside[:4]]
        if not len(y := self.admitted(small)):
            return None
        starts = self.given.members(to_position(self.given.dynamics, y))
        plan = replace(found.plan, max_steps=20_000, chosen_solver=True)
        zero = np.where(self.given.dynamics.is_log, GONE / 2, 0)
        for length in 1e-2, 1.0, 100.0:  # past 0 the equations may soon blow up
            run = run_windows(self.given.dynamics, plan, starts, 0, 0, length / found.rate)
            if (gone := (run.low <= zero)[..., drained].any((1, 2))).any():
                return y[gone][0]
        return None

    def doubtful_starts(self) -> np.ndarray:
        """Of starts beside every set, those from which some population does not plainly recover."""
        y = self.admitted(
            [self.beside(s, *at, False) for s in self.found.anchors for at in _BESIDE]
        )
        if not len(y):
            return y
        peaks, status = self.peaks(self.found.bound, y, self.found.lasting(_SHORTEST))
        falling = (peaks[:, 4] < peaks[:, 2] - _DOUBTFUL_FALL).any(1)
        return y[falling | (status == Status.DIVERGED)]


def _lose(peaks: np.ndarray, fall: float) -> np.ndarray:
    """The runs in which some population falls to the end, and faster than it could be settling."""
    early, late = peaks[:, 2] - peaks[:, 3], peaks[:, 3] - peaks[:, 4]
    steady = (early > 0) & (late > 0.5 * early) & (peaks[:, 4] < peaks[:, 0])
    return ((steady & (early + late > fall)) | (peaks[:, 4] < GONE / 2)).any(1)
