"""What continuation returns, and the parameter's axis."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.results.base import Result


@dataclass(frozen=True)
class Axis:
    """A parameter's span, mapped to [0, 1]; logarithmically if it covers many decades."""

    name: str
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high > 100 * self.low

    def value(self, unit: Any) -> Any:
        return (
            self.low * (self.high / self.low) ** unit
            if self.logarithmic
            else self.low + (self.high - self.low) * unit
        )

    def unit(self, value: float) -> float:
        return float(
            np.log(value / self.low) / np.log(self.high / self.low)
            if self.logarithmic
            else (value - self.low) / (self.high - self.low)
        )

    def slope(self, unit: float) -> float:
        return (
            self.value(unit) * np.log(self.high / self.low)
            if self.logarithmic
            else self.high - self.low
        )


def checked_axis(model: Model, name: str, span: Any) -> Axis:
    if name not in model.params:
        raise unknown("parameter", name, model.params)
    if model.equations.shapes.get(name):
        raise InputError(
            f"{name} is an array, and continuation varies one number. Add a factor to the model."
        )
    ends = finite_numbers(span, "span")
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"The span of {name} must be two different numbers, (low, high).")
    return Axis(name, float(ends.min()), float(ends.max()))


class Bifurcation(Result):
    """A point where a branch changes its character: one of `Continuation.bifurcations`.

    Attributes:
        kind: "fold", "transcritical", "pitchfork" or "hopf" on equilibria; "cycle_fold",
            "cycle_branching", "period_doubling", "torus" or "cycle_transcritical" on cycles;
            "homoclinic", "heteroclinic" or "saddle_node_on_cycle" where a branch of cycles ends.
            A map's fixed point has "period_doubling" and "torus" too, with a `period` of 1.
        parameter, value: the parameter's name, and its value there.
        y: the equilibrium, a point of the cycle, or the saddle at which it ends.
        residents: the variables that are present there.
        branch: its index in `branches`.
        invader: the species or group whose rate changes sign; else None.
        period: of the cycle, or of the cycle that a Hopf point gives birth to.
        criticality: of a Hopf point, or of a fixed point's doubling or torus: "supercritical",
            "subcritical" or "degenerate", by the sign of `lyapunov_coefficient`.
        lyapunov_coefficient: the first one, for the logarithms of the densities, and for any other
            variable over its usual size. Only its sign is the same in the user's variables.
        approximate: whether `value` is only that of a cycle with the long `period`.

    Example:
        >>> import jaxpp as pp
        >>> diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (0.3, 4))
        >>> hopf = diagram.bifurcations[1]
        >>> round(hopf.value, 4), hopf.criticality
        (2.3333, 'supercritical')
    """

    kind: str
    parameter: str
    value: float
    y: np.ndarray
    residents: tuple[str, ...]
    branch: int
    invader: str | None = None
    period: float | None = None
    criticality: str | None = None
    lyapunov_coefficient: float | None = None
    approximate: bool = False

    @property
    def detail(self) -> str:
        parts = [
            self.criticality,
            self.invader and f"{self.invader} invades on one side",
            self.period
            and "approximated by a cycle of " * self.approximate + f"period {self.period:.6g}",
        ]
        return ", ".join(part for part in parts if isinstance(part, str))

    def summary(self) -> str:
        return (
            f"{self.kind} at {self.parameter} = {self.value:.8g} "
            f"({', '.join(self.residents) or 'empty state'})"
        )


class Branch(Result):
    """A curve of equilibria or of cycles: one of `Continuation.branches`.

    Attributes:
        kind: "equilibrium" or "cycle".
        species, residents: the names of all the variables, and of those that are present on it.
        values: of the parameter, shape `(points,)`.
        y: the state, or a cycle's time mean; shape `(points, species)`.
        low, high: a cycle's range, in the same shape.
        stable: whether it attracts, at each point.
        period: of a cycle at each point; else NaN.
        ends: why it stops at its first and at its last point.
        orbits: what `Continuation.at` starts from: for each cycle the nodes of its shooting, its
            log period and its place in the span.

    Example:
        >>> import jaxpp as pp
        >>> diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (0.3, 4))
        >>> [cycles] = [branch for branch in diagram.branches if branch.kind == "cycle"]
        >>> cycles.ends
        ('is born at a Hopf point', 'reached the end of the span')
    """

    kind: str
    species: tuple[str, ...]
    residents: tuple[str, ...]
    values: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stable: np.ndarray
    period: np.ndarray
    ends: tuple[str, str]
    orbits: tuple[np.ndarray, ...] = ()

    dims: ClassVar = {
        **dict.fromkeys(("values", "stable", "period"), ("point",)),
        **dict.fromkeys(("y", "low", "high"), ("point", "species")),
    }

    def summary(self) -> str:
        who = ", ".join(self.residents) or "no species"
        return (
            f"{self.kind} of {who}: at {self.values[0]:.6g} it {self.ends[0]}; at "
            f"{self.values[-1]:.6g} it {self.ends[1]}"
        )


def passes_through(features: np.ndarray, point: np.ndarray) -> bool:
    """Whether a polyline, whose last column is a parameter, runs through `point`."""
    a, b = features[:-1], features[1:]
    crossing = (a[:, -1] - point[-1]) * (b[:, -1] - point[-1]) <= 0
    a, b = a[crossing], b[crossing]
    share = (point[-1] - a[:, -1:]) / np.where(a[:, -1:] == b[:, -1:], 1, b[:, -1:] - a[:, -1:])
    return bool(
        (
            abs(a + share * (b - a) - point).max(1)
            <= 0.3 * abs(b - a)[:, :-1].max(1, initial=0) + 2e-3
        ).any()
    )


def comes_by(features: np.ndarray, point: np.ndarray, slack: float = 2e-3) -> bool:
    """Whether a polyline in any direction passes `point`, as nearly as its chords can tell."""
    a, chord = features[:-1], np.diff(features, axis=0)
    share = (((point - a) * chord).sum(1) / ((chord**2).sum(1) + 1e-300)).clip(0, 1)
    miss = abs(a + share[:, None] * chord - point).max(1)
    return bool((miss <= 0.4 * share * (1 - share) * abs(chord).max(1) + slack).any())


def same_place(a: Bifurcation, b: Bifurcation, axis: Axis) -> bool:
    return (a.residents, a.invader) == (b.residents, b.invader) and abs(
        axis.unit(a.value) - axis.unit(b.value)
    ) < 2e-6
