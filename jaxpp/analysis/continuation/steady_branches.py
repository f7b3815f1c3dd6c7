"""Every branch of equilibria over a span, and the bifurcations on them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct, follow_both_ways
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.records import (
    Axis,
    Bifurcation,
    Branch,
    passes_through,
    same_place,
)
from jaxpp.analysis.continuation.steady import Family, SteadyCurve, strong_resonance
from jaxpp.analysis.equilibria.faces import require_few_faces
from jaxpp.analysis.equilibria.levels import fixed_totals
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import from_logs, to_logs, to_position, to_state
from jaxpp.engine.options import Plan
from jaxpp.errors import InputError
from jaxpp.modeling.description import total_text
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model

MAX_SPECIES = 8
_ROUNDING = 1e-6
_AT_ZERO = 1e-7  # of the span
_MOST_EXITS = 2000
_FAR_ABOVE = 1e4  # times a density's highest known value; only beyond that is it called unbounded
# Where the search for starting points looks: off round numbers, which are often degenerate.
SAMPLES = (0.5137, 0.0013, 0.9987, 0.2591, 0.7483, 0.1277, 0.3821, 0.6311, 0.8713)


def values_along(model: Model, axes: tuple[Axis, ...]) -> dict[str, np.ndarray]:
    """Samples over their spans, of the parameters that are constants."""
    return {a.name: a.value(np.array(SAMPLES)) for a in axes if a.name in model.constants}


def over_spans(model: Model, plan: Plan, axes: tuple[Axis, ...], totals_from: Any) -> Dynamics:
    """The structure that holds for all values of the parameters, on one level set."""
    varied = values_along(model, axes)
    dynamics, weights = model.dynamics(varied), model.conserved(varied)
    require_few_faces(model, dynamics, MAX_SPECIES, "continuation")
    if len(here := model.conserved()) > len(weights):
        raise InputError(
            f"The weights of the conserved total {total_text(model.species, here[-1])} depend on "
            f"{' or '.join(varied)}, so no level set serves the whole span. Use the total to "
            "remove one variable from the model."
        )
    tied = sorted(model.start.reads & varied.keys()) if model.start else []
    if tied and len(weights) and totals_from is None:
        raise InputError(
            f"The model's start, which fixes its conserved totals, is tied to {tied[0]}. So no "
            "level set serves the whole span. Use the total to remove one variable, or give "
            "totals_from."
        )
    return fixed_totals(model, dynamics, plan, totals_from, weights)


def make_setting(
    bound: BoundModel, plan: Plan, axes: tuple[Axis, ...], states: list[np.ndarray]
) -> Family:
    """`states` show how large the variables that are not species get."""
    model, dynamics = bound.model, bound.dynamics
    known = [y for y in [*states, np.array(model.initial or ())] if np.any(y)]
    sizes = abs(np.array(known or [np.ones(dynamics.size)]))
    usual, highest = np.median(sizes, 0), sizes.max(0)
    # A signed variable often rests at 0, and the rounding of that is no size.
    signed = dynamics.takes_either_sign
    usual = np.where(signed & (usual < _ROUNDING * highest), highest, usual)
    usual = np.where(
        signed & (usual < _ROUNDING * highest.max()), highest[signed].max(initial=0), usual
    )
    usual = np.where(signed & (usual < _ROUNDING**2), 0, usual)
    return Family(
        model=model,
        dynamics=dynamics,
        plan=plan,
        axes=axes,
        size=np.where(dynamics.is_log | (usual == 0), 1, usual),
        huge=np.log(_FAR_ABOVE * np.where(highest > 0, highest, highest.max())),
    )


def sampled_equilibria(
    bound: BoundModel, plan: Plan, axis: Axis, units: Any = SAMPLES
) -> dict[float, list[Equilibrium]]:
    models = {unit: bound.model.with_params({axis.name: axis.value(unit)}) for unit in units}
    return {
        unit: list(equilibria_of(BoundModel(model, bound.dynamics), plan, starts=64))
        for unit, model in models.items()
    }


@dataclass
class Hopf:
    """What is needed to start the cycles of a Hopf point, or of a fixed point's doubling."""

    present: np.ndarray
    point: Point
    frequency: float
    vector: np.ndarray


