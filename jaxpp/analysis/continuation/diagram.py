"""`continuation`: the bifurcation diagram in one parameter."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.drives import beat_of, drive_of
from jaxpp.analysis.continuation.lines import Line
from jaxpp.analysis.continuation.records import Axis, Bifurcation, Branch, checked_axis
from jaxpp.analysis.continuation.slices import Slice, slice_at
from jaxpp.analysis.continuation.steady_branches import (
    MAX_SPECIES,
    SAMPLES,
    make_setting,
    over_spans,
    values_along,
)
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.faces import require_few_variables
from jaxpp.analysis.equilibria.levels import level_text
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.ensemble import single_model
from jaxpp.engine.options import exact_plan, whole
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers
from jaxpp.modeling.variants import pulsed_from_time_zero
from jaxpp.results.base import Result, counted, table
from jaxpp.results.provenance import recorded
from jaxpp.results.tables import Columns, Tables, by_variable, joined


class Continuation(Tables, Result):
    """A bifurcation diagram in one parameter. Its tables are "branches" and "bifurcations".

    Attributes:
        model, parameter, span, totals_from: as given.
        branches: of equilibria and of cycles, each a `Branch`.
        bifurcations: each a `Bifurcation`, in the order of their values.
        remarks: on what could not be followed.

    Example:
        >>> import jaxpp as pp
        >>> diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (0.3, 4))
        >>> diagram.to_pandas("bifurcations")["kind"].tolist()
        ['transcritical', 'hopf']
    """

    model: Model
    parameter: str
    span: tuple[float, float]
    branches: tuple[Branch, ...]
    bifurcations: tuple[Bifurcation, ...]
    remarks: tuple[str, ...]
    totals_from: np.ndarray | None = None

    @recorded
    def at(self, value: float) -> Slice:
        """Every equilibrium and cycle at one value of the parameter, the unstable ones too.

        Args:
            value: within the span.

        Returns:
            A `Slice`, whose `.equilibria` and `.cycles` are as `pp.equilibria` and
            `pp.limit_cycle` give them. Its `.remarks` name any cycle that could not be closed,
            and repeat the diagram's own.

        Example:
            >>> import jaxpp as pp
            >>> diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (1, 4))
            >>> [len(diagram.at(K).cycles) for K in (2, 3)]
            [0, 1]
        """
        axis, number = Axis(self.parameter, *self.span), finite_numbers(value, "The value")
        if number.ndim or not axis.low <= number <= axis.high:
            raise InputError(
                f"The value of {axis.name} must be one number in the diagram's span, from "
                f"{axis.low:g} to {axis.high:g}."
            )
        if any(b.kind == "cycle" and b.y.any() and not b.orbits for b in self.branches):
            raise InputError(
                "This diagram was saved without its cycles. Run pp.continuation again."
            )
        plan = exact_plan({"backend": "xla" if self.backend == "xla" else "auto"})
        model = self.model.with_params({axis.name: axis.value(SAMPLES[0])})
        bound = BoundModel(model, over_spans(model, plan, (axis,), self.totals_from))
        setting = make_setting(bound, plan, (axis,), [b.y[len(b.y) // 2] for b in self.branches])
        drive = drive_of(bound, (axis,), plan)
        found = slice_at(
            setting, beat_of(bound, (axis,), drive), self.branches, self.bifurcations, float(number)
        )
        return replace(found, remarks=(*found.remarks, *self.remarks))

    def tables(self) -> dict[str, Columns]:
        names = self.model.species
        branches = [
            [
                ("branch", number), ("kind", b.kind), ("residents", ", ".join(b.residents)),
                (self.parameter, b.values), ("stable", b.stable), ("period", b.period),
                *by_variable(names, b.y), *by_variable(names, b.low, "lowest {}"),
                *by_variable(names, b.high, "highest {}"),
            ]
            for number, b in enumerate(self.branches)
        ]  # fmt: skip
        bifurcations = [
            [
                ("kind", b.kind), (self.parameter, b.value), ("residents", ", ".join(b.residents)),
                *by_variable(names, b.y), ("detail", b.detail),
            ]
            for b in self.bifurcations
        ]  # fmt: skip
        return {"branches": joined(branches), "bifurcations": joined(bifurcations)}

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
    """Follow every equilibrium and cycle along one parameter, and locate their bifurcations.

    With seasons or pulses there are only cycles, and their period may be the parameter.

    Args:
        model, parameter: a model, and the name of one of its numbers.
        span: the parameter's lowest and highest value.
        params: values in place of the model's own.
        totals_from: a state that fixes the conserved totals; by default the model's start.
        cycles: false for the equilibria alone.
        doublings: how many period doublings in a row are followed.
        start: a result of `limit_cycle`, whose branch is followed too.
        backend: "llvm" for jaxpp's compiler, "xla" for JAX's, or "auto" for the first that can.

    Returns:
        A `Continuation`, which `pp.plot` draws as the bifurcation diagram.

    Method:
        Pseudo-arclength continuation, with the test functions of Kuznetsov (2004). Equilibria are
        sought at several values, for every choice of absent species. Cycles come from Hopf points,
        from period doublings, and from the attractors at several values, and are followed by
        multiple shooting, or with delays by collocation.

    Example:
        >>> import jaxpp as pp
        >>> diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (0.3, 4))
        >>> [(b.kind, round(b.value, 4)) for b in diagram.bifurcations]
        [('transcritical', 0.6667), ('hopf', 2.3333)]
    """
    model = single_model(model, params)
    axis, plan = checked_axis(model, parameter, span), exact_plan({"backend": backend})
    varied = values_along(model, (axis,))
    model = pulsed_from_time_zero(admitted("continuation", model, varied), varied)
    require_few_variables(model, MAX_SPECIES, "continuation")
    own = model.constants.get(parameter)
    model = model.with_params({parameter: axis.value(SAMPLES[0])})
    bound = BoundModel(model, over_spans(model, plan, (axis,), totals_from))
    line = Line.of_equilibria(bound, plan, axis, drive_of(bound, (axis,), plan), SAMPLES)
    line.cycles.doublings = whole(doublings, "doublings", 0)
    if cycles:
        # A forced cycle right at an end is on a known branch, and would be taken for a new one.
        is_inside = own is not None and axis.low <= own <= axis.high
        is_inside &= not (line.drive and own in (axis.low, axis.high))
        line.add_cycles([*SAMPLES, axis.unit(own)] if is_inside else SAMPLES)  # type: ignore[arg-type]
    if start is not None:
        if (
            not isinstance(start, Cycle)
            or not axis.low <= start.model.constants.get(parameter, np.nan) <= axis.high
        ):
            raise InputError(
                f"start must be a result of limit_cycle, at a value of {parameter} within the span."
            )
        line.cycles.from_cycle(start, axis.unit(start.model.constants[parameter]))
    if cycles or start is not None:
        line.ended()
    remarks = [*line.remarks(), *line.limits()]
    if totals := level_text(bound):
        remarks.append(f"All of this holds for {totals}.")
    return Continuation(
        model.with_params({parameter: own}) if own is not None else model,
        parameter,
        (axis.low, axis.high),
        tuple(line.steady.branches),
        tuple(sorted(line.steady.bifurcations, key=lambda b: b.value)),
        tuple(dict.fromkeys(remarks)),
        None if totals_from is None else np.array(model.ordered(totals_from), float),
    )
