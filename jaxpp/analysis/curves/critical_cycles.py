"""Curves of cycles that are about to bifurcate."""

from typing import Any

import numpy as np

from jaxpp.analysis.continuation.arclength import Curve, Point
from jaxpp.analysis.continuation.conditions import with_condition
from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.empty_state import gains_when_rare
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.periodic import Floquet, PeriodicCurve, shooter_of
from jaxpp.analysis.continuation.steady import Family, returns_to_start
from jaxpp.analysis.cycles import floquet
from jaxpp.analysis.equilibria.linearization import linearize
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.ensemble import members_of

_NEWTON_STEPS, _NEAR = 20, 0.03  # to a long cycle's saddle; and its distance, of the cycle's extent
_SLOPE_STEP = 1e-5
_ON_THE_CIRCLE = 1e-3  # of a log multiplier
_TRUSTED = 1e-3  # the error of the trivial multiplier, up to which the others count


class CriticalCycles(PeriodicCurve):
    """Cycles with a multiplier at 1 or -1, a pair on the circle, or an invader's rate at 0."""

    longest_step = 0.06
    tolerance = 2e-7
    most_steps = 250
    most_events = 40
    smallest = 6e-3

    def __init__(
        self,
        setting: Family,
        present: np.ndarray,
        drive: Drive | None,
        kind: str,
        invader: str | None,
    ) -> None:
        super().__init__(setting, present, drive)
        self.kind, self.invader = kind, invader

    def conditions(self, rows: np.ndarray) -> np.ndarray | None:
        """For each row of z, a number that is 0 on the curve, and smooth."""
        orbits = list(map(self.orbit, rows))
        each = self.shooter.legs_of_each(orbits, self.setting.values(rows), by_parameter=False)
        if each is None:
            return None
        if self.invader:
            own = self.entrants[self.invader].own
            gains = np.array([floquet.of_the_rare(legs, own)[0].real for legs in each])
            return gains / [orbit.period for orbit in orbits]
        roots = (Floquet(legs, self.size, self.forced).multipliers()[0] for legs in each)
        return np.array([one.factors()[self.kind].prod().real for one in roots])

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        if (surface := super().evaluate(z, near)) is None:
            return None
        borders = near.detail and near.detail.borders
        found = with_condition(z, surface[:2], self.weights(z), borders, self.conditions)
        return found and (*found[:2], surface[2]._replace(borders=found.borders))

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        """Where that of another bifurcation is 0 too, its curve meets this one."""
        factors = point.detail.multipliers()[0].factors()
        tests: dict[tuple[str, str | None], float] = {
            (kind, None): float(own.prod().real) for kind, own in factors.items()
        }
        tests |= {("cycle_transcritical", name): gain for name, gain in self.gains(point)}
        return {name: value for name, value in tests.items() if name != (self.kind, self.invader)}

    def features(self, point: Point) -> np.ndarray:
        """The period and the parameters tell these curves apart, and are known far better."""
        features = super().features(point)
        return np.append(features[:-3] / 10, features[-3:])

    def refusal(self, point: Point) -> Ending | None:
        if self.kind != "torus":
            return None
        mu = point.detail.multipliers()[0].values
        is_pair = (abs(abs(mu) - 1) < _ON_THE_CIRCLE) & (mu.imag != 0)
        return None if is_pair.any() else Ending.RESONANCE

    def ending(self, points: list[Point]) -> Ending | None:
        if found := super().ending(points):
            return Ending.AT_A_POINT if found == Ending.SHRINKS else found
        is_trusted = self.invader or points[-1].detail.multipliers()[1] < _TRUSTED
        return None if is_trusted else Ending.LOST

    def is_visible(self, point: Point) -> bool:
        logs = point.detail.multipliers()[0].logs.real
        gains = [gain for name, gain in self.gains(point) if name != self.invader]
        return bool((logs < _ON_THE_CIRCLE).all() and max(gains, default=-1) < 0)


class LongCycles(CriticalCycles):
    """Cycles of one long period, which stand in for a connection outside the plane."""

    def __init__(self, setting: Family, present: np.ndarray, kind: str, log_period: float) -> None:
        super().__init__(setting, present, None, kind, None)
        self.held = log_period

    def conditions(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.log_period] - self.held

    def refusal(self, point: Point) -> Ending | None:
        """A period is long beside a saddle-node too, or where a fold has just taken the saddle."""
        setting, orbit = self.setting, self.orbit(point.z)
        y = to_state(setting.dynamics, orbit.nodes)
        extent = np.ptp(y, axis=0) + 1e-300
        speeds = abs(point.detail.legs.start_motion) * np.where(self.species, y[:, self.present], 1)
        slowest = (speeds / extent[self.present]).max(1).argmin()
        # Newton's method from there, in the face and with each population left out.
        masks = [setting.dynamics.mask(own) for own in ((), *setting.dynamics.sets)]
        starts = np.where(masks, -np.inf, orbit.nodes[slowest])
        members = members_of(setting.model, starts, setting.varied(point.z))
        roots = linearize(setting.dynamics, setting.plan, members, iterations=_NEWTON_STEPS)
        is_near = (
            abs(to_state(setting.dynamics, roots.position) - y[slowest]) <= _NEAR * extent
        ).all(1)
        return None if (roots.converged & is_near).any() else Ending.MEETS_SADDLE_NODE

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        return {}

    def ending(self, points: list[Point]) -> Ending | None:
        found = PeriodicCurve.ending(self, points)
        return Ending.AT_A_POINT if found == Ending.SHRINKS else found


class EmptyInvasion(Curve):
    """Under forcing, where a population that is alone and rare neither grows nor falls."""

    parameters = 2
    longest_step = 0.04
    tolerance = 1e-8

    def __init__(self, setting: Family, drive: Drive, invader: str) -> None:
        self.setting, self.drive, self.invader = setting, drive, invader

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        shooter, rows = shooter_of(self.setting), z + np.vstack([0 * z, _SLOPE_STEP * np.eye(2)])
        each = [
            gains_when_rare(self.setting, shooter, self.drive, v) for v in self.setting.values(rows)
        ]
        gains = np.array([own.pop(self.invader) for own in each])
        if not np.isfinite(gains).all():
            return None
        return gains[:1], (gains[None, 1:] - gains[0]) / _SLOPE_STEP, each[0]

    def weights(self, z: np.ndarray) -> np.ndarray:
        return np.ones(2)

    def features(self, point: Point) -> np.ndarray:
        return point.z

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        return {}

    def ending(self, points: list[Point]) -> Ending | None:
        return Ending.CLOSES if returns_to_start(self, points) else None
