"""Fold, Hopf and transcritical curves in the plane of two parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.analysis.continuation import steady
from jaxpp.analysis.continuation.arclength import Point, correct, follow_both_ways
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.records import Bifurcation, checked_axis, passes_through
from jaxpp.analysis.continuation.steady import Family, SteadyCurve
from jaxpp.analysis.continuation.steady_branches import (
    MAX_SPECIES,
    SAMPLES,
    SteadyBranches,
    make_setting,
    over_spans,
    sampled_equilibria,
    values_along,
)
from jaxpp.analysis.equilibria.faces import require_few_variables
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.options import exact_plan
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model, checked_model
from jaxpp.results.base import Result, counted, table
from jaxpp.results.provenance import recorded


class BifurcationCurve(Result):
    """`values` has shape `(points, 2)`, and `y`, the equilibrium, `(points, species)`.

    `visible` marks where the other eigenvalues are stable, so that the attractor changes there.
    """

    kind: str
    residents: tuple[str, ...]
    invader: str | None
    values: np.ndarray
    y: np.ndarray
    visible: np.ndarray
    ends: tuple[str, str]


class BifurcationCurves(Result):
    """The `curves` over two `parameters`. Draw them with `pp.plot(regimes, curves=...)`."""

    model: Model
    parameters: tuple[str, ...]
    spans: tuple[tuple[float, float], ...]
    curves: tuple[BifurcationCurve, ...]

    def summary(self) -> str:
        rows = [
            (c.kind, ", ".join(c.residents) or "none", c.invader or "", len(c.values))
            for c in self.curves
        ]
        title = (
            f"{self.model.name}: {counted(len(rows), 'bifurcation curve')} over "
            f"{' and '.join(self.parameters)}"
        )
        return "\n".join([title, *table(("kind", "residents", "invader", "points"), rows)])


class _CriticalCurve(SteadyCurve):
    """Equilibria on which one test function is zero."""

    tolerance = 1e-9
    most_steps = 600

    def __init__(self, setting: Family, present: np.ndarray, name: tuple[str, str | None]) -> None:
        super().__init__(setting, present)
        self.name = name

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        steps = np.diag(1e-7 / self.weights(z))
        local, jacobians = self.local(np.vstack([z, z + steps, z - steps]))
        rates = local.rates
        if not (np.isfinite(jacobians).all() and np.isfinite(rates).all()):
            return None
        details = [self.spectral(local.pick(row), one) for row, one in enumerate(jacobians)]
        values = np.column_stack([rates[:, self.present], [self.critical(d) for d in details]])
        forward, backward = np.split(values[1:], 2)
        return values[0], (forward - backward).T / (2 * np.diag(steps)), details[0]

    def critical(self, detail: steady.Spectral) -> float:
        """Plain products, which unlike the scale-free tests are smooth everywhere."""
        if self.name[0] == "transcritical":
            return self.spectral_tests(detail)[self.name]
        return float(np.prod(detail.roots.factors()[self.name[0]]).real)

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        return {}

    def ending(self, points: list[Point]) -> Ending | None:
        if self.name[0] == "hopf" and not points[-1].detail.roots.hopf_frequency():
            return Ending.NO_FREQUENCY
        return super().ending(points)


@recorded
def bifurcation_curves(
    model: Model, spans: Mapping[str, Any], *, totals_from: Any = None, backend: str | None = "auto"
) -> BifurcationCurves:
    """The curves of equilibria's bifurcations over two `spans`, each `name: (low, high)`.

    They are started from what continuation finds along three lines in each direction.
    `totals_from` is as for `continuation`.
    """
    if not isinstance(spans, Mapping) or len(spans) != 2:
        raise InputError(
            "spans must name two parameters, as in {'d1': (0.2, 0.5), 'd2': (0.1, 0.4)}."
        )
    axes = tuple(checked_axis(checked_model(model), name, span) for name, span in spans.items())
    base, plan = (
        model.with_params({axis.name: axis.value(SAMPLES[0]) for axis in axes}),
        exact_plan({"backend": backend}),
    )
    require_few_variables(base, MAX_SPECIES, "continuation")
    base = admitted("bifurcation_curves", base, values_along(base, axes))
    model = base.with_params({axis.name: model.params[axis.name] for axis in axes})
    dynamics = over_spans(base, plan, axes, totals_from)
    seeds: list[tuple[Bifurcation, np.ndarray, int]] = []
    for free, (axis, other) in enumerate((axes, axes[::-1])):
        for unit in SAMPLES[:3]:
            sliced = BoundModel(base.with_params({other.name: other.value(unit)}), dynamics)
            found = sampled_equilibria(sliced, plan, axis, SAMPLES[:3])
            setting = make_setting(
                sliced, plan, (axis,), [p.y for some in found.values() for p in some]
            )
            points = SteadyBranches(setting).explore(found).bifurcations
            seeds += [(b, np.roll([axis.unit(b.value), unit], free), -1 - free) for b in points]
    setting = make_setting(BoundModel(base, dynamics), plan, axes, [seed[0].y for seed in seeds])
    curves, traces = [], list[tuple[Any, np.ndarray]]()
    for seed, units, fixed in seeds:
        position = to_position(setting.dynamics, seed.y)
        present, kind = (
            np.isfinite(position),
            seed.kind if seed.invader or seed.kind == "hopf" else "fold",
        )
        curve, z = (
            _CriticalCurve(setting, present, (kind, seed.invader)),
            np.append(position[present], units),
        )
        point = correct(curve, Point(z, np.eye(1, len(z), len(z) + fixed)[0]), 0, fixed)
        key, order = (
            (seed.kind, seed.residents, seed.invader),
            np.roll(np.arange(len(z)), -1 - fixed),
        )
        if point is None or any(
            k == key and passes_through(t[:, order], curve.features(point)[order])
            for k, t in traces
        ):
            continue
        points_, _, ends = follow_both_ways(curve, point)
        traces.append((key, np.array([curve.features(p) for p in points_])))
        kept = [p for p in points_ if kind != "hopf" or p.detail.roots.hopf_frequency()]
        z = np.array([p.z for p in kept])
        roots = [p.detail.all_roots for p in kept]
        visible = np.array([r.abscissa < 1e-6 * r.fastest + 1e-9 for r in roots])
        values = np.column_stack([axis.value(z[:, i - 2]) for i, axis in enumerate(axes)])
        curves.append(
            BifurcationCurve(
                *key,
                values,
                to_state(setting.dynamics, curve.position(z)),
                visible,
                (ends[0].value, ends[1].value),
            )
        )
    return BifurcationCurves(
        model, tuple(spans), tuple((axis.low, axis.high) for axis in axes), tuple(curves)
    )