@dataclass
class SteadyBranches:
    setting: Family
    branches: list[Branch] = field(default_factory=list)
    bifurcations: list[Bifurcation] = field(default_factory=list)
    hopfs: list[Hopf] = field(default_factory=list)
    flips: list[Hopf] = field(default_factory=list)  # of a map's fixed points
    traces: list[tuple[bytes, np.ndarray]] = field(default_factory=list)
    folds: list[tuple[Bifurcation, SteadyCurve, Point]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    exits: list[tuple[SteadyCurve, Point, str | None]] = field(default_factory=list)

    def explore(self, found: dict[float, list[Equilibrium]]) -> "SteadyBranches":
        """Follow every sampled equilibrium, then every branch that leaves a branch point."""
        for unit, points in found.items():
            for point in points:
                if point.isolated and point.kind != "singular":
                    self.start(to_position(self.setting.dynamics, point.y), unit)
        for _ in range(_MOST_EXITS):
            if self.exits:
                curve, at, invader = self.exits.pop()
                if invader:
                    self.enter(curve, at, invader)
                else:
                    self.switch(curve, at)
        return self

    def enter(self, curve: SteadyCurve, point: Point, invader: str) -> None:
        """Start the branch on which the invader is rare, in the proportions that it grows in."""
        dynamics, local = self.setting.dynamics, point.detail.local
        stay = ~curve.present & ~dynamics.mask(curve.entrants[invader].own)
        new = ~curve.present & ~dynamics.whole(stay)
        shares = np.ones(1)
        if local.block is not None:
            shares = abs(np.linalg.svd(local.block[np.ix_(new, new)])[2][-1]) + 1e-9
        logs = to_logs(dynamics, local.position)
        position = np.where(dynamics.is_log, logs, local.position)
        fixed = int((curve.present | new)[: np.flatnonzero(new)[shares.argmax()]].sum())
        largest = max(
            (trace[:, :-1].max() for _, trace in self.traces if trace.shape[1] > 1), default=0
        )
        for depth in (5, 9, 14):
            position[new] = min(largest, 0) - depth + np.log(shares)
            if self.start(from_logs(dynamics, position), point.z[-1], fixed):
                break

    def switch(self, curve: SteadyCurve, point: Point) -> None:
        """Start the branch that crosses here, by a step across the one that is known."""
        weights, across = curve.weights(point.z), curve.branching(point)[0]
        across = across - point.tangent * (across @ (weights**2 * point.tangent))
        if (length := np.linalg.norm(weights * across)) > 0:
            beside = correct(curve, Point(point.z, across / length), 5e-3)
            if beside and 0 <= beside.z[-1] <= 1:
                self.start(curve.position(beside.z), beside.z[-1])

    def start(self, position: np.ndarray, unit: float, fixed: int = -1) -> bool:
        """Follow the branch through a point unless it is known; false if there is none there."""
        present = np.isfinite(position)
        curve, z = SteadyCurve(self.setting, present), np.append(position[present], unit)
        point = correct(curve, Point(z, np.eye(1, len(z), fixed % len(z))[0]), 0, fixed)
        if point is None or not 0 <= point.z[-1] <= 1 or curve.refusal(point):
            return False
        near = [trace for face, trace in self.traces if face == present.tobytes()]
        if not any(
            passes_through(t, curve.features(point))
            or (fixed >= 0 and abs(t[[0, -1], -1] - unit).min() < 1e-5)
            for t in near
        ):
            self.record(curve, *follow_both_ways(curve, point))
        return True

    def record(
        self,
        curve: SteadyCurve,
        points: list[Point],
        events: list[Any],
        ends: tuple[Ending, Ending],
    ) -> None:
        setting, present = self.setting, curve.present
        self.traces.append((present.tobytes(), np.array([curve.features(p) for p in points])))
        turns = [point for name, point in events if name[0] == "turn"]
        for (kind, invader), point in events:
            turning = any(
                np.linalg.norm(curve.weights(point.z) * (point.z - turn.z)) < 1e-5 for turn in turns
            )
            if kind == "fold" and not turning:  # another branch crosses, away from any face
                if self._is_at_rate_zero(point):
                    continue
                kind = "pitchfork" if curve.branching(point)[1] else "transcritical"
            if kind != "turn":
                self.bifurcation(curve, point, kind, invader)
        folds = [point for name, point in events if name[0] == "fold"]
        self.mark_pitchforks(
            curve,
            np.median([p.detail.roots.fastest for p in points]),
            [turn for turn in turns if not any(abs(p.z - turn.z).max() < 1e-4 for p in folds)],
        )
        z = np.array([p.z for p in points])
        y = to_state(setting.dynamics, curve.position(z))
        stable = np.array([p.detail.all_roots.abscissa < 0 for p in points])
        values, no_period = setting.axes[0].value(z[:, -1]), np.full(len(z), np.nan)
        self.branches.append(
            Branch(
                "equilibrium",
                setting.model.species,
                setting.residents(present),
                values,
                y,
                y,
                y,
                stable,
                no_period,
                (ends[0].value, ends[1].value),
            )
        )

    def _is_at_rate_zero(self, point: Point) -> bool:
        """A span often ends at a rate of 0, where the equilibria form lines that cross a branch.

        Newton's method is singular there, and would put that crossing a little inside the span.
        """
        axis = self.setting.axes[0]
        is_near = abs(axis.value(point.z[-1])) < _AT_ZERO * (axis.high - axis.low)
        return bool(is_near and 0 in (axis.low, axis.high))

    def mark_pitchforks(self, curve: SteadyCurve, rate: Any, turns: list[Point]) -> None:
        """A branch that turns with no eigenvalue changing sign is a pitchfork's side branch."""
        for turn in turns:
            singular = abs(turn.detail.roots.values).min() < 1e-5 * rate
            if singular and not self._is_at_rate_zero(turn) and curve.branching(turn)[1]:
                self.bifurcation(curve, turn, "pitchfork", None)

    def bifurcation(self, curve: SteadyCurve, point: Point, kind: str, invader: str | None) -> None:
        setting, extra = self.setting, dict[str, Any]()
        axis, position = setting.axes[0], curve.position(point.z)
        kind, roots = kind.partition(" ")[0], point.detail.roots  # a Hopf test may have a rank
        if kind in ("hopf", "period_doubling", "torus"):
            critical = 1j * roots.hopf_frequency() if kind == "hopf" else roots.critical(kind)
            if not critical:
                return  # two real eigenvalues that add up to zero change nothing
            coefficient, clear, vector = curve.first_lyapunov_coefficient(point, critical)
            criticality = (
                "degenerate" if not clear else "supercritical" if coefficient < 0 else "subcritical"
            )
            extra = dict(
                period=2 * np.pi / critical.imag if kind == "hopf" else 1.0,
                criticality=criticality,
                lyapunov_coefficient=coefficient,
            )
            if kind == "torus" and (steps := strong_resonance(critical)):
                self.remarks.append(
                    f"The torus at {axis.name} = {axis.value(point.z[-1]):.6g} is a 1:{steps} "
                    f"resonance, so its criticality is undetermined. Cycles of {steps} steps meet "
                    "the fixed point there, and the unstable ones may be missing."
                )
            births = {"hopf": self.hopfs, "period_doubling": self.flips}.get(kind, [])
            births.append(Hopf(curve.present, point, np.imag(critical), vector))
        y = to_state(setting.dynamics, position)
        new = Bifurcation(
            kind,
            axis.name,
            float(axis.value(point.z[-1])),
            y,
            setting.residents(curve.present),
            len(self.branches),
            invader,
            **extra,
        )
        twins = [
            b
            for b in self.bifurcations
            if same_place(b, new, axis)
            and np.allclose(b.y, y, 1e-3, 1e-3 * setting.size.min())
            and np.isclose(b.period or 0, new.period or 0, 1e-4)
        ]
        if invader or (kind in ("transcritical", "pitchfork") and not twins):
            self.exits.append((curve, point, invader))
        if kind == "pitchfork":
            self.bifurcations = [b for b in self.bifurcations if b not in twins]
        if kind == "pitchfork" or not any(b.kind in (kind, "pitchfork") for b in twins):
            self.bifurcations.append(new)
            self.folds += [(new, curve, point)] * (kind == "fold")
