"""`bifurcation_curves`: the whole diagram in two parameters."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.branch_ends import BranchEnds
from jaxpp.analysis.continuation.drives import Drive, beat_of, drive_of
from jaxpp.analysis.continuation.lines import Line
from jaxpp.analysis.continuation.records import Axis, checked_axis
from jaxpp.analysis.continuation.steady_branches import (
    MAX_SPECIES,
    SAMPLES,
    make_setting,
    over_spans,
    values_along,
)
from jaxpp.analysis.curves import seeds
from jaxpp.analysis.curves.records import (
    GLOBAL,
    KINDS,
    OF_CYCLES,
    OF_EQUILIBRIA,
    BifurcationCurves,
    Region,
)
from jaxpp.analysis.curves.regions import regions_between
from jaxpp.analysis.curves.tracing import Tracer
from jaxpp.analysis.equilibria.faces import require_few_variables
from jaxpp.analysis.equilibria.levels import level_text
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.ensemble import single_model
from jaxpp.engine.options import Plan, exact_plan, whole
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError, unknown
from jaxpp.modeling.features import Feature, has
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.variants import pulsed_from_time_zero
from jaxpp.results.provenance import recorded

_LINES = SAMPLES[:3]  # in each direction: through the middle, and along both edges
_ATTRACTORS = SAMPLES[:5]  # on each line
_WITHOUT_CYCLES = {*OF_EQUILIBRIA, "saddle_node_on_cycle"}


def _checked_kinds(kinds: Any) -> tuple[str, ...]:
    kinds = KINDS if kinds is None else [kinds] if isinstance(kinds, str) else kinds
    if not (isinstance(kinds, Collection) and len(kinds)):
        raise InputError(f"kinds must be a list of names, of {', '.join(KINDS)}; or 'equilibria'.")
    for kind in kinds:
        if kind not in (*KINDS, "equilibria"):
            raise unknown("kind of curve", kind, [*KINDS, "equilibria"])
    return tuple(k for k in KINDS if k in kinds or (k in OF_EQUILIBRIA and "equilibria" in kinds))


def _line(
    bound: BoundModel, plan: Plan, axes: tuple[Axis, ...], drive: Drive | None, cut: seeds.Cut
) -> Line:
    axis, other = axes[cut.free], axes[1 - cut.free]
    value = other.value(cut.unit)
    if drive:
        factor = drive.factor * value ** drive.powers[1 - cut.free]
        drive = Drive(factor, (drive.powers[cut.free],))
    sliced = BoundModel(bound.model.with_params({other.name: value}), bound.dynamics)
    return Line.of_equilibria(sliced, plan, axis, drive, _LINES, is_a_search=True)


@recorded
def bifurcation_curves(
    model: Model,
    spans: Mapping[str, Any],
    *,
    params: Params | None = None,
    kinds: Collection[str] | None = None,
    doublings: int = 1,
    totals_from: Any = None,
    backend: str | None = "auto",
) -> BifurcationCurves:
    """The bifurcation diagram in two parameters: its curves, their points, and the regions between.

    Args:
        model: with seasons or pulses too, if they have a period.
        spans: two parameters, each `name: (low, high)`.
        params: values in place of the model's own.
        kinds: the kinds of curve to follow, which limits the work; "equilibria" stands for "fold",
            "hopf", "transcritical" and "pitchfork". By default all, with the regions.
        doublings: how many period doublings in a row are followed on those lines. With 1, the
            curves of the first two doublings are found.
        totals_from: a state that fixes the conserved totals; by default the model's start.
        backend: "llvm" for jaxpp's compiler, "xla" for JAX's, or "auto" for the first that can.

    Returns:
        A `BifurcationCurves`, with `.curves`, `.points`, `.regions` and `.remarks`.

    Method:
        Curves are started from what `continuation` finds along three lines in each direction, and
        from the points of codimension two. Their defining systems and normal forms are those of
        Kuznetsov (2004).

    Example:
        >>> import jaxpp as pp
        >>> spans = {"K": (0.3, 6), "m": (0.05, 0.4)}
        >>> found = pp.bifurcation_curves(pp.models.rosenzweig_macarthur, spans)
        >>> sorted(region.outcome for region in found.regions)
        ['cycle of prey, predator', 'equilibrium of prey', 'equilibrium of prey, predator']
    """
    if not isinstance(spans, Mapping) or len(spans) != 2:
        raise InputError(
            "spans must name two parameters, as in {'d1': (0.2, 0.5), 'd2': (0.1, 0.4)}."
        )
    model, wanted = single_model(model, params), _checked_kinds(kinds)
    doublings, plan = whole(doublings, "doublings", 0), exact_plan({"backend": backend})
    axes = tuple(checked_axis(model, name, span) for name, span in spans.items())
    base = model.with_params({axis.name: axis.value(SAMPLES[0]) for axis in axes})
    require_few_variables(base, MAX_SPECIES, "continuation")
    varied = values_along(base, axes)
    base = pulsed_from_time_zero(admitted("bifurcation_curves", base, varied), varied)
    model = base.with_params({axis.name: model.params[axis.name] for axis in axes})
    bound = BoundModel(base, over_spans(base, plan, axes, totals_from))
    drive = drive_of(bound, axes, plan)
    if drive and not set(wanted) - _WITHOUT_CYCLES:
        raise InputError(
            f"{model.name} depends on time, so it has no equilibria. Leave out kinds=, or name "
            "those of cycles."
        )
    cuts = [seeds.Cut(free, unit) for free in range(2) for unit in _LINES]
    lines = [_line(bound, plan, axes, drive, cut) for cut in cuts]
    states = [b.y for line in lines for b in line.steady.bifurcations]
    setting = make_setting(bound, plan, axes, states)
    # Cycles and loops are born at the points of the equilibria's curves.
    needs_cycles, has_no_end = bool(set(wanted) - _WITHOUT_CYCLES), not has(base, Feature.STOP)
    remarks = ["A run with a stop event ends, so no cycles or regions are sought."] * (
        needs_cycles and not has_no_end
    )
    needs_cycles &= has_no_end
    if base.delays and needs_cycles:
        remarks.append(
            "With delays, only the curves of equilibria are followed. The attractors of the "
            "regions are from runs."
        )
        needs_cycles = False
    sought = (
        set(wanted) | (_WITHOUT_CYCLES if needs_cycles else set())
        if has_no_end
        else set(wanted) & set(OF_EQUILIBRIA)
    )
    if not bound.dynamics.is_a_flow:
        sought = sought - set(GLOBAL) | (
            set(OF_CYCLES[1:3]) if base.is_map and not drive and not needs_cycles else set()
        )
        wanted = (*wanted, *(sought - set(wanted) - set(OF_EQUILIBRIA)))
    tracer = Tracer(setting, sought)
    found: list[seeds.Seed] = []
    unlocated: list[tuple[str, np.ndarray]] = []
    for cut, line in zip(cuts, lines):
        ends = BranchEnds(line.cycles)
        if needs_cycles:
            line.cycles.doublings = doublings
            line.add_cycles(_ATTRACTORS)
            ends = line.ended()
        found += seeds.on_a_line(setting, beat_of(bound, axes, drive), cut, ends)
        unlocated += seeds.unlocated_loops(setting, cut, ends)
        other = axes[1 - cut.free]
        said = line.remarks() + [
            f"The curve of the cycle_branching at {b.parameter} = {b.value:.6g} is not followed."
            for b in line.steady.bifurcations
            if b.kind == "cycle_branching"
        ]
        remarks += [f"At {other.name} = {other.value(cut.unit):.6g}: {text}" for text in said]
    tracer.trace(found)
    limits = [text for line in lines for text in line.limits()]
    remarks = [*tracer.left_out(unlocated), *remarks, *limits]
    curves = [trace.record() for trace in tracer.traces if trace.kind in wanted]
    regions: list[Region] = []
    if wanted == KINDS and has_no_end and setting.freedom(np.ones(bound.dynamics.size, bool)) <= 2:
        smooth = [trace.smooth for trace in tracer.traces if trace.kind != "saddle_node_on_cycle"]
        regions, said = regions_between(setting, drive, smooth, [curve.y for curve in curves])
        remarks += said
    if totals := level_text(bound):
        remarks.append(f"All of this holds for {totals}.")
    if any(curve.approximate for curve in curves):
        remarks.append("A curve that is marked approximate is one of cycles with a long period.")
    return BifurcationCurves(
        model=model,
        parameters=tuple(spans),
        spans=tuple((axis.low, axis.high) for axis in axes),
        curves=tuple(curves),
        points=tuple(special.record for special in tracer.specials),
        regions=tuple(regions),
        remarks=tuple(dict.fromkeys(remarks)),
        totals_from=None if totals_from is None else np.array(model.ordered(totals_from), float),
    )
