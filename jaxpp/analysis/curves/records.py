"""What `bifurcation_curves` returns."""

import numpy as np

from jaxpp.analysis.attractors.basins import Attractor
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.modeling.model import Model
from jaxpp.results.base import Result, counted, numbers, table
from jaxpp.results.tables import Columns, Tables, by_variable, joined

OF_EQUILIBRIA = ("fold", "hopf", "transcritical", "pitchfork")
OF_CYCLES = ("cycle_fold", "period_doubling", "torus", "cycle_transcritical")
GLOBAL = ("homoclinic", "heteroclinic", "saddle_node_on_cycle")
KINDS = (*OF_EQUILIBRIA, *OF_CYCLES, *GLOBAL)


class BifurcationCurve(Result):
    """Where one bifurcation happens in a plane of parameters: one of `BifurcationCurves.curves`.

    Attributes:
        kind, residents, invader: as for a `Bifurcation`.
        values: shape `(points, 2)`.
        y: shape `(points, species)`: the equilibrium, a point of the cycle, or the saddle.
        visible: where the other directions are stable, so that an attractor changes there.
        ends: why it stops at its first and at its last point.
        criticality: at each point of a Hopf curve, "supercritical", "subcritical" or "degenerate".
        period: at each point, that of the cycle, or of the one that a Hopf point gives birth to.
        approximate: whether this is only a curve of cycles with one long `period`.

    Example:
        >>> import jaxpp as pp
        >>> spans = {"K": (0.3, 6), "m": (0.05, 0.4)}
        >>> found = pp.bifurcation_curves(pp.models.rosenzweig_macarthur, spans)
        >>> [hopf] = [curve for curve in found.curves if curve.kind == "hopf"]
        >>> set(hopf.criticality.tolist())
        {'supercritical'}
    """

    kind: str
    residents: tuple[str, ...]
    invader: str | None
    values: np.ndarray
    y: np.ndarray
    visible: np.ndarray
    ends: tuple[str, str]
    criticality: np.ndarray | None = None
    period: np.ndarray | None = None
    approximate: bool = False

    @property
    def detail(self) -> str:
        found = [] if self.criticality is None else np.unique(self.criticality).tolist()
        clear = [word for word in found if word != "degenerate"] or found
        parts = [" and ".join(clear), self.invader and f"{self.invader} invades"]
        return ", ".join(part for part in (*parts, "approximate" * self.approximate) if part)

    def summary(self) -> str:
        return (
            f"{self.kind} curve of {', '.join(self.residents) or 'no species'}: at "
            f"{numbers(self.values[0])} it {self.ends[0]}; at {numbers(self.values[-1])} it "
            f"{self.ends[1]}"
        )


class BifurcationPoint(Result):
    """A point of codimension two, where curves meet: one of `BifurcationCurves.points`.

    Attributes:
        kind: "cusp", "bogdanov_takens", "bautin", "zero_hopf" or "double_hopf"; or
            "fold_transcritical" or "hopf_transcritical", where `invader` has a rate of 0.
        values: of the two parameters, shape `(2,)`.
        y, residents: the equilibrium, and the variables that are present there.
        invader: the absent population that is concerned; else None.
        coefficients: by name, those of the normal form that `convention` states.
        convention: the normal form, in words.

    Example:
        >>> import jaxpp as pp
        >>> rates = lambda t, x, p: p["a"] + p["b"] * x - x**3
        >>> model = pp.Model(derivatives=rates, species=["v"], params=dict(a=0, b=1), signed="v")
        >>> [cusp] = pp.bifurcation_curves(model, {"a": (-1, 2), "b": (-1, 2)}).points
        >>> cusp.kind, round(cusp.coefficients["c"], 3)
        ('cusp', -1.0)
    """

    kind: str
    values: np.ndarray
    y: np.ndarray
    residents: tuple[str, ...]
    invader: str | None
    coefficients: dict[str, float]

    @property
    def convention(self) -> str:
        """The normal form that the coefficients belong to."""
        forms = {
            "cusp": "w' = c w^3",
            "bogdanov_takens": "v' = w, w' = a v^2 + b v w, with v oriented so that a > 0",
            "bautin": "r' = frequency (l1 r^3 + l2 r^5), for the state y + 2 Re(w q) and r = |w|",
        }
        if self.kind not in forms:
            return "Any frequencies are the imaginary parts of the critical eigenvalues."
        return (
            f"{forms[self.kind]}; as in Kuznetsov (2004), in the model's own variables and time, "
            "with an eigenvector q of length 1."
        )

    @property
    def detail(self) -> str:
        parts = [
            f"{name} = {value:.4g}" for name, value in self.coefficients.items() if name != "l1"
        ]
        return ", ".join([*[f"{self.invader} invades"] * bool(self.invader), *parts])

    def summary(self) -> str:
        return f"{self.kind} at {numbers(self.values, 8)}" + f": {self.detail}" * bool(self.detail)


