"""Following each curve once, from all the seeds, and the seeds that it finds on its way."""

import itertools
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, follow, follow_both_ways
from jaxpp.analysis.continuation.connections import Connection
from jaxpp.analysis.continuation.endings import USUAL, Ending
from jaxpp.analysis.continuation.records import comes_by
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.curves import births, seeds
from jaxpp.analysis.curves.critical_cycles import CriticalCycles, LongCycles
from jaxpp.analysis.curves.critical_equilibria import FoldCurve
from jaxpp.analysis.curves.points import Special, special_at
from jaxpp.analysis.curves.records import OF_EQUILIBRIA
from jaxpp.analysis.curves.saddle_nodes import on_a_cycle
from jaxpp.analysis.curves.traces import Trace
from jaxpp.results.base import numbers

MOST_CURVES = 80
_MOST_LINKS = 4
_REACH = 0.05  # of the spans: how far short of the point at which it ends a curve may stop
_SHORT_OF_A_POINT = (Ending.AT_A_POINT, Ending.LOST, Ending.MEETS_SADDLE_NODE)
_NO_EXTENT = 1e-9
_LOOPS = ("homoclinic", "heteroclinic")
_BORN_AT = {
    "cycle_fold": ("bautin",),
    "torus": ("double_hopf", "zero_hopf", "hopf_transcritical"),
    "cycle_transcritical": ("hopf_transcritical",),
    "homoclinic": ("bogdanov_takens",),
}


def _stays_by(points: list[Point], units: np.ndarray) -> bool:
    return all(abs(point.z[-2:] - units).max() < _REACH for point in points)


def _meet(trace: Trace, point: Point, other: Trace, its: Point) -> bool:
    a, b = trace.curve.features(point), other.curve.features(its)
    return len(a) == len(b) and abs(a - b).max() < _REACH and abs(a - b)[-2:].max() < _REACH / 20


