"""`continuation`: the bifurcation diagram in one parameter."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.cycle_branches import MOST_BRANCHES, CycleBranches
from jaxpp.analysis.continuation.drives import Drive, drive_of
from jaxpp.analysis.continuation.empty_state import empty_branch
from jaxpp.analysis.continuation.endings import USUAL
from jaxpp.analysis.continuation.records import Bifurcation, Branch, checked_axis
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.continuation.steady_branches import (
    MAX_SPECIES,
    SAMPLES,
    SteadyBranches,
    make_setting,
    over_spans,
    sampled_equilibria,
    values_along,
)
from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle, settled_cycle
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria.faces import faces, require_few_variables
from jaxpp.analysis.equilibria.levels import level_text
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.permanence.starts import scattered
from jaxpp.analysis.settling.ends import Kind, alike
from jaxpp.analysis.settling.settle import settle
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.ensemble import members_of, single_model
from jaxpp.engine.options import exact_plan, whole
from jaxpp.engine.support import admitted
from jaxpp.engine.totals import is_on
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import Result, counted, table
from jaxpp.results.provenance import recorded
from jaxpp.simulation.fates import Fate

_EFFORT = 60_000


class Continuation(Result):
    """`branches` of equilibria and cycles, and their `bifurcations` in order of value."""

    model: Model
    parameter: str
    span: tuple[float, float]
    branches: tuple[Branch, ...]
    bifurcations: tuple[Bifurcation, ...]
    remarks: tuple[str, ...]

    def summary(self) -> str:
        rows = [
            (f"{b.value:.8g}", b.kind, ", ".join(b.residents) or "none", b.detail)
            for b in self.bifurcations
        ]
        title = (
            f"{self.model.name}: {counted(len(self.branches), 'branch', 'branches')} and "
            f"{counted(len(rows), 'bifurcation')} for {self.parameter} in [{self.span[0]:g}, "
            f"{self.span[1]:g}]"
        )
        return "\n".join(
            [
                title,
                *(table((self.parameter, "kind", "residents", ""), rows, 60) if rows else []),
                *self.remarks,
            ]
        )


@recorded
def continuation(
    model: Model,
    parameter: str,
    span: Any,
    *,
    params: Params | None = None,
    totals_from: Any = None,
    cycles: bool = True,
    doublings: int = 3,
    start: Cycle | None = None,
    backend: str | None = "auto",
) -> Continuation:
    """Follow every equilibrium and cycle that is found over `span = (low, high)`.

    Equilibria are sought at several values, in all faces. Cycles come from Hopf points, from period
    doublings (`doublings` deep), from the attractors at several values including the model's own,
    and from `start`, a result of `limit_cycle`. With seasons or pulses there are only cycles, and
    their period may be the parameter.
    `totals_from` is a state that fixes the conserved totals; by default the model's start.
    """
    model = single_model(model, params)
    axis, plan = checked_axis(model, parameter, span), exact_plan({"backend": backend})
    model = admitted("continuation", model, values_along(model, (axis,)))
    require_few_variables(model, MAX_SPECIES, "continuation")
    own = model.constants.get(parameter)
    model = model.with_params({parameter: axis.value(SAMPLES[0])})
    bound = BoundModel(model, over_spans(model, plan, (axis,), totals_from))
    drive = drive_of(bound, axis, plan)
    found = {} if drive else sampled_equilibria(bound, plan, axis)
    points = [point for some in found.values() for point in some]
    setting = make_setting(bound, plan, (axis,), [point.y for point in points])
    steady = SteadyBranches(setting).explore(found)
    periodic = CycleBranches(
        setting, drive, whole(doublings, "doublings", 0), steady.branches, steady.bifurcations
    )
    dynamics = setting.dynamics
    if (
        cycles
        and drive
        and dynamics.is_log.all()
        and not (dynamics.level or dynamics.ratio_dependent)
    ):
        branch, crossings = empty_branch(setting, periodic.shooter, drive, len(steady.branches))
        steady.branches.append(branch)
        steady.bifurcations.extend(crossings)
    if cycles:
        for hopf in steady.hopfs:
            periodic.from_hopf(hopf)
        periodic.from_doublings()
        units = [
            *SAMPLES,
            *([axis.unit(own)] if own is not None and axis.low < own < axis.high else []),
        ]
        for cycle, unit in _attracting_cycles(setting, points, units, drive, periodic):
            periodic.from_cycle(cycle, unit)
    if start is not None:
        if (
            not isinstance(start, Cycle)
            or not axis.low <= start.model.constants.get(parameter, np.nan) <= axis.high
        ):
            raise InputError(
                f"start must be a result of limit_cycle, at a value of {parameter} within the span."
            )
        periodic.from_cycle(start, axis.unit(start.model.constants[parameter]))
    periodic.from_doublings()
    remarks = [
        f"The {b.kind} of {', '.join(b.residents) or 'no species'} {end} near {parameter} = "
        f"{value:.6g}."
        for b in steady.branches
        for end, value in zip(b.ends, b.values[[0, -1]])
        if end not in USUAL
    ]
    if any(not point.isolated for point in points):
        remarks.append("Lines of equilibria are not followed.")
    if any(point.kind == "singular" for point in points):
        remarks.append("Singular equilibria, which have no Jacobian, are not followed.")
    if dynamics.switches:
        remarks.append("Equilibria that slide along a threshold are not followed.")
    if totals := level_text(bound):
        remarks.append(f"All of this holds for {totals}.")
    in_order = tuple(sorted(steady.bifurcations, key=lambda b: b.value))
    return Continuation(
        model.with_params({parameter: own}) if own is not None else model,
        parameter,
        (axis.low, axis.high),
        tuple(steady.branches),
        in_order,
        tuple(dict.fromkeys(remarks + periodic.remarks)),
    )


def _attracting_cycles(
    setting: Family,
    points: list[Equilibrium],
    units: list[float],
    drive: Drive | None,
    known: CycleBranches,
) -> Any:
    """Cycles that simulation finds in each face at each value, the shortest first."""
    model, dynamics, axis = setting.model, setting.dynamics, setting.axes[0]
    every = faces(dynamics)
    starts = scattered(
        BoundModel(model, dynamics),
        points,
        np.repeat(every[every.sum(1) > (0 if drive or dynamics.is_hybrid else 1)], 2, 0),
        0,
    )
    if model.initial and is_on(dynamics.level, np.array(model.initial)):
        starts = np.vstack([starts, to_position(dynamics, np.array(model.initial))])
    if not len(starts):
        return
    unit = np.repeat(units, len(starts))
    members = members_of(model, np.tile(starts, (len(units), 1)), {axis.name: axis.value(unit)})
    ends = settle(dynamics, _EFFORT, members, setting.plan)
    waiting, alive = ends.kind == Kind.CYCLE, ends.fate == Fate.PERSISTING
    while waiting.any() and len(known.traces) < MOST_BRANCHES:
        row = np.where(waiting, ends.period, np.inf).argmin()
        end = ends.pick(row)
        with np.errstate(invalid="ignore"):
            waiting &= ~(
                (unit == unit[row])
                & (alive == alive[row]).all(1)
                & alike(ends, end, alive[row], dynamics.is_log)
            )
        waiting[row] = False
        shooter = Shooter(
            model.with_params({axis.name: axis.value(unit[row])}),
            dynamics,
            replace(setting.plan, rtol=CYCLE_RTOL),
        )
        cycle = settled_cycle(shooter, end, drive.period(axis.value(unit[row])) if drive else None)
        if cycle and abs(cycle.leading_in_its_face) > 1e-5:
            yield cycle, unit[row]
