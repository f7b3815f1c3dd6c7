"""The branches of a delay equation's cycles, and the bifurcations on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.arclength import Point
from jaxpp.analysis.continuation.cycle_branches import CycleBranches
from jaxpp.analysis.continuation.delayed_cycles import DelayedCycles, even_mesh
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.periodic import shooter_of
from jaxpp.analysis.continuation.records import Bifurcation, Branch, same_place
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.continuation.steady_branches import Hopf
from jaxpp.analysis.cycles import delayed
from jaxpp.analysis.cycles.collocation import Periodic
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.stability.multipliers import kind_of_pair
from jaxpp.engine.coordinates.positions import from_logs, to_state

_MOST_BRANCHES = 12
_FINE = 2048  # phases, at which a cycle's extremes are sought


class DelayedBranches(CycleBranches):
    def _curve(self, y: np.ndarray, present: np.ndarray) -> Any:
        problem = delayed.problem_for(shooter_of(self.setting), y, present, bool(self.drive))
        return DelayedCycles(self.setting, problem, self.drive)

    def _has_room(self) -> bool:
        if not delayed.can_collocate(shooter_of(self.setting)):
            self.remarks.append(
                "With delays, cycles are not followed through thresholds or with a conserved total."
            )
            return False
        if len(self.traces) >= _MOST_BRANCHES:
            self.remarks.append(
                f"Only {_MOST_BRANCHES} branches of cycles were followed; narrow the span."
            )
        return len(self.traces) < _MOST_BRANCHES

    def from_hopf(self, hopf: Hopf) -> None:
        if not self._has_room():
            return
        local, dynamics = hopf.point.detail.local, self.setting.dynamics
        y, (mesh, phases) = to_state(dynamics, local.position), even_mesh()
        problem = (curve := self._curve(y[None], hopf.present)).problem
        wave = np.zeros(dynamics.size, complex)
        wave[hopf.present] = hopf.vector / np.where(problem.in_logs, y, problem.sizes)[hopf.present]
        means = local.lags[dynamics.delays.lags :]  # type: ignore[union-attr]
        links = [
            wave[variable] * (1 + 1j * hopf.frequency * mean / shape) ** -(link + 1.0)
            for (variable, shape), mean in zip(problem.delays.chains, means)
            for link in range(shape)
        ]
        direction = (
            np.exp(2j * np.pi * phases)[..., None] * np.append(wave, links)[problem.unknown]
        ).real
        centre = np.broadcast_to(problem.at_rest(y, local.position), direction.shape)
        seed = curve.seed(
            Periodic(mesh, centre, 2 * np.pi / hopf.frequency), hopf.point.z[-1], direction
        )
        self.branch_off(curve, seed, Ending.BORN_AT_HOPF, 0)

    def from_cycle(self, cycle: Cycle, unit: float) -> None:
        if self._has_room():
            present = (
                np.isfinite(cycle.log_y).any(0) | cycle.y.any(0) | ~self.setting.dynamics.is_log
            )
            problem = (curve := self._curve(cycle.y, present)).problem.with_values(
                self.setting.varied(np.array([unit]))
            )
            guess = delayed.guess_from(
                problem, problem.values(cycle.y, cycle.log_y, cycle.period), cycle.period
            )
            self.through(curve, curve.seed(problem.closed(guess) or guess, unit))

    def _through_half(self, curve: Any, point: Point) -> None:
        """It is reported as missing, unless a branch from elsewhere has it."""
        self.unclosed.append((point.z[-1], point.detail.orbit.period / 2))

    def record(
        self,
        curve: Any,
        points: list[Point],
        events: list[Any],
        ends: tuple[Ending, Ending],
        depth: int,
    ) -> None:
        setting, size = self.setting, len(curve.present)
        self.traces.append((curve.present.tobytes(), np.array([curve.features(p) for p in points])))
        for (kind, invader), point in events:
            self.bifurcation(curve, point, kind, invader)
        marginal = {id(point) for _, point in events} - {id(points[0]), id(points[-1])}
        points = [point for point in points if id(point) not in marginal]
        orbits, phases = [point.detail.orbit for point in points], (np.arange(_FINE) + 1) / _FINE
        y = (
            np.array(
                [curve.problem.states(one.mesh.at(one.values, phases))[:, :size] for one in orbits]
            )
            * curve.present
        )
        self.branches.append(
            Branch(
                kind="cycle",
                species=setting.model.species,
                residents=setting.residents(curve.present),
                values=setting.axes[0].value(np.array([point.z[-1] for point in points])),
                y=y.mean(1),
                low=y.min(1),
                high=y.max(1),
                stable=np.array(
                    [
                        (abs(p.detail.multipliers[0]) < 1).all() and (p.detail.gains < 0).all()
                        for p in points
                    ]
                ),
                period=np.array([one.period for one in orbits]),
                ends=(ends[0].value, ends[1].value),
                orbits=tuple(_kept(curve, point) for point in points),
            )
        )

    def bifurcation(self, curve: Any, point: Point, kind: str, invader: str | None) -> bool:
        (mu, error), axis = point.detail.multipliers, self.setting.axes[0]
        kind = kind_of_pair(mu) if kind == "torus" else kind
        on_the_circle = mu[abs(abs(mu) - 1) < 1e-3]
        if error > 1e-3 or (kind == "torus" and not on_the_circle.imag.any()):
            return False
        if kind == "cycle_fold" and abs(point.tangent[-1]) > 2e-2:
            kind = "cycle_branching"
        new = Bifurcation(
            kind=kind,
            parameter=axis.name,
            value=float(axis.value(point.z[-1])),
            y=curve.problem.states(point.detail.samples[-1])[: len(curve.present)] * curve.present,
            residents=self.setting.residents(curve.present),
            branch=len(self.branches),
            invader=invader,
            period=point.detail.orbit.period,
        )
        twins = (b for b in self.bifurcations if b.kind == kind and same_place(b, new, axis))
        if is_new := not any(
            np.isclose(b.period or 0, point.detail.orbit.period, 1e-3) for b in twins
        ):
            self.bifurcations.append(new)
        return is_new


def _kept(curve: DelayedCycles, point: Point) -> np.ndarray:
    """The logarithms or densities at even phases, the log period and the place in the span."""
    states = curve.problem.states(point.detail.samples)[:, : len(curve.present)]
    with np.errstate(all="ignore"):
        own = np.where(curve.setting.dynamics.is_log, np.log(states.clip(1e-300)), states)
    return np.append(own[:, curve.present].astype(np.float32), point.z[-2:])


def cycles_at(
    setting: Family, branch: Branch, value: float, drive: float | None
) -> Iterator[Cycle | None]:
    """Those of one branch, from its points on either side."""
    unit, dynamics = setting.axes[0].unit(value), setting.dynamics
    bound, present = setting.at(np.array([unit])), branch.high.any(0) | ~dynamics.is_log
    shooter = Shooter(bound.model, dynamics, setting.plan)
    for a, b in zip(branch.orbits, branch.orbits[1:]):
        if (
            (a[-1] - unit) * (b[-1] - unit) <= 0
            and a[-1] != b[-1]
            and (b[-1] != unit or b is branch.orbits[-1])
        ):
            z = a + (unit - a[-1]) / (b[-1] - a[-1]) * (b - a)
            logs = np.full((len(z[:-2]) // max(present.sum(), 1) or 2, dynamics.size), -np.inf)
            logs[:, present] = z[:-2].reshape(len(logs), -1)
            period = round(np.exp(z[-2]) / drive) * drive if drive else np.exp(z[-2])
            yield delayed.through(
                shooter, from_logs(dynamics, np.vstack([logs[-1:], logs])), period, bool(drive)
            )
