"""The curve of cycles in one face, and its test functions."""

from dataclasses import replace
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
from jaxpp.analysis.equilibria.roots import is_feasible
from jaxpp.analysis.stability.multipliers import Multipliers
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.modeling.dynamics import Role

_RTOL = 1e-10
_SUNK = 3  # e-folds
_ROUNDING = 1e-6  # of a variable's size
_AT_THE_EDGE = 1e-13  # of a span
_MOST_LEGS = 512
_SMALL = 2e-3
_FIRM = 0.1
_NEAREST_TO_A_TOP = 1e-5  # a trait's logarithm keeps few digits of a smaller distance
_STILL = 0.3  # of its range: how far a variable would move in a period, at the orbit's least speed
_DEEPEST = 5000  # e-folds from a cycle's peak to its trough


def shooter_of(setting: Family) -> Shooter:
    plan = replace(setting.plan, rtol=_RTOL)
    return Shooter(setting.model, setting.dynamics, plan, setting.parameters)


class Floquet(NamedTuple):
    legs: Legs
    size: np.ndarray
    forced: bool
    borders: np.ndarray | None = None  # see `conditions.with_condition`

    def multipliers(self) -> tuple[Multipliers, float]:
        """The non-trivial ones within the face, and the error of the trivial one."""
        factors, one = (
            (self.legs.by_start, 1.0)
            if self.forced
            else floquet.across_the_flow(self.legs, self.size)
        )
        return Multipliers.near_the_circle(factors), abs(one - 1)


