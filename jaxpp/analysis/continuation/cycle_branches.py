"""Branches of cycles: from Hopf points, from period doublings, and from attractors."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.continuation import side_branches
from jaxpp.analysis.continuation.arclength import Point, correct, follow, follow_both_ways
from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.endings import USUAL, Ending
from jaxpp.analysis.continuation.extremes import extremes_of
from jaxpp.analysis.continuation.periodic import PeriodicCurve
from jaxpp.analysis.continuation.records import Bifurcation, Branch, passes_through, same_place
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.continuation.steady_branches import Hopf
from jaxpp.analysis.cycles.cycle import Cycle, nodes_of
from jaxpp.analysis.cycles.shooting import LEGS
from jaxpp.analysis.stability.multipliers import kind_of_pair
from jaxpp.engine.coordinates.positions import to_state

MOST_BRANCHES = 40
_MOST_LISTED = 3
_SAME_SHAPE, _SAME_PERIOD = 0.01, 1e-6  # in a cycle's features
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
_MOST_WORK = 45_000  # points times legs, on doubled branches


class Tip(NamedTuple):
    """An end of a branch that wants explaining."""

    branch: int
    side: int  # 0 or 1, as in its `ends`
    curve: PeriodicCurve
    point: Point


@dataclass
class CycleBranches:
    """Adds to the lists that the branches of equilibria began."""

    setting: Family
    drive: Drive | None
    doublings: int
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    traces: list[tuple[bytes, np.ndarray]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    flips: list[tuple[int, float, PeriodicCurve, Point]] = field(default_factory=list)
    work: int = 0
    is_drawn: bool = True  # if not, the branches' extremes are not located
    events: list[tuple[Bifurcation, PeriodicCurve, Point]] = field(default_factory=list)
    unclosed: list[tuple[float, float]] = field(default_factory=list)  # places and periods
    tips: list[Tip] = field(default_factory=list)
    forks: list[tuple[Bifurcation, PeriodicCurve, Point, Point]] = field(default_factory=list)

    def curve(self, present: np.ndarray) -> PeriodicCurve:
        return PeriodicCurve(self.setting, present, self.drive)

    def _in_its_face(self, curve: PeriodicCurve) -> list[np.ndarray]:
        return [trace for face, trace in self.traces if face == curve.present.tobytes()]

    def is_known(self, curve: PeriodicCurve, point: Point) -> bool:
        features = curve.features(point)
        return any(passes_through(trace, features) for trace in self._in_its_face(curve))

    def from_hopf(self, hopf: Hopf) -> None:
        curve, turn = self.curve(hopf.present), np.exp(2j * np.pi * np.arange(LEGS) / LEGS)
        centre = np.tile(hopf.point.z[:-1], (LEGS, 1))
        seed = curve.seed(
            centre, 2 * np.pi / hopf.frequency, hopf.point.z[-1], np.outer(turn, hopf.vector).real
        )
        self.branch_off(curve, seed, Ending.BORN_AT_HOPF, 0)

    def from_flip(self, flip: Hopf) -> None:
        """The cycle of two steps that leaves a map's fixed point."""
        curve, sides = self.curve(flip.present), np.repeat([1, -1], LEGS // 2)
        centre = np.tile(flip.point.z[:-1], (LEGS, 1))
        seed = curve.seed(centre, 2, flip.point.z[-1], np.outer(sides, flip.vector.real))
        self.branch_off(curve, seed, Ending.BORN_AT_DOUBLING, 1)

    def branch_off(self, curve: PeriodicCurve, seed: Point, birth: Ending, depth: int) -> None:
        """Start a branch at a bifurcation, unless a known branch ends there."""
        features = curve.features(seed)
        ends = [trace[[0, -1]] for trace in self._in_its_face(curve)]
        if any(
            (abs(pair - features) < np.append(np.full(len(features) - 1, 0.01), 1e-3)).all(1).any()
            for pair in ends
        ):
            return
        for step in (1e-3, 2e-4, 5e-3, 2e-5):
            first = correct(curve, seed, step)
            if first and 0 <= first.z[-1] <= 1 and not curve.is_run_twice(first):
                points, events, end = follow(curve, first, step)
                self.record(curve, points, events, (birth, end), depth)
                return
        self.remarks.append(
            f"The cycle that {birth} at {self.setting.axes[0].value(seed.z[-1]):.6g} could "
            "not be started."
        )

    def from_cycle(self, cycle: Cycle, unit: float) -> None:
        nodes = nodes_of(self.setting.dynamics, cycle)
        present = np.isfinite(nodes[0])
        if present.any():
            curve = self.curve(present)
            self.through(
                curve, curve.seed(nodes[:: len(nodes) // (2 * LEGS), present], cycle.period, unit)
            )

    def through(self, curve: PeriodicCurve, seed: Point) -> None:
        point = correct(curve, seed, 0, -1)
        if point is None:
            self.unclosed.append((seed.z[-1], float(np.exp(seed.z[-2]))))
        elif curve.is_run_twice(point):
            self._through_half(curve, point)
        elif not self.is_known(curve, point):
            points, events, ends = follow_both_ways(curve, point)
            # Between its points a steep branch is hard to recognise, but at an edge it is exact.
            edges = (points[-side] for side in (0, 1) if ends[side] == Ending.END_OF_SPAN)
            if self.drive or not any(self._one_ends_at(curve, edge) for edge in edges):
                self.record(curve, points, events, ends, 0)

    def _through_half(self, curve: PeriodicCurve, point: Point) -> None:
        """Half of a map's cycle of two is a fixed point, whose branch is known."""
        model = self.setting.model
        is_a_point = model.is_map and model.autonomous and point.z[-2] < 1
        if len(self.traces) < MOST_BRANCHES and not is_a_point and len(curve.nodes(point.z)) > 1:
            self.through(curve, curve.halved(point))

    def _one_ends_at(self, curve: PeriodicCurve, point: Point) -> bool:
        features = curve.features(point)
        gaps = (abs(end - features) for trace in self._in_its_face(curve) for end in trace[[0, -1]])
        return any(gap.max() < _SAME_SHAPE and gap[-2:].max() < _SAME_PERIOD for gap in gaps)

    def missing(self) -> list[str]:
        """Remarks on the cycles that were seen, but are on no branch."""
        axis, said = self.setting.axes[0], []
        for unit, period in self.unclosed:
            near = np.array([np.log(period), unit])
            if not any(
                passes_through(trace[:, -2:] / [10, 1], near / [10, 1]) for _, trace in self.traces
            ):
                said.append(f"{period:.4g} at {axis.name} = {axis.value(unit):.6g}")
        listed = "; ".join(list(dict.fromkeys(said))[:_MOST_LISTED])
        return [f"Branches are missing for cycles that did not close: of period {listed}."] * bool(
            said
        )

    def record(
        self,
        curve: PeriodicCurve,
        points: list[Point],
        events: list[Any],
        ends: tuple[Ending, Ending],
        depth: int,
    ) -> None:
        if all(map(curve.refusal, points)):  # it has left a fork on the far side of an extreme
            return
        setting, axis = self.setting, self.setting.axes[0]
        self.traces.append((curve.present.tobytes(), np.array([curve.features(p) for p in points])))
        # In a plane, a multiplier of 1 that does not turn the branch is a canard's rounding.
        flips, can_fork = [], curve.forced or not setting.is_planar(curve.present)
        for (kind, invader), point in events:
            if kind == "cycle_fold" and can_fork and side_branches.passes_straight(points, point):
                kind = "cycle_branching"
            if kind == "torus":
                kind = kind_of_pair(point.detail.multipliers()[0].values)
            if not self.bifurcation(curve, point, kind, invader):
                continue
            if kind == "period_doubling":
                flips.append(point)
            elif kind in ("cycle_branching", "cycle_transcritical"):
                self.forks.append((self.bifurcations[-1], curve, point, _nearest(points, point)))
        orbits = tuple(_rounded(p.z) for p in points)
        self.tips += [
            Tip(len(self.branches), side, curve, points[-side])
            for side, end in enumerate(ends)
            if end not in USUAL
        ]
        # The stability of a bifurcation point is neither true nor false.
        marginal = {id(point) for _, point in events} - {id(points[0]), id(points[-1])}
        points = [p for p in points if id(p) not in marginal]
        low = high = y = np.array([self.states(curve, p).mean(0) for p in points])
        log_period, unit = np.array([p.z[-2:] for p in points]).T
        if self.is_drawn:
            cycles = [curve.orbit(p.z) for p in points]
            low, high = extremes_of(curve.shooter, cycles, axis.value(unit)[:, None])
        stable = np.array(
            [
                p.detail.multipliers()[0].abscissa < 0 and all(g < 0 for _, g in curve.gains(p))
                for p in points
            ]
        )
        self.branches.append(
            Branch(
                "cycle",
                setting.model.species,
                setting.residents(curve.present),
                axis.value(unit),
                y,
                low,
                high,
                stable,
                np.exp(log_period),
                (ends[0].value, ends[1].value),
                orbits,
            )
        )

        for end, point in zip(ends, (points[0], points[-1])):
            if end == Ending.HALVES:
                self._through_half(curve, point)
        for end, toward in zip(ends, (points[::-1], points)):
            if end == Ending.MEETS_FACE and len(self.traces) < MOST_BRANCHES:
                self._in_the_face(curve, toward)
        self.work += sum(len(curve.nodes(p.z)) for p in points) * (depth > 0)
        if depth < self.doublings:
            self.flips += [(depth + 1, point.z[-2], curve, point) for point in flips]

    def _in_the_face(self, curve: PeriodicCurve, points: list[Point]) -> None:
        """The branch that these points lead into, which no run has shown if it repels."""
        left, z = curve.present & ~curve.vanishing(points), points[-1].z
        if left.any() and (left != curve.present).any():
            face, nodes = self.curve(left), curve.nodes(z)[:, left[curve.present]]
            self.through(face, face.seed(nodes, curve.orbit(z).period, z[-1]))

    def from_doublings(self) -> None:
        """Each level before the next and short periods first, since the work is limited."""
        while self.flips:
            self.flips.sort(key=lambda flip: (flip[0] > 1, flip[1]))
            depth, _, curve, point = self.flips.pop(0)
            if self.work > _MOST_WORK or len(self.traces) >= MOST_BRANCHES:
                self.remarks.append(
                    "Not every doubled cycle was followed; narrow the span to see more."
                )
                self.flips.clear()
            else:
                self.branch_off(curve, curve.doubled(point), Ending.BORN_AT_DOUBLING, depth)

    def from_forks(self) -> None:
        """The branches that leave known ones, which no attractor need have shown."""
        while self.forks:
            found, curve, event, neighbour = self.forks.pop(0)
            if len(self.traces) >= MOST_BRANCHES:
                point = None
            elif found.invader:
                curve, point = side_branches.invaded(curve, event, found.invader)
                if self._ends_at(curve, event):
                    continue
            else:
                point = side_branches.across(curve, event, neighbour)
            if point is None:
                self.remarks.append(
                    f"Cycles that leave the {found.kind} at {found.value:.6g} were not followed."
                )
            elif 0 <= point.z[-1] <= 1 and not self.is_known(curve, point):
                self.record(curve, *follow_both_ways(curve, point), self.doublings - 1)

    def _ends_at(self, curve: PeriodicCurve, event: Point) -> bool:
        """Whether a known branch of this face ends at that period and value."""
        return any(
            (abs(trace[[0, -1], -2:] - event.z[-2:]) < [1e-2, 1e-3]).all(1).any()
            for trace in self._in_its_face(curve)
        )

    def states(self, curve: PeriodicCurve, point: Point) -> np.ndarray:
        """The orbit, with cubics between the nodes so that its mean varies smoothly."""
        orbit, legs = curve.orbit(point.z), point.detail.legs
        if self.setting.dynamics.next:
            steps = np.ceil(np.arange(orbit.period) * len(orbit.nodes) / orbit.period).astype(int)
            return to_state(self.setting.dynamics, orbit.nodes[steps % len(orbit.nodes)])
        if self.setting.dynamics.jumps:  # no cubic spans a jump, so each leg has Gauss's two points
            values, shares = self.setting.values(point.z), _GAUSS[: 2 * self.is_drawn]
            parts = [
                own for s in shares if (own := curve.shooter.part_way(orbit, s, values)) is not None
            ]
            return to_state(
                self.setting.dynamics, orbit.moved(np.vstack(parts or [orbit.points]), 1).nodes
            )
        s, h = np.linspace(0, 1, 8, endpoint=False)[:, None, None], orbit.period / len(orbit.nodes)
        rise = legs.end - orbit.points
        bend = (1 - s) * (h * legs.start_motion - rise) - s * (h * legs.end_motion - rise)
        # Where a leg is far from cubic, the nodes alone are the safer guide.
        points = (
            orbit.points
            + s * rise
            + s * (1 - s) * np.where(abs(bend).max(0) < 0.5 * curve.size, bend, 0)
        )
        return to_state(
            self.setting.dynamics, orbit.moved(points.reshape(-1, curve.count), 1).nodes
        )

    def bifurcation(
        self, curve: PeriodicCurve, point: Point, kind: str, invader: str | None
    ) -> bool:
        """Record an event if its multipliers bear it out, and it is new."""
        roots, error = point.detail.multipliers()
        mu = roots.values
        genuine = {
            "cycle_fold": abs(mu - 1).min(initial=1) < 1e-3 and abs(point.tangent[-1]) < 1e-3,
            "cycle_branching": abs(mu - 1).min(initial=1) < 1e-3,
            "period_doubling": abs(mu + 1).min(initial=1) < 1e-3,
            "torus": roots.has_a_pair_on_the_circle(),
        }
        setting, axis, orbit = self.setting, self.setting.axes[0], curve.orbit(point.z)
        y, value = to_state(setting.dynamics, orbit.nodes[0]), float(axis.value(point.z[-1]))
        new = Bifurcation(
            kind,
            axis.name,
            value,
            y,
            setting.residents(curve.present),
            len(self.branches),
            invader,
            orbit.period,
        )
        twin = any(
            b.kind == kind and same_place(b, new, axis) and abs(b.period / orbit.period - 1) < 1e-3
            for b in self.bifurcations
            if b.period
        )
        if twin or error > 1e-4 or not genuine.get(kind, True) or curve.is_run_twice(point):
            return False
        if kind == "period_doubling" and not curve.has_a_firm_flip(point):
            return False
        self.bifurcations.append(new)
        self.events.append((new, curve, point))
        return True


def _nearest(points: list[Point], point: Point) -> Point:
    """Of the others on the same mesh."""
    others = (p for p in points if p is not point and len(p.z) == len(point.z))
    return min(others, key=lambda p: abs(p.z - point.z).max(), default=point)


def _rounded(z: np.ndarray) -> np.ndarray:
    """The nodes are only Newton's first guess, so a saved file needs no more of their digits."""
    return np.append(np.array([f"{value:.7g}" for value in z[:-2]], float), z[-2:])