@dataclass
class Tracer:
    setting: Family
    kinds: Collection[str]
    traces: list[Trace] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    waiting: deque[seeds.Seed] = field(default_factory=deque)
    failed: list[seeds.Seed] = field(default_factory=list)

    def trace(self, found: Iterable[seeds.Seed]) -> None:
        found = list(found)
        self.waiting.extend(seed for seed in found if not seed.is_last_resort)
        self._take_seeds()
        # Loops and saddle-nodes on cycles lead to each other, in a chain along the folds.
        parts: list[Trace] = []
        for _ in range(_MOST_LINKS if "saddle_node_on_cycle" in self.kinds else 0):
            hints = [p.z[t.curve.entries[0]] for t, p in self._ending(Ending.MEETS_SADDLE_NODE)]
            folds = [t for t in self.traces if isinstance(t.curve, FoldCurve)]
            parts, count = [part for t in folds for part in on_a_cycle(t, hints)], len(self.traces)
            for part, point in self._ending(Ending.LEAVES_THE_CYCLE, parts):
                if not self._has_loop(part, point):
                    inside = part.points[
                        min(2, len(part.points) - 1)
                        if point is part.points[0]
                        else -min(3, len(part.points))
                    ]
                    self.waiting.extend(births.beyond_a_saddle_node(part.curve, point, inside))
            self._take_seeds()
            loose = self._ending(Ending.MEETS_SADDLE_NODE, self.traces[count:])
            if all(
                any(_meet(t, p, *end) for end in self._ending(Ending.LEAVES_THE_CYCLE, parts))
                for t, p in loose
            ):
                break
        self.waiting.extend(seed for seed in found if seed.is_last_resort)
        self._take_seeds()
        self.traces = [*map(self._with_its_loops, self.traces), *parts]

    def _ending(self, end: Ending, traces: list[Trace] | None = None) -> list[tuple[Trace, Point]]:
        return [
            (trace, trace.points[-side])
            for trace in (self.traces if traces is None else traces)
            for side in (0, 1)
            if trace.ends[side] == end
        ]

    def _has_loop(self, part: Trace, point: Point) -> bool:
        return any(_meet(part, point, *end) for end in self._ending(Ending.MEETS_SADDLE_NODE))

    def _with_its_loops(self, trace: Trace) -> Trace:
        """Cycles whose period has grown, and that are lost on a curve of loops, end on that."""
        if not isinstance(trace.curve, CriticalCycles):
            return trace
        ends, periods = list(trace.ends), trace.features[:, -3]
        for side, loops in itertools.product((0, 1), self.traces):
            is_open = (
                ends[side] in (Ending.LOST, Ending.ENDLESS) and periods[-side] > periods.min() + 0.5
            )
            is_alike = isinstance(loops.curve, Connection) and loops.residents == trace.residents
            if is_open and is_alike and comes_by(loops.smooth, trace.points[-side].z[-2:], 1e-4):
                ends[side] = Ending[loops.kind.upper()]
        return replace(trace, ends=(ends[0], ends[1]))

    def _take_seeds(self) -> None:
        """Equilibria come first, so that the other curves can end at their points."""
        while self.waiting:
            seed = next((s for s in self.waiting if s.kind in OF_EQUILIBRIA), self.waiting[0])
            self.waiting = deque(other for other in self.waiting if other is not seed)
            if not self._is_wanted(seed.kind):
                continue
            if len(self.traces) >= MOST_CURVES:
                self.remarks.append(f"Only {MOST_CURVES} curves were followed; narrow the spans.")
                self.waiting.clear()
            elif (start := seed.start()) is None:
                self.failed += [seed] * seed.is_sure
            elif not self._is_known(seed.kind, *start):
                self._follow(seed, *start)

    def _is_wanted(self, kind: str) -> bool:
        return kind in self.kinds or (kind == "fold" and "saddle_node_on_cycle" in self.kinds)

    def _is_known(self, kind: str, curve: Any, point: Point) -> bool:
        if (abs(point.z[-2:] - 0.5) > 0.5 + 1e-9).any():
            return True
        if type(curve) is CriticalCycles and self._is_a_copy(kind, curve, point):
            return True
        exact = (t for t in self.traces if isinstance(t.curve, Connection))
        if isinstance(curve, LongCycles) and any(comes_by(t.units, point.z[-2:]) for t in exact):
            return True
        key, features = Trace.key_of(kind, curve), curve.features(point)
        if isinstance(curve, LongCycles):  # the period is whatever its line stopped at
            return any(t.key == key and comes_by(t.units, point.z[-2:]) for t in self.traces)
        return any(t.key == key and comes_by(t.features, features) for t in self.traces)

    def _is_a_copy(self, kind: str, curve: CriticalCycles, point: Point) -> bool:
        """A doubling looks like a fold of the cycle run twice, and a fixed point like a cycle."""
        period = curve.orbit(point.z).period
        if self.setting.model.is_map and self.setting.model.autonomous and period == 1:
            own = (t for t in self.traces if t.kind == kind.removeprefix("cycle_"))
            return any(
                comes_by(t.smooth, point.z[-2:])
                for t in own
                if t.residents == self.setting.residents(curve.present)
            )
        turns = (
            round(period / curve.drive.period(self.setting.values(point.z))) if curve.drive else 2
        )
        is_twice = (
            turns % 2 == 0 and np.linalg.norm(curve.departures(point.z)[1]) < curve.smallest / 8
        )
        return kind == "cycle_fold" and bool(is_twice)

    def _follow(self, seed: seeds.Seed, curve: Any, start: Point) -> None:
        if seed.is_born_here:
            ending = (t for t in self.traces if t.key == Trace.key_of(seed.kind, curve))
            if any(t.begins_as(curve, start, seed.units) for t in ending):
                return
            points, events, last = follow(curve, start, curve.longest_step / 20)
            for restart in seed.restarts:  # a tiny loop's gap can drown in the solver's error
                is_stuck = last == Ending.LOST and _stays_by(points, seed.units)
                if is_stuck and (again := restart()):
                    curve, start = again
                    points, events, last = follow(curve, start, curve.longest_step / 20)
            ends = (Ending.AT_A_POINT, last)
        else:
            points, events, ends = follow_both_ways(curve, start)
        if np.ptp([point.z[-2:] for point in points], axis=0).max() < _NO_EXTENT:
            self.failed += [seed] * seed.is_sure  # as on a line of equilibria at one point
            return
        trace = Trace(seed.kind, curve, points, ends)
        for (kind, invader), point in events:
            if isinstance(curve, CriticalCycles):
                self.waiting.append(births.meeting(curve, point.z, kind, invader))
                continue
            special = special_at(curve, point, kind, invader)
            if special and not any(map(special.is_same, self.specials)):
                self.specials.append(special)
                self.waiting.extend(births.born_at(special))
        self.traces.append(trace := self._up_to_its_points(trace))
        for end, point in (
            zip(trace.ends, (points[0], points[-1])) if type(curve) is CriticalCycles else ()
        ):
            self.waiting.extend(births.beyond_cycles(curve, end, point))

    def _up_to_its_points(self, trace: Trace) -> Trace:
        """A cycle or a loop cannot be followed down to no size, but where it ends is known."""
        tips: list[Special | None] = []
        for end, point in zip(trace.ends, (trace.points[0], trace.points[-1])):
            near = [
                (abs(s.units - point.z[-2:]).max(), number)
                for number, s in enumerate(self.specials)
                if s.record.kind in _BORN_AT.get(trace.kind, ()) and end in _SHORT_OF_A_POINT
                and not (s.curve.present & ~trace.curve.present).any()
                and not (end == Ending.LOST and _stays_by(trace.points, s.units))
            ]  # fmt: skip
            distance, number = min(near, default=(np.inf, 0))
            reach = _REACH if end == Ending.AT_A_POINT else _REACH / 15
            tips.append(self.specials[number] if distance < reach else None)
        first, last = (Ending.AT_A_POINT if tip else end for tip, end in zip(tips, trace.ends))
        return replace(trace, tips=(tips[0], tips[1]), ends=(first, last))

    def left_out(self, unlocated: Iterable[tuple[str, np.ndarray]]) -> list[str]:
        """Remarks on the curves that stop for no good reason, and on those never begun."""
        said = list(self.remarks)

        def place(units: np.ndarray) -> str:
            return f"({', '.join(self.setting.parameters)}) = {numbers(self.setting.values(units))}"

        for trace in self.traces:
            who = ", ".join(trace.residents) or "no species"
            for end, point in zip(trace.ends, (trace.points[0], trace.points[-1])):
                is_named = trace.kind == "fold" and any(
                    abs(one.units - point.z[-2:]).max() < _REACH / 500
                    for one in self.specials
                    if one.record.kind == "fold_transcritical"
                )
                if end not in USUAL and not is_named:
                    verb = end.replace("has a period", "has cycles with a period")
                    said.append(f"The {trace.kind} curve of {who} {verb} near {place(point.z)}.")
        for kind, units in [*((seed.kind, seed.units) for seed in self.failed), *unlocated]:
            # A loop's kind may be only a guess from the saddles that a long cycle passes.
            kinds = _LOOPS if kind in _LOOPS else (kind,)
            lines = (trace.units for trace in self.traces if trace.kind in kinds)
            is_traced = any(comes_by(line, units) for line in lines if len(line) > 1)
            if self._is_wanted(kind) and not is_traced:
                said.append(f"A {kind} curve at {place(units)} could not be started.")
        return said
