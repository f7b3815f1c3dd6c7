"""The curve of cycles in one face, and its test functions."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxpp.analysis.continuation import steady
from jaxpp.analysis.continuation.arclength import Curve, Point, correct
from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.cycles import floquet
from jaxpp.analysis.cycles.shooting import Legs, Orbit, Shooter, matching_matrix
from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.stability.multipliers import Multipliers

_MOST_LEGS = 512
_SMALL = 2e-3
_NEAREST_TO_A_TOP = 1e-5  # a trait's logarithm keeps few digits of a smaller distance
_DEEPEST = 5000  # e-folds from a cycle's peak to its trough


class Floquet(NamedTuple):
    legs: Legs
    size: np.ndarray
    forced: bool

    def multipliers(self) -> tuple[Multipliers, float]:
        """The non-trivial ones within the face, and the error of the trivial one."""
        factors, one = (
            (self.legs.by_start, 1.0)
            if self.forced
            else floquet.across_the_flow(self.legs, self.size)
        )
        return Multipliers.of(factors).bounded(), abs(one - 1)


class PeriodicCurve(Curve):
    """z is the nodes, the log of the period, and the parameter. Forcing fixes the period."""

    longest_step = 0.04
    tolerance = 1e-8
    noise = 1e-7
    most_steps = 500
    most_events = 14  # near a homoclinic orbit, folds and doublings never end

    def __init__(
        self, setting: Family, shooter: Shooter, present: np.ndarray, drive: Drive | None
    ) -> None:
        self.setting, self.shooter, self.present, self.drive = setting, shooter, present, drive
        self.forced = drive is not None
        self.species, self.count = setting.dynamics.is_log[present], int(present.sum())
        self.axis, self.size = setting.axes[0], setting.size[present]
        self.entrants = invaders.entrants(setting.dynamics, setting.model.species, ~present)

    def nodes(self, z: np.ndarray) -> np.ndarray:
        return z[:-2].reshape(-1, self.count)

    def orbit(self, z: np.ndarray) -> Orbit:
        period = float(np.exp(z[-2]))
        if self.drive:  # the last leg must end on the very time of a pulse
            least = self.drive.period(self.axis.value(z[-1]))
            period = max(round(period / least), 1) * least if least > 0 else np.nan
        return Orbit(np.where(self.present, 0, -np.inf)[None], 1).moved(self.nodes(z), period)

    def seed(
        self, points: np.ndarray, period: float, unit: float, direction: np.ndarray | None = None
    ) -> Point:
        """An uncorrected point. Its tangent is `direction` in the nodes, or else the parameter."""
        z = np.append(points, [np.log(period), unit])
        tangent = (
            np.eye(1, len(z), len(z) - 1)[0] if direction is None else np.append(direction, [0, 0])
        )
        return Point(z, tangent / np.linalg.norm(self.weights(z) * tangent))

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        orbit, value, off, tilt = self.orbit(z), self.axis.value(z[-1]), 0.0, 0.0
        if self.drive and self.drive.power:
            if value <= 0:
                return None
            off, tilt = (
                z[-2] - np.log(orbit.period),
                self.drive.power * self.axis.slope(z[-1]) / value,
            )
        legs = self.shooter.legs(orbit, value)
        if legs is None:
            return None
        count, last = len(orbit.nodes), len(z) - 2
        matrix, every = matching_matrix(legs, np.ones(self.count)), np.arange(last)
        # The orbit may not slide along itself; under forcing that row holds the period instead.
        phase = (legs.start_motion / self.size**2).ravel()
        phase = (
            np.append(0 * phase, 1)
            if self.forced
            else np.append(phase / (np.linalg.norm(phase) or 1), 0)
        )
        longer = legs.end_motion * orbit.period / count
        by_value = legs.by_parameter * self.axis.slope(z[-1])
        if tilt:  # each leg then also starts later, and the forcing does not wait for it
            carried = np.einsum("lij,lj->li", legs.by_start, legs.start_motion)
            later = (legs.end_motion - carried) * np.arange(count)[:, None] * orbit.period / count
            longer, by_value = 0 * longer, by_value + tilt * (longer + later)
        values = [matrix.data, longer.ravel(), by_value.ravel(), np.append(phase, -tilt)]
        rows = [matrix.row, every, every, np.full(last + 2, last)]
        columns = [matrix.col, np.full(last, last), np.full(last, last + 1), np.arange(last + 2)]
        jacobian = sparse.coo_matrix(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            (last + 1, last + 2),
        )
        miss = legs.end - np.roll(orbit.points, -1, 0)
        return np.append(miss, off), jacobian, Floquet(legs, self.size, self.forced)

    def weights(self, z: np.ndarray) -> np.ndarray:
        nodes = self.nodes(z)
        size = np.where(
            self.species,
            np.maximum(5, np.ptp(nodes, axis=0)),
            3 * np.maximum(self.size, abs(nodes).max(0)),
        )
        return np.append(np.tile(1 / size / np.sqrt(len(nodes)), len(nodes)), [0.3, 1])

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        roots, _ = point.detail.multipliers()
        tests: dict[tuple[str, str | None], float] = {
            (kind, None): value for kind, value in roots.tests().items()
        }
        return tests | {("cycle_transcritical", name): gain for name, gain in self.gains(point)}

    def gains(self, point: Point) -> list[tuple[str, float]]:
        """The log growth in one period of whatever is absent, by name."""
        return [
            (name, float(floquet.of_the_rare(point.detail.legs, group.own)[0].real))
            for name, group in self.entrants.items()
        ]

    def features(self, point: Point) -> np.ndarray:
        """What identifies a cycle whatever its phase and mesh."""
        nodes = self.nodes(point.z) / self.size
        # In a deep trough, a logarithm is known only to a share of itself.
        moments = np.array([nodes.mean(0), nodes.std(0)])
        return np.append(moments / (5 + abs(moments)), point.z[-2:])

    def departures(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the orbit differs from a point, and from itself half a period on."""
        nodes, weights = self.nodes(z), self.nodes(self.weights(z))
        return weights * (nodes - nodes.mean(0)), weights * (
            nodes - np.roll(nodes, len(nodes) // 2, 0)
        ) / 2

    def _shrinking(self, point: Point) -> list[tuple[float, Ending]]:
        """The departures that get smaller along the tangent, with what it means if they vanish."""
        now, next_ = (
            list(map(np.linalg.norm, self.departures(z)))
            for z in (point.z, point.z + 1e-6 * point.tangent)
        )
        found = [
            (float(a), reason)
            for a, b, reason in zip(now, next_, (Ending.SHRINKS, Ending.HALVES))
            if b < a - 2e-7
        ]
        return [
            (a, reason) for a, reason in found if not (self.forced and reason == Ending.SHRINKS)
        ]

    def prepared(self, point: Point) -> tuple[Point, float]:
        nodes, stretch = (
            self.nodes(point.z),
            point.detail.legs.by_start * self.size / self.size[:, None],
        )
        finer = abs(stretch).max() > 30 and len(nodes) < _MOST_LEGS
        if finer and (
            orbit := self.shooter.refined(self.orbit(point.z), self.axis.value(point.z[-1]))
        ):
            along = self.nodes(point.tangent)
            between = np.stack([along, (along + np.roll(along, -1, 0)) / 2], 1)
            guess = Point(
                np.append(orbit.points, point.z[-2:]), np.append(between, point.tangent[-2:])
            )
            point = correct(self, guess, 0) or point
        # Approach a Hopf point or a period halving by halves, so as not to pass through it.
        return point, min([self.longest_step, *(0.5 * size for size, _ in self._shrinking(point))])

    def ending(self, points: list[Point]) -> Ending | None:
        last = points[-1]
        for size, reason in self._shrinking(last):
            if size < (_SMALL if reason == Ending.SHRINKS else _SMALL / 8):
                return reason
        if not self.forced and self._is_endless(points):
            return Ending.ENDLESS
        if steady.returns_to_start([self.features(p) for p in (points[0], *points[-2:])], points):
            return Ending.CLOSES
        if (
            len(points) > 30
            and max(abs(p.tests["cycle_fold", None]) for p in points[-30:]) < 10 * self.noise
        ):
            return Ending.NEUTRAL
        huge = self.setting.huge[self.present][self.species]
        at_a_face = steady.at_a_face(points, lambda p: self.nodes(p.z).max(0)[self.species], huge)
        return at_a_face or self._too_deep(last)

    def _is_endless(self, points: list[Point]) -> bool:
        """Whether the period has grown, and the parameter is coming to a halt inside the span.

        `pace` is its change for each e-fold of the period. The way still to go is at most that: so
        it is if the period grows as the inverse of the distance, and near a saddle it is far less.
        """
        last = points[-1]
        longer, (rise, move) = last.z[-2] - min(p.z[-2] for p in points), last.tangent[-2:]
        if longer < np.log(2) or rise <= 0 or not 0 <= last.z[-1] + 1.5 * move / rise <= 1:
            return False
        pace, is_unreliable = abs(move) / rise, last.detail.multipliers()[1] > 1e-3
        return bool(pace < (1e-2 if is_unreliable else 1e-3 if longer > np.log(40) else 1e-5))

    def _too_deep(self, point: Point) -> Ending | None:
        nodes = self.orbit(point.z).nodes
        deep = np.ptp(self.nodes(point.z), axis=0)[self.species].max(initial=0) > _DEEPEST
        for i, top in self.setting.dynamics.tops:
            gaps = np.log(top) - nodes[:, i]
            deep |= self.present[i] and gaps.min() < _NEAREST_TO_A_TOP < gaps.max()
        return Ending.TOO_DEEP if deep else None

    def doubled(self, point: Point) -> Point:
        """The orbit run through twice, with the flip's eigenfunction as its tangent."""
        matrix = matching_matrix(point.detail.legs, np.ones(self.count), twist=-1 - 1e-9)
        factors, flip = splu(matrix.tocsc()), np.random.default_rng(0).normal(size=matrix.shape[0])
        for _ in range(2):
            flip = factors.solve(flip / np.linalg.norm(flip))
        nodes = self.nodes(point.z)
        return self.seed(
            np.vstack([nodes, nodes]), 2 * np.exp(point.z[-2]), point.z[-1], np.append(flip, -flip)
        )

    def halved(self, point: Point) -> Point:
        """A guess at the cycle of half the period, next to a period halving."""
        first, second = np.split(self.nodes(point.z), 2)
        return self.seed((first + second) / 2, np.exp(point.z[-2]) / 2, point.z[-1])
