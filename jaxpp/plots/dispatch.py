"""`plot`: the picture that suits a result."""

import importlib
import inspect
from typing import Any

from jaxpp.errors import InputError, unknown
from jaxpp.modeling.tracing.checking import unchecked

# By result and kind: the module and function that draw it. The first kind is the default.
_PICTURES = {
    "Simulation": {
        "overview": "trajectories.overview",
        "time": "trajectories.time_series",
        "phase": "trajectories.phase_portrait",
        "cloud": "trajectories.end_cloud",
        "definitions": "trajectories.definitions",
        "density": "chances.densities",
    },
    "Risk": {
        "curves": "chances.risk_curves",
        "times": "chances.risk_times",
        "map": "chances.risk_map",
    },
    "StepBias": {"bias": "chances.bias"},
    "Summary": {"time": "trajectories.summary_bands"},
    "Equilibria": {"phase": "portraits.equilibria"},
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
    "BifurcationCurves": {"curves": "maps.curves"},
    "Basins": {"starts": "maps.basins"},
    "Series": {"time": "fits.observations"},
    "Fit": {"fit": "fits.fit"},
    "Prediction": {"bands": "fits.prediction"},
    "Posterior": {"priors": "inference.marginals", "pairs": "inference.pairs"},
    "ForecastCheck": {"forecasts": "inference.forecasts"},
    "Ranking": {"ranking": "fits.ranking"},
}


@unchecked
def plot(result: Any, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
    """Draw a result, into `ax` if it is given, and return the Matplotlib figure.

    A simulation has the kinds "overview", "time", "phase", "cloud", "density" and "definitions". It
    takes `log=`, and `species=`, which may name definitions too. docs/results.md lists the kinds
    and options of the other results.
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
    return draw(result, ax, **options)
