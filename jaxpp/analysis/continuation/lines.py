"""The search along one parameter: every branch that can be found, and what lies on them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxpp.analysis.continuation.branch_ends import BranchEnds
from jaxpp.analysis.continuation.cycle_branches import MOST_BRANCHES, CycleBranches
from jaxpp.analysis.continuation.delayed_branches import DelayedBranches
from jaxpp.analysis.continuation.drives import Drive, beat_of
from jaxpp.analysis.continuation.empty_state import empty_branch
from jaxpp.analysis.continuation.endings import USUAL, Ending
from jaxpp.analysis.continuation.periodic import shooter_of
from jaxpp.analysis.continuation.records import Axis
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.continuation.steady_branches import (
    SteadyBranches,
    make_setting,
    sampled_equilibria,
)
from jaxpp.analysis.cycles.closing import settled_cycle
from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle
from jaxpp.analysis.cycles.cycle_search import between_pulses
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria.faces import faces
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.permanence.starts import at_rest_if_frozen, scattered
from jaxpp.analysis.settling.ends import Kind, alike
from jaxpp.analysis.settling.settle import settle
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.ensemble import members_of
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.engine.totals import is_on
from jaxpp.simulation.fates import Fate

_EFFORT = 60_000
_FORCED_STARTS = 16
_MOST_LISTED = 3
_APART = 1e-3  # of the span


@dataclass
class Line:
    setting: Family
    drive: Drive | None
    points: list[Equilibrium]  # those that were sampled
    steady: SteadyBranches
    cycles: CycleBranches

    @classmethod
    def of_equilibria(
        cls,
        bound: BoundModel,
        plan: Plan,
        axis: Axis,
        drive: Drive | None,
        units: Sequence[float],
        is_a_search: bool = False,
    ) -> "Line":
        """From those at some places in the span. The branches of a mere search are not drawn."""
        found = {} if drive else sampled_equilibria(bound, plan, axis, units)
        points = [point for some in found.values() for point in some]
        setting = make_setting(bound, plan, (axis,), [point.y for point in points])
        steady = SteadyBranches(setting).explore(found)
        kind = DelayedBranches if bound.dynamics.delays else CycleBranches
        cycles = kind(
            setting,
            beat_of(bound, (axis,), drive),
            0,
            steady.branches,
            steady.bifurcations,
            is_drawn=not is_a_search,
        )
        return cls(setting, drive, points, steady, cycles)

    def add_cycles(self, units: Sequence[float]) -> None:
        """From the Hopf points, and from the attractors at some places in the span."""
        setting, dynamics, steady = self.setting, self.setting.dynamics, self.steady
        is_plain = dynamics.is_log.all() and not (dynamics.level or dynamics.ratio_dependent)
        if self.drive and is_plain and not dynamics.delays:
            shooter, index = shooter_of(setting), len(steady.branches)
            branch, crossings = empty_branch(setting, shooter, self.drive, index)
            steady.branches.append(branch)
            steady.bifurcations.extend(crossings)
        for hopf in steady.hopfs:
            self.cycles.from_hopf(hopf)
        for flip in steady.flips if self.cycles.doublings else ():
            self.cycles.from_flip(flip)
        self.cycles.from_doublings()
        for cycle, unit in _attracting_cycles(
            setting, self.points, units, self.cycles.drive, self.cycles
        ):
            self.cycles.from_cycle(cycle, unit)

    def ended(self) -> BranchEnds:
        """The last step: the cycles that leave others, and how each branch of cycles ends."""
        while self.cycles.flips or self.cycles.forks:
            self.cycles.from_doublings()
            self.cycles.from_forks()
        return BranchEnds(self.cycles).explain(self.steady)

    def remarks(self) -> list[str]:
        """On this line's own branches."""
        name = self.setting.axes[0].name
        return [
            f"The {b.kind} of {', '.join(b.residents) or 'no species'} {end} near {name} = "
            f"{value:.6g}."
            for b in self.steady.branches
            for end, value in zip(b.ends, b.values[[0, -1]])
            if end not in USUAL
        ] + [
            *self.steady.remarks,
            *self.cycles.remarks,
            *self.cycles.missing(),
            *self._unexplained()[:_MOST_LISTED],
        ]

    def _unexplained(self) -> list[str]:
        """Changes at which no bifurcation was located, as at a kink or a singular point."""
        axis, said = self.setting.axes[0], []
        known = np.array([axis.unit(found.value) for found in self.steady.bifurcations])
        for branch in self.steady.branches:
            units = np.array([axis.unit(value) for value in branch.values])
            for k in np.flatnonzero(np.diff(branch.stable[1:-1])) + 1:
                reach = np.ptp(units[k - 1 : k + 3]) + 1e-6  # a fold lies beyond both points
                if not (abs(known - units[k]) <= reach).any():
                    low, high = sorted(branch.values[k : k + 2])
                    said.append(
                        f"The {branch.kind} of {', '.join(branch.residents) or 'no species'} "
                        f"changes its stability between {axis.name} = {low:.6g} and {high:.6g}, "
                        "where no bifurcation was located. Cycles near there may be missing."
                    )
            for end, unit in zip(branch.ends, units[[0, -1]]):
                is_alone = (abs(np.append(known, [0, 1]) - unit) > _APART).all()
                if end == Ending.MEETS_FACE and branch.kind == "equilibrium" and is_alone:
                    said.append(
                        f"The equilibrium of {', '.join(branch.residents)} loses a population at "
                        f"{axis.name} = {axis.value(unit):.6g}, where it meets no known branch."
                    )
        return said

    def limits(self) -> list[str]:
        """On what no continuation of this model follows."""
        switches = self.setting.dynamics.switches
        said = {
            "Lines of equilibria are not followed.": any(not p.isolated for p in self.points),
            "Singular equilibria, which have no Jacobian, are not followed.": any(
                point.kind == "singular" for point in self.points
            ),
            "Equilibria that slide along a threshold are not followed.": switches,
            "With delays, cycles are followed from Hopf points and from attractors. The unstable "
            "ones that leave other cycles may be missing.": self.setting.dynamics.delays
            and any(b.period and b.kind != "hopf" for b in self.steady.bifurcations),
        }
        return [remark for remark, applies in said.items() if applies]


