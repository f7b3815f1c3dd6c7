"""`plot`: the picture that suits a result."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from jaxpp.errors import InputError, unknown
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.plots import printing

# By result and kind: the module and function that draw it. The first kind is the default.
_PICTURES = {
    "Simulation": {
        "overview": "trajectories.overview",
        "time": "trajectories.time_series",
        "phase": "trajectories.phase_portrait",
        "paths": "trajectories.paths",
        "cloud": "trajectories.end_cloud",
        "cobweb": "cobwebs.cobweb",
        "definitions": "trajectories.definitions",
        "density": "chances.densities",
        "levels": "webs.by_level",
        "web": "webs.survivors",
    },
    "Web": {"web": "webs.web", "matrix": "webs.matrix"},
    "Removals": {"matrix": "communities.removals"},
    "Robustness": {"curve": "communities.robustness"},
    "Survey": {
        "overview": "communities.survey",
        "biomass": "communities.biomass",
        "web": "webs.survivors",
    },
    "Outcomes": {"roots": "communities.outcomes"},
    "Risk": {
        "curves": "chances.risk_curves",
        "times": "chances.risk_times",
        "map": "chances.risk_map",
    },
    "Measurement": {"values": "decisions.measurement"},
    "Difference": {"paths": "decisions.difference"},
    "Sensitivity": {
        kind: f"decisions.{kind}" for kind in ("sobol", "prcc", "elasticity", "scatter")
    },
    "Optimum": {"policy": "decisions.policy"},
    "Tradeoff": {"curve": "decisions.curve", "policies": "decisions.policies"},
    "StepBias": {"bias": "chances.bias"},
    "Summary": {"time": "trajectories.summary_bands"},
    "Equilibria": {"phase": "portraits.equilibria", "roots": "stability.roots"},
    "Cycle": {
        "overview": "stability.cycle_overview",
        "phase": "portraits.cycle_orbit",
        "time": "portraits.cycle_in_time",
        "multipliers": "stability.multipliers",
    },
    "Spectrum": {"exponents": "stability.exponents"},
    "InvasionRates": {"rates": "stability.rates"},
    "Persistence": {"graph": "invasion_graph.invasion_graph"},
    "OrbitDiagram": {"diagram": "diagrams.orbit_diagram"},
    "Continuation": {"branches": "diagrams.branches"},
    "Regimes": {"map": "maps.regime_map"},
    "BifurcationCurves": {"curves": "curves.diagram", "regions": "curves.regions"},
    "Portrait": {"portrait": "plane.portrait"},
    "Separatrices": {"separatrices": "plane.separatrices"},
    "Slice": {"phase": "portraits.at_a_value"},
    "Basins": {"starts": "maps.basins"},
    "Series": {"time": "fits.observations"},
    "Fit": {"fit": "fits.fit"},
    "Prediction": {"bands": "fits.prediction"},
    "Posterior": {"priors": "inference.marginals", "pairs": "inference.pairs"},
    "ForecastCheck": {"forecasts": "inference.forecasts"},
    "Ranking": {"ranking": "fits.ranking"},
}


@unchecked
def plot(
    result: Any,
    kind: str | None = None,
    *,
    ax: Any = None,
    width: float | str | None = None,
    labels: Mapping[str, str] | None = None,
    **options: Any,
) -> Any:
    """Draw a result.

    Args:
        result: of any call that computes with a model, or a series of counts.
        kind: of picture, where a result has several. A simulation has "overview", "time", "phase",
            "paths", "cloud", "cobweb", "density", "definitions", "levels" and "web". An unknown
            kind lists them.
        ax: Matplotlib axes to draw into.
        width: for print: "column", "page", or a number of inches. The type is then 8 points.
        labels: texts in place of the names of variables and parameters, with any formulas in $.
        **options: those of that picture, such as `species=`, `log=`, `window=` and `inset=`.

    Returns:
        The Matplotlib figure. Its `savefig` writes PDF and SVG with real text.

    Example:
        >>> import jaxpp as pp
        >>> diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (0.3, 4))
        >>> figure = pp.plot(diagram, width="column", labels={"K": r"capacity $K$"})
        >>> float(figure.get_figwidth())
        3.35
    """
    kinds = _PICTURES.get(type(result).__name__)
    if kinds is None:
        raise InputError(
            f"There is no picture of a {type(result).__name__}; only of {', '.join(_PICTURES)}."
        )
    if kind is not None and kind not in kinds:
        raise unknown("kind of picture", kind, kinds)
    module, name = kinds[kind or next(iter(kinds))].split(".")
    draw = getattr(importlib.import_module(f"jaxpp.plots.{module}"), name)
    known = list(inspect.signature(draw).parameters)[2:]
    for option in options.keys() - set(known):
        raise unknown("option of this picture", option, known)
    with printing.on_a_page(width, labels):
        return printing.finished(draw(result, ax, **options), width)
