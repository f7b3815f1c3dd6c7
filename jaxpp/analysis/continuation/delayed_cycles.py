"""The curve of a delay equation's cycles along one parameter, by collocation."""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.analysis.continuation import steady
from jaxpp.analysis.continuation.arclength import Curve, Point, correct
from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.cycles import delayed
from jaxpp.analysis.cycles.collocation import Collocation, Periodic
from jaxpp.analysis.cycles.meshes import DEGREE, NODES, Mesh
from jaxpp.analysis.equilibria import invaders

SAMPLES = 128  # of a cycle, at even phases
_TOLERANCE = 3e-7  # of an interval's error; that at its ends is far smaller
_FEWEST_INTERVALS, _MOST_INTERVALS = 16, 240
_SMALL = 2e-3
_LOST = 2e-3  # of a density's size
_LONGEST = 30  # times the shortest period on its branch
_DEEPEST = 300  # e-folds


class Solution:
    """The detail of a point. Its multipliers are found only for the points that are kept."""

    def __init__(self, problem: Collocation, orbit: Periodic, sets: list[np.ndarray]) -> None:
        self.problem, self.orbit, self.sets = problem, orbit, sets

    @cached_property
    def multipliers(self) -> tuple[np.ndarray, float]:
        """The non-trivial ones within the face, and the error of the trivial one."""
        inner, trivial = delayed.own_multipliers(self.problem, self.orbit)
        return inner, float(abs(trivial - 1).max(initial=0))

    @cached_property
    def gains(self) -> np.ndarray:
        if not self.sets:
            return np.zeros(0)
        found = self.problem.multipliers(self.problem.for_invaders(self.orbit), self.sets)
        return np.log([abs(one[0]) + 1e-300 for one in found])

    @cached_property
    def samples(self) -> np.ndarray:
        return _sampled(self.orbit)


def _sampled(orbit: Periodic) -> np.ndarray:
    return orbit.mesh.at(orbit.values, (np.arange(SAMPLES) + 1) / SAMPLES)