def _attracting_cycles(
    setting: Family,
    points: list[Equilibrium],
    units: Sequence[float],
    drive: Drive | None,
    known: CycleBranches,
) -> Iterator[tuple[Cycle, float]]:
    """Cycles that simulation finds in each face at each value, the shortest first.

    Under forcing, the unstable ones that a torus or chaos surrounds follow them.
    """
    model, dynamics, axis = setting.model, setting.dynamics, setting.axes[0]
    every = faces(dynamics)
    every = every[every.sum(1) > (0 if drive or dynamics.is_hybrid else 1) - bool(dynamics.delays)]
    # Seasons lock into cycles of several years, which lie on branches of their own.
    is_crowded = every.all(1) & bool(drive) & known.is_drawn
    present = np.repeat(every, np.where(is_crowded, _FORCED_STARTS, 2), 0)
    starts = scattered(BoundModel(model, dynamics), points, present, 0)
    if model.initial and is_on(dynamics.level, np.array(model.initial)):
        starts = np.vstack([starts, to_position(dynamics, np.array(model.initial))])
    if not len(starts):
        return
    unit = np.repeat(units, len(starts))
    frozen = [at_rest_if_frozen(setting.at(np.array([one])), setting.plan) for one in units]
    unit = np.append(unit, np.repeat(units, list(map(len, frozen))))
    starts = np.vstack([np.tile(starts, (len(units), 1)), *frozen])
    members = members_of(model, starts, {axis.name: axis.value(unit)})
    ends = settle(dynamics, _EFFORT, members, setting.plan)

    def shooter_at(unit: float) -> Shooter:
        there = model.with_params({axis.name: axis.value(unit)})
        return Shooter(there, dynamics, replace(setting.plan, rtol=CYCLE_RTOL))

    waiting, alive = ends.kind == Kind.CYCLE, ends.fate == Fate.PERSISTING
    while waiting.any() and len(known.traces) < MOST_BRANCHES:
        row = np.where(waiting, ends.period, np.inf).argmin()
        end = ends.pick(row)
        with np.errstate(invalid="ignore"):
            waiting &= ~(
                (unit == unit[row])
                & (alive == alive[row]).all(1)
                & alike(ends, end, alive[row], dynamics)
            )
        waiting[row] = False
        shooter = shooter_at(unit[row])
        cycle = settled_cycle(
            shooter, end, drive.period(axis.value(unit[[row]])) if drive else None
        )
        if cycle is None or np.isnan(cycle.leading_in_its_face):
            known.unclosed.append((unit[row], float(end.period)))
        elif abs(cycle.leading_in_its_face) > 1e-5:
            yield cycle, unit[row]
    is_irregular = (ends.kind != Kind.CYCLE) & (ends.status == Status.OK) & bool(drive)
    for row in {(unit[k], alive[k].tobytes()): k for k in np.flatnonzero(is_irregular)}.values():
        if drive and len(known.traces) < MOST_BRANCHES:
            position = np.where(ends.fate[row] == Fate.DYING, -np.inf, ends.position[row])
            period = drive.period(axis.value(unit[[row]]))
            found = filter(None, between_pulses(shooter_at(unit[row]), position, period))
            yield from ((cycle, unit[row]) for cycle in itertools.islice(found, 1))