class PeriodicCurve(Curve):
    """z is the nodes, the log of the period, and the parameters. Forcing fixes the period."""

    longest_step = 0.04
    tolerance = 1e-8
    noise = 1e-7
    most_steps = 500
    most_events = 14  # near a homoclinic orbit, folds and doublings never end
    keeps_events = True
    smallest = _SMALL  # a smaller cycle has shrunk to its equilibrium

    def __init__(self, setting: Family, present: np.ndarray, drive: Drive | None) -> None:
        self.setting, self.shooter, self.present = setting, shooter_of(setting), present
        self.drive, self.forced, self.parameters = drive, drive is not None, len(setting.axes)
        self.species, self.count = setting.dynamics.is_log[present], int(present.sum())
        self.size, self.log_period = setting.size[present], -1 - self.parameters  # its place in z
        self.entrants = invaders.entrants(setting.dynamics, setting.model.species, ~present)

    def nodes(self, z: np.ndarray) -> np.ndarray:
        return z[: self.log_period].reshape(-1, self.count)

    def orbit(self, z: np.ndarray) -> Orbit:
        period = float(np.exp(min(z[self.log_period], 700)))
        if self.drive:  # the last leg must end on the very time of a pulse
            least = self.drive.period(self.setting.values(z))
            period = max(round(period / least), 1) * least if least > 0 else np.nan
        return Orbit(np.where(self.present, 0, -np.inf)[None], 1).moved(self.nodes(z), period)

    def seed(
        self, points: np.ndarray, period: float, units: Any, direction: np.ndarray | None = None
    ) -> Point:
        """An uncorrected point. Its tangent is `direction` in the nodes, or the last parameter."""
        z, tangent = np.hstack([points.ravel(), np.log(period), units]), np.zeros(points.size)
        tangent = np.pad(tangent if direction is None else direction.ravel(), (0, -self.log_period))
        tangent[-1] = direction is None
        return Point(z, tangent / np.linalg.norm(self.weights(z) * tangent))

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        orbit, values = self.orbit(z), self.setting.values(z)
        if (legs := self.shooter.legs(orbit, values)) is None:
            return None
        units, off, tilt = z[-self.parameters :], 0.0, np.zeros(self.parameters)
        slopes = np.array([axis.slope(unit) for axis, unit in zip(self.setting.axes, units)])
        if self.drive and any(self.drive.powers):
            off = z[self.log_period] - np.log(orbit.period)
            tilt = self.drive.powers * slopes / np.where(self.drive.powers, values, 1)
        count, last = len(orbit.nodes), orbit.points.size
        matrix = matching_matrix(legs, np.ones(self.count))
        # The orbit may not slide along itself; under forcing that row holds the period instead.
        phase = (legs.start_motion / self.size**2).ravel()
        phase = (
            np.append(0 * phase, 1)
            if self.forced
            else np.append(phase / (np.linalg.norm(phase) or 1), 0)
        )
        longer = legs.end_motion * orbit.period / count
        by_value = legs.by_parameter * slopes
        if tilt.any():  # each leg then also starts later, and the forcing does not wait for it
            carried = np.einsum("lij,lj->li", legs.by_start, legs.start_motion)
            later = (legs.end_motion - carried) * np.arange(count)[:, None] * orbit.period / count
            longer, by_value = 0 * longer, by_value + tilt * (longer + later)[..., None]
        beside = np.column_stack([longer.ravel(), by_value.reshape(last, -1)])
        rows, columns = np.indices(beside.shape).reshape(2, -1)
        entries = np.concatenate([matrix.data, beside.ravel(), phase, -tilt])
        places = (
            np.concatenate([matrix.row, rows, np.full(len(z), last)]),
            np.concatenate([matrix.col, last + columns, np.arange(len(z))]),
        )
        jacobian = sparse.coo_matrix((entries, places), (last + 1, len(z)))
        miss = legs.end - np.roll(orbit.points, -1, 0)
        return np.append(miss, off), jacobian, Floquet(legs, self.size, self.forced)

    def weights(self, z: np.ndarray) -> np.ndarray:
        nodes = self.nodes(z)
        size = np.where(
            self.species,
            np.maximum(5, np.ptp(nodes, axis=0)),
            3 * np.maximum(self.size, abs(nodes).max(0)),
        )
        return np.append(
            np.tile(1 / size / np.sqrt(len(nodes)), len(nodes)), [0.3] + [1] * self.parameters
        )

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
        return np.append(moments / (5 + abs(moments)), point.z[self.log_period :])

    def departures(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the orbit differs from a point, and from itself half a period on."""
        nodes, weights = self.nodes(z), self.nodes(self.weights(z))
        return weights * (nodes - nodes.mean(0)), weights * (
            nodes - np.roll(nodes, len(nodes) // 2, 0)
        ) / 2

    def is_run_twice(self, point: Point) -> bool:
        """Whether it is a shorter cycle, onto whose branch a step by a doubling can slip."""
        period = self.orbit(point.z).period
        if self.drive and round(period / self.drive.period(self.setting.values(point.z))) % 2:
            return False
        return bool(np.linalg.norm(self.departures(point.z)[1]) < self.noise)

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
        if not self.drive:
            return found
        turns = self.orbit(point.z).period / self.drive.period(self.setting.values(point.z))
        return [one for one in found if one[1] == Ending.HALVES and round(turns) % 2 == 0]

    def prepared(self, point: Point) -> tuple[Point, float]:
        nodes, stretch = (
            self.nodes(point.z),
            point.detail.legs.by_start * self.size / self.size[:, None],
        )
        finer = (
            abs(stretch).max() > 30
            and len(nodes) < _MOST_LEGS
            and self.shooter.can_refine(self.orbit(point.z))
        )
        if finer and (
            orbit := self.shooter.refined(self.orbit(point.z), self.setting.values(point.z))
        ):
            along = self.nodes(point.tangent)
            between = np.stack([along, (along + np.roll(along, -1, 0)) / 2], 1)
            guess = Point(
                np.append(orbit.points, point.z[self.log_period :]),
                np.append(between, point.tangent[self.log_period :]),
            )
            point = correct(self, guess, 0) or point
        # Approach a Hopf point or a period halving by halves, so as not to pass through it.
        return point, min([self.longest_step, *(0.5 * size for size, _ in self._shrinking(point))])

    def refusal(self, point: Point) -> Ending | None:
        """The equations have cycles beyond a trait's extremes, and below 0 where a quota drains a
        population. The model has none."""
        dynamics, nodes = self.setting.dynamics, self.orbit(point.z).nodes
        if dynamics.traits and not is_feasible(dynamics, nodes, np.inf).all():
            return Ending.LEAVES_DOMAIN
        drained = dynamics.having(Role.DRAINED) & ~dynamics.takes_either_sign & self.present
        return (
            Ending.NEGATIVE if (nodes < -_ROUNDING * self.setting.size)[:, drained].any() else None
        )

    def ending(self, points: list[Point]) -> Ending | None:
        last = points[-1]
        if self.is_run_twice(last):
            return Ending.HALVES
        for size, reason in self._shrinking(last):
            if size < self.smallest / (1 if reason == Ending.SHRINKS else 8):
                return reason
        # An inflow that tends to 0 at an edge can go on mattering, in a deep trough, at any size.
        before, now = (abs(p.z[-self.parameters :] - 0.5) for p in (points[0], last))
        if ((now > 0.5 - _AT_THE_EDGE) & (now > before + 1e-6)).any():
            return Ending.END_OF_SPAN
        if not self.forced and self._is_endless(points):
            return Ending.ENDLESS
        if steady.returns_to_start(self, points):
            return Ending.CLOSES
        folds = [abs(p.tests.get(("cycle_fold", None), 1)) for p in points[-30:]]
        if len(points) > 30 and max(folds) < 10 * self.noise:  # a vanishing species' is 1 too
            return Ending.MEETS_FACE if self.vanishing(points).any() else Ending.NEUTRAL

        def peaks(point: Point) -> np.ndarray:
            return self.nodes(point.z).max(0)[self.species]

        huge = self.setting.huge[self.present][self.species]
        return steady.at_a_face(points, peaks, huge, self.parameters) or self._too_deep(last)

    def vanishing(self, points: list[Point]) -> np.ndarray:
        """The populations that have sunk far below their peaks on the branch, and sink on."""
        peaks = np.array([self.nodes(point.z).max(0) for point in points])
        troughs = [self.nodes(point.z).min(0) for point in points[-3:]]
        is_low = (peaks[-1] < peaks.max(0) - _SUNK) & (troughs[-1] < troughs[0] - 0.01)
        chosen = ~self.present
        chosen[self.present] = is_low & self.species
        return self.setting.dynamics.whole(chosen) & self.present

    def _is_endless(self, points: list[Point]) -> bool:
        """Whether the period has grown, and the parameter is coming to a halt inside the span.

        `pace` is its change for each e-fold of the period. The way still to go is at most that: so
        it is if the period grows as the inverse of the distance, and near a saddle it is far less.
        """
        last, place = points[-1], self.log_period
        longer = last.z[place] - min(p.z[place] for p in points)
        rise, move = last.tangent[place], last.tangent[place + 1 :]
        if longer < np.log(2) or rise <= 0:
            return False
        if (abs(last.z[place + 1 :] + 1.5 * move / rise - 0.5) > 0.5).any():
            return False
        pace, is_unreliable = abs(move).max() / rise, last.detail.multipliers()[1] > 1e-3
        is_halting = pace < (1e-2 if is_unreliable else 1e-3 if longer > np.log(40) else 1e-5)
        return bool(is_halting) and self._lingers(last)

    def _lingers(self, point: Point) -> bool:
        """Whether the orbit all but stops somewhere, as it must if its period has no bound."""
        orbit = self.orbit(point.z)
        y = to_state(self.setting.dynamics, orbit.nodes)[:, self.present]
        speeds = abs(point.detail.legs.start_motion) * np.where(self.species, y, 1)
        return bool((speeds * orbit.period <= _STILL * np.ptp(y, axis=0)).all(1).any())

    def _too_deep(self, point: Point) -> Ending | None:
        nodes = self.orbit(point.z).nodes
        deep = np.ptp(self.nodes(point.z), axis=0)[self.species].max(initial=0) > _DEEPEST
        for i, top in self.setting.dynamics.tops:
            gaps = np.log(top) - nodes[:, i]
            deep |= self.present[i] and gaps.min() < _NEAREST_TO_A_TOP < gaps.max()
        return Ending.TOO_DEEP if deep else None

    def has_a_firm_flip(self, point: Point) -> bool:
        """Whether a multiplier of -1 is still one on legs of another tolerance.

        By a saddle, the legs' errors can leak into a direction that they should never reach.
        """
        shooter = replace(self.shooter, plan=replace(self.shooter.plan, rtol=_RTOL / 30))
        legs = shooter.legs(self.orbit(point.z), self.setting.values(point.z))
        if legs is None:
            return False
        roots, _ = Floquet(legs, self.size, self.forced).multipliers()
        return bool(abs(roots.values + 1).min(initial=1) < _FIRM)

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
        period, units = np.exp(point.z[self.log_period]), point.z[-self.parameters :]
        return self.seed((first + second) / 2, period / 2, units)