class Region(Result):
    """A part of the parameters' plane that no curve crosses: one of `BifurcationCurves.regions`.

    Attributes:
        number: its label in the picture, from 1.
        values: of the two parameters, at the point that is deepest inside.
        outline: its outer edge, shape `(points, 2)`.
        attractors: at those values, as `pp.basins` describes them.
        equilibria, cycles: all that were found there, the unstable ones too. With seasons or events
            there are only the attracting cycles.
        remarks: on what could not be determined there.
        forcing_period: that of any seasons or pulses there. In words, a 2-cycle takes two of them.
        outcome: the attractors in words.

    Example:
        >>> import jaxpp as pp
        >>> spans = {"K": (0.3, 6), "m": (0.05, 0.4)}
        >>> found = pp.bifurcation_curves(pp.models.rosenzweig_macarthur, spans)
        >>> found.regions[0].outcome
        'equilibrium of prey'
    """

    number: int
    values: np.ndarray
    outline: np.ndarray
    attractors: tuple[Attractor, ...]
    equilibria: tuple[Equilibrium, ...]
    cycles: tuple[Cycle, ...]
    remarks: tuple[str, ...] = ()
    forcing_period: float | None = None

    @property
    def outcome(self) -> str:
        """The attractors in words."""
        words = []
        for one in self.attractors:
            turns = (
                f"{round(one.period / self.forcing_period)}-"
                if one.period and self.forcing_period
                else ""
            )
            words.append(f"{turns}{one.kind} of {', '.join(one.survivors) or 'no species'}")
        each = [
            f"{word} (×{n})" if (n := words.count(word)) > 1 else word for word in sorted(words)
        ]
        doubt = ["more is undetermined" if each else "undetermined"] * bool(self.remarks)
        return "; ".join([*dict.fromkeys(each), *doubt]) or "no attractor found"

    def summary(self) -> str:
        return f"region {self.number} at {numbers(self.values)}: {self.outcome}"


class BifurcationCurves(Tables, Result):
    """A bifurcation diagram in two parameters. Its tables are "curves", "points" and "regions".

    Attributes:
        model, totals_from: as given.
        parameters, spans: the two names, and the range of each.
        curves: each a `BifurcationCurve`.
        points: of codimension two, each a `BifurcationPoint`.
        regions: between the curves, each a `Region`; only for a model of one or two variables.
        remarks: on what could not be followed.

    Example:
        >>> import jaxpp as pp
        >>> spans = {"K": (0.3, 6), "m": (0.05, 0.4)}
        >>> found = pp.bifurcation_curves(pp.models.rosenzweig_macarthur, spans)
        >>> sorted(curve.kind for curve in found.curves)
        ['hopf', 'transcritical']
    """

    model: Model
    parameters: tuple[str, ...]
    spans: tuple[tuple[float, float], ...]
    curves: tuple[BifurcationCurve, ...]
    points: tuple[BifurcationPoint, ...] = ()
    regions: tuple[Region, ...] = ()
    remarks: tuple[str, ...] = ()
    totals_from: np.ndarray | None = None

    def tables(self) -> dict[str, Columns]:
        names, parameters = self.model.species, self.parameters
        curves = [
            [
                ("curve", number), ("kind", c.kind), ("residents", ", ".join(c.residents)),
                ("invader", c.invader or ""), *by_variable(parameters, c.values),
                *by_variable(names, c.y), ("visible", c.visible),
                ("criticality", "" if c.criticality is None else c.criticality),
                ("period", np.nan if c.period is None else c.period),
                ("approximate", c.approximate),
            ]
            for number, c in enumerate(self.curves)
        ]  # fmt: skip
        known = dict.fromkeys(name for point in self.points for name in point.coefficients)
        points = [
            [
                ("kind", p.kind), *by_variable(parameters, p.values), *by_variable(names, p.y),
                *((name, p.coefficients.get(name, np.nan)) for name in known),
            ]
            for p in self.points
        ]  # fmt: skip
        regions = [
            [("region", r.number), *by_variable(parameters, r.values), ("attractors", r.outcome)]
            for r in self.regions
        ]
        return {"curves": joined(curves), "points": joined(points), "regions": joined(regions)}

    def summary(self) -> str:
        curves = [
            (c.kind, ", ".join(c.residents) or "none", len(c.values), c.detail) for c in self.curves
        ]
        points = [(p.kind, *(f"{v:.8g}" for v in p.values), p.detail) for p in self.points]
        regions = [(r.number, *(f"{v:.6g}" for v in r.values), r.outcome) for r in self.regions]
        title = (
            f"{self.model.name}: {counted(len(curves), 'bifurcation curve')} over "
            f"{' and '.join(self.parameters)}"
        )
        tables = (
            (("kind", "residents", "points", ""), curves),
            (("point", *self.parameters, ""), points),
            (("region", *self.parameters, "attractors"), regions),
        )
        blocks = ["\n".join(table(header, rows, 60)) for header, rows in tables if rows]
        return "\n".join([title, *["\n\n".join(blocks)] * bool(blocks), *self.remarks])