def _departures(samples: np.ndarray) -> np.ndarray:
    """How the orbit differs from a point, and from itself half a period on."""
    halves = (samples - np.roll(samples, SAMPLES // 2, 0)) / 2
    return np.array([np.linalg.norm(a) for a in (samples - samples.mean(0), halves)]) / (
        5 * SAMPLES**0.5
    )


class DelayedCycles(Curve):
    """z is the values at the mesh's nodes, the log of the period, and the parameter."""

    longest_step = 0.06
    tolerance = 1e-7
    noise = 1e-5
    most_steps = 120
    most_events = 10
    keeps_events = True

    def __init__(self, setting: Family, problem: Collocation, drive: Drive | None) -> None:
        self.setting, self.problem, self.drive, self.present = (
            setting,
            problem,
            drive,
            problem.present,
        )
        self.entrants = invaders.entrants(setting.dynamics, setting.model.species, ~self.present)
        self.count = int(problem.unknown.sum())

    def _solution(self, z: np.ndarray, mesh: Mesh) -> Solution:
        period = float(np.exp(min(z[-2], 700)))
        if self.drive:
            least = self.drive.period(self.setting.values(z))
            period = max(round(period / least), 1) * least
        orbit = Periodic(mesh, z[:-2].reshape(len(mesh), DEGREE + 1, self.count), period)
        sets = [self.setting.dynamics.mask(group.own) for group in self.entrants.values()]
        return Solution(self.problem.with_values(self.setting.varied(z)), orbit, sets)

    def seed(self, orbit: Periodic, unit: float, direction: np.ndarray | None = None) -> Point:
        """An uncorrected point. Its tangent is `direction` in the values, or the parameter."""
        z = np.append(orbit.values, [np.log(orbit.period), unit])
        tangent = (
            np.eye(1, len(z), len(z) - 1)[0] if direction is None else np.append(direction, [0, 0])
        )
        return Point(
            z, tangent / np.linalg.norm(self.weights(z) * tangent), self._solution(z, orbit.mesh)
        )

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        from scipy import sparse

        here = self._solution(z, mesh := near.detail.orbit.mesh)
        step = 1e-7 * (1 if z[-1] < 0.5 else -1)
        beside = self._solution(np.append(z[:-1], z[-1] + step), mesh)
        with np.errstate(all="ignore"):
            residuals, matrix, longer = here.problem.linearized(here.orbit)
            by_value = (beside.problem.residuals(beside.orbit)[0] - residuals) / step
        if not (np.isfinite(by_value).all() and np.isfinite(matrix.data).all()):
            return None
        off = z[-2] - np.log(here.orbit.period)
        tilt = np.log(beside.orbit.period / here.orbit.period) / step
        phase = np.append(here.problem.phase_condition(here.orbit), -tilt)
        jacobian = sparse.vstack(
            [sparse.hstack([matrix, np.column_stack([longer, by_value])]), phase[None]]
        )
        return np.append(residuals, off), jacobian.tocoo(), here

    def weights(self, z: np.ndarray) -> np.ndarray:
        values = z[:-2].reshape(-1, max(self.count, 1))
        size = np.maximum(5, np.ptp(values, axis=0)) if len(values) else np.zeros(0)
        return np.append(np.tile(1 / size / np.sqrt(max(len(values), 1)), len(values)), [0.3, 1])

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        """Only the leading multipliers are known, so signs come from counts outside the circle."""
        mu = point.detail.multipliers[0]
        real, pairs = mu.real[mu.imag == 0], abs(mu[mu.imag > 0]) ** 2
        pairs = np.append(pairs, [a * b for a, b in itertools.combinations(real, 2)])
        beyond = {"cycle_fold": real - 1, "period_doubling": -real - 1, "torus": pairs - 1}
        tests: dict[tuple[str, str | None], float] = {
            (kind, None): (-1.0) ** (gaps > 0).sum() * abs(gaps).min(initial=1)
            for kind, gaps in beyond.items()
        }
        return tests | {
            ("cycle_transcritical", n): g for n, g in zip(self.entrants, point.detail.gains)
        }

    def features(self, point: Point) -> np.ndarray:
        """What identifies a cycle whatever its phase and mesh."""
        y = self.problem.states(point.detail.samples)[:, : len(self.present)][:, self.present]
        moments = np.array([y.mean(0), y.std(0)]) / abs(y).max(0, initial=1e-300)
        peaks = np.log(abs(y).max(0, initial=1e-300)) / 5
        return np.concatenate([moments.ravel() / 2, peaks, point.z[-2:]])

    def is_run_twice(self, point: Point) -> bool:
        period = point.detail.orbit.period
        if self.drive and round(period / self.drive.period(self.setting.values(point.z))) % 2:
            return False
        return bool(_departures(point.detail.samples)[1] < self.tolerance)

    def _shrinking(self, point: Point) -> list[tuple[float, Ending]]:
        """The departures that get smaller along the tangent, with what it means if they vanish."""
        ahead = self._solution(point.z + 1e-6 * point.tangent, point.detail.orbit.mesh)
        pairs = zip(
            _departures(point.detail.samples),
            _departures(ahead.samples),
            (Ending.SHRINKS, Ending.HALVES),
        )
        found = [(float(now), reason) for now, later, reason in pairs if later < now - 2e-7]
        if not self.drive:
            return found
        turns = round(point.detail.orbit.period / self.drive.period(self.setting.values(point.z)))
        return [one for one in found if one[1] == Ending.HALVES and turns % 2 == 0]

    def prepared(self, point: Point) -> tuple[Point, float]:
        """On a mesh that spreads the error evenly."""
        problem, orbit = point.detail.problem, point.detail.orbit
        parts = (problem.errors(orbit) / _TOLERANCE) ** (1 / (DEGREE + 1))
        if (
            self.count
            and (parts.max() > 1.2 or parts.mean() < 0.3)
            and (count := int(np.clip(1.5 * parts.sum(), _FEWEST_INTERVALS, _MOST_INTERVALS)))
            != len(orbit.mesh)
        ):
            density = np.convolve(
                np.pad(parts / orbit.mesh.widths, 1, "wrap"), [0.25, 0.5, 0.25], "valid"
            )
            mesh = orbit.mesh.spread(density + 0.1 * parts.sum() + 1e-9, count)
            along = orbit._replace(values=point.tangent[:-2].reshape(orbit.values.shape)).on(mesh)
            guess = self.seed(orbit.on(mesh), point.z[-1])
            point = (
                correct(
                    self, replace(guess, tangent=np.append(along.values, point.tangent[-2:])), 0
                )
                or point
            )
        return point, min([self.longest_step, *(0.5 * size for size, _ in self._shrinking(point))])

    def refusal(self, point: Point) -> Ending | None:
        """Unlike logarithms, plain densities pass through 0 where a population is lost."""
        own = self.problem.owners[self.problem.unknown]
        plain = self.setting.dynamics.is_non_negative[own] & ~self.problem.in_logs[own]
        values = point.detail.samples[:, plain]
        populations = (np.isin(own[plain], members) for members in self.setting.dynamics.sets)
        if any(one.any() and values[:, one].max() < _LOST for one in populations):
            return Ending.MEETS_FACE
        return Ending.NEGATIVE if (values.mean(0) < -_LOST).any() else None

    def ending(self, points: list[Point]) -> Ending | None:
        last = points[-1]
        for size, reason in self._shrinking(last):
            if size < _SMALL / (1 if reason == Ending.SHRINKS else 4):
                return reason
        if last.z[-2] > min(point.z[-2] for point in points) + np.log(_LONGEST):
            return Ending.ENDLESS
        if np.ptp(last.detail.samples, axis=0).max(initial=0) > _DEEPEST:
            return Ending.TOO_DEEP
        if not last.detail.multipliers[1] < 1e-2:
            return Ending.LOST
        if steady.returns_to_start(self, points):
            return Ending.CLOSES
        own = self.problem.owners[self.problem.unknown]
        logs = self.problem.in_logs[own]
        return steady.at_a_face(
            points, lambda p: p.detail.samples.max(0)[logs], self.setting.huge[own][logs], 1
        )


def even_mesh() -> tuple[Mesh, np.ndarray]:
    """With the phases of its nodes."""
    mesh = Mesh(np.linspace(0, 1, _FEWEST_INTERVALS + 1))
    return mesh, mesh.phases(NODES)
