"""One curve as it was followed, and what users get of it."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct
from jaxpp.analysis.continuation.connections import Connection
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.curves.critical_cycles import CriticalCycles, EmptyInvasion, LongCycles
from jaxpp.analysis.curves.critical_equilibria import CriticalCurve, HopfCurve
from jaxpp.analysis.curves.critical_roots import UnitCircleCurve
from jaxpp.analysis.curves.points import Special
from jaxpp.analysis.curves.records import BifurcationCurve
from jaxpp.engine.coordinates.positions import to_state

_BETWEEN = 8  # points in each step of a smooth line
_SHORT = 2e-3
_NO_LENGTH = 1e-6  # of the spans
_DEGENERATE = 1e-8  # of the scaled first Lyapunov coefficient


@dataclass(frozen=True)
class Trace:
    kind: str
    curve: Any
    points: list[Point]
    ends: tuple[Ending, Ending]
    tips: tuple[Special | None, Special | None] = (None, None)  # beyond its first and last point

    @staticmethod
    def key_of(kind: str, curve: Any) -> tuple:
        """Curves with different keys are different curves."""
        faces = [own.present for own in getattr(curve, "saddles", ())]
        faces += [getattr(curve, "present", np.zeros(0))]
        return kind, type(curve), getattr(curve, "invader", None), np.concatenate(faces).tobytes()

    @cached_property
    def key(self) -> tuple:
        return self.key_of(self.kind, self.curve)

    @cached_property
    def features(self) -> np.ndarray:
        return np.array([self.curve.features(point) for point in self.points])

    @property
    def residents(self) -> tuple[str, ...]:
        present = getattr(self.curve, "present", None)
        return () if present is None else self.curve.setting.residents(present)

    def _with_tips(self, rows: Any, of_a_tip: Any = None) -> np.ndarray:
        """By default a tip has the entry of its neighbour."""
        first, last = (
            [] if tip is None else [rows[end] if of_a_tip is None else of_a_tip(tip)]
            for tip, end in zip(self.tips, (0, -1))
        )
        return np.array([*first, *rows, *last])

    @cached_property
    def units(self) -> np.ndarray:
        return self._with_tips([point.z[-2:] for point in self.points], lambda tip: tip.units)

    def begins_as(self, curve: Any, start: Point, units: np.ndarray) -> bool:
        """Whether this ends at the point where another is born, and with that one's period."""
        periods = [
            self.curve.features(self.points[end])[-3] - curve.features(start)[-3] for end in (0, -1)
        ]
        return any(
            tip and np.array_equal(tip.units, units) and (abs(off) < 0.05 or self.kind != "torus")
            for tip, off in zip(self.tips, periods)
        )

    @cached_property
    def smooth(self) -> np.ndarray:
        """`units` with cubics between the points, so that curves that nearly touch do not cross."""
        points, s = self.points[:1], np.arange(_BETWEEN)[:, None] / _BETWEEN
        for a, b in itertools.pairwise(self.points):
            if isinstance(self.curve, CriticalCurve) and (length := self._length(a, b)) > _SHORT:
                chord = Point(a.z, (b.z - a.z) / length, a.detail)  # these are quick to halve
                points += filter(None, [correct(self.curve, chord, length / 2)])
            points.append(b)
        pieces = []
        for a, b in itertools.pairwise(points):
            chord = b.z[-2:] - a.z[-2:]
            first, last = (
                self._length(a, b) * np.sign(t @ chord) * t
                for t in (a.tangent[-2:], b.tangent[-2:])
            )
            pieces += list(
                a.z[-2:]
                + s * chord
                + s * (1 - s) * ((1 - s) * (first - chord) - s * (last - chord))
            )
        return self._with_tips([*pieces, points[-1].z[-2:]], lambda tip: tip.units)

    def _length(self, a: Point, b: Point) -> float:
        """Of a step, in the curve's norm. Where the mesh changes, only the parameters can tell."""
        if len(a.z) == len(b.z):
            return float(np.linalg.norm(self.curve.weights(a.z) * (b.z - a.z)))
        speed = (np.linalg.norm(a.tangent[-2:]) + np.linalg.norm(b.tangent[-2:])) / 2
        return float(np.linalg.norm(b.z[-2:] - a.z[-2:]) / (speed + 1e-300))

    def _columns(self) -> dict[str, Any]:
        curve, points, dynamics = self.curve, self.points, self.curve.setting.dynamics
        if isinstance(curve, EmptyInvasion):
            return {
                "y": np.zeros((len(points), dynamics.size)),
                "visible": [max(p.detail.values(), default=-1) < 0 for p in points],
                "period": [curve.drive.period(curve.setting.values(p.z)) for p in points],
            }
        if isinstance(curve, Connection):
            return {
                "y": [curve.state(p.z) for p in points],
                "visible": list(map(curve.attracts, points)),
            }
        if isinstance(curve, CriticalCycles):
            orbits = [curve.orbit(point.z) for point in points]
            return {
                "y": [to_state(dynamics, orbit.nodes[0]) for orbit in orbits],
                "visible": list(map(curve.is_visible, points)),
                "period": [orbit.period for orbit in orbits],
            }
        columns: dict[str, Any] = {
            "y": [to_state(dynamics, curve.position(point.z)) for point in points],
            "visible": [curve.is_visible(point.detail) for point in points],
        }
        if isinstance(curve, UnitCircleCurve):
            found = (
                curve.first_lyapunov_coefficient(p, p.detail.roots.critical(self.kind) or 1)
                for p in points
            )
            names = {True: "supercritical", False: "subcritical"}
            columns["criticality"] = np.array(
                [names[c < 0] if clear else "degenerate" for c, clear, _ in found]
            )
            columns["period"] = np.ones(len(points))
        if isinstance(curve, HopfCurve):
            first = np.array([point.tests["bautin", None] for point in points])
            places = np.array([point.z[-2:] for point in points])
            signs = [first < -_DEGENERATE, first > _DEGENERATE]
            # Where the curve runs into a singular point, rounding can give it a sign for no length.
            signs = [
                own & ((own.any() and np.ptp(places[own], axis=0).max() > _NO_LENGTH) or own.all())
                for own in signs
            ]
            columns["criticality"] = np.select(
                signs, ["supercritical", "subcritical"], "degenerate"
            )
            squares = np.array([point.detail.followed for point in points])
            with np.errstate(divide="ignore"):
                columns["period"] = 2 * np.pi / np.sqrt(np.maximum(squares, 0))
        return columns

    def record(self) -> BifurcationCurve:
        columns = self._columns()
        y = self._with_tips(columns.pop("y"), lambda tip: tip.record.y)
        return BifurcationCurve(
            kind=self.kind,
            residents=self.residents,
            invader=getattr(self.curve, "invader", None),
            values=self.curve.setting.values(self.units),
            y=y,
            ends=(self.ends[0].value, self.ends[1].value),
            approximate=isinstance(self.curve, LongCycles),
            **{name: self._with_tips(rows) for name, rows in columns.items()},
        )
