"""Ensembles of predator-prey models in JAX: who survives, on what attractor, for which parameters.

Names are imported when they are first used, so that the command line starts quickly.
"""

import importlib
import sys
import types
from typing import TYPE_CHECKING, Any

from jaxpp import _environment
from jaxpp._version import __version__

_environment.configure()

if TYPE_CHECKING:
    from jaxpp import models as models
    from jaxpp.analysis.basins import Basins as Basins
    from jaxpp.analysis.basins import basins as basins
    from jaxpp.analysis.continuation.curves import BifurcationCurves as BifurcationCurves
    from jaxpp.analysis.continuation.curves import bifurcation_curves as bifurcation_curves
    from jaxpp.analysis.continuation.diagram import Continuation as Continuation
    from jaxpp.analysis.continuation.diagram import continuation as continuation
    from jaxpp.analysis.cycles import Cycle as Cycle
    from jaxpp.analysis.equilibria import Equilibria as Equilibria
    from jaxpp.analysis.equilibria import Equilibrium as Equilibrium
    from jaxpp.analysis.equilibria import equilibria as equilibria
    from jaxpp.analysis.invasion import InvasionRates as InvasionRates
    from jaxpp.analysis.invasion import invasion_rates as invasion_rates
    from jaxpp.analysis.limit_cycle import limit_cycle as limit_cycle
    from jaxpp.analysis.lyapunov import Spectrum as Spectrum
    from jaxpp.analysis.lyapunov import lyapunov as lyapunov
    from jaxpp.analysis.orbit_diagram import OrbitDiagram as OrbitDiagram
    from jaxpp.analysis.orbit_diagram import orbit_diagram as orbit_diagram
    from jaxpp.analysis.persistence import Persistence as Persistence
    from jaxpp.analysis.persistence import persistence as persistence
    from jaxpp.analysis.regimes import Regimes as Regimes
    from jaxpp.analysis.regimes import regimes as regimes
    from jaxpp.criteria.catalogue import criteria as criteria
    from jaxpp.criteria.theorems import Criterion as Criterion
    from jaxpp.engine.fates import Fate as Fate
    from jaxpp.engine.options import Options as Options
    from jaxpp.engine.sampling import cloud as cloud
    from jaxpp.engine.sampling import grid as grid
    from jaxpp.engine.simulate import simulate as simulate
    from jaxpp.engine.simulation import Simulation as Simulation
    from jaxpp.engine.solve import Solution as Solution
    from jaxpp.engine.solve import solve as solve
    from jaxpp.engine.status import Status as Status
    from jaxpp.engine.summaries import Summary as Summary
    from jaxpp.engine.summaries import summarize as summarize
    from jaxpp.errors import JaxppError as JaxppError
    from jaxpp.errors import JaxppWarning as JaxppWarning
    from jaxpp.fitting.fit import fit as fit
    from jaxpp.fitting.fit import log_likelihood as log_likelihood
    from jaxpp.fitting.result import Fit as Fit
    from jaxpp.fitting.series import Series as Series
    from jaxpp.io.saving import load as load
    from jaxpp.io.saving import save as save
    from jaxpp.io.series_reader import read_series as read_series
    from jaxpp.modeling import responses as responses
    from jaxpp.modeling.files import load_model as load_model
    from jaxpp.modeling.model import Model as Model
    from jaxpp.modeling.model import Scenario as Scenario
    from jaxpp.modeling.writing import save_model as save_model
    from jaxpp.models import forms as forms
    from jaxpp.plots.dispatch import plot as plot

_MODULES = {"models": "models", "responses": "modeling.responses", "forms": "models.forms"}
_NAMES = {
    "errors": ("JaxppError", "JaxppWarning"),
    "modeling.model": ("Model", "Scenario"),
    "modeling.files": ("load_model",),
    "modeling.writing": ("save_model",),
    "engine.options": ("Options",),
    "engine.sampling": ("cloud", "grid"),
    "engine.simulate": ("simulate",),
    "engine.simulation": ("Simulation",),
    "engine.solve": ("Solution", "solve"),
    "engine.status": ("Status",),
    "engine.fates": ("Fate",),
    "engine.summaries": ("Summary", "summarize"),
    "analysis.equilibria": ("Equilibria", "Equilibrium", "equilibria"),
    "analysis.invasion": ("InvasionRates", "invasion_rates"),
    "analysis.lyapunov": ("Spectrum", "lyapunov"),
    "analysis.cycles": ("Cycle",),
    "analysis.limit_cycle": ("limit_cycle",),
    "analysis.persistence": ("Persistence", "persistence"),
    "analysis.orbit_diagram": ("OrbitDiagram", "orbit_diagram"),
    "analysis.regimes": ("Regimes", "regimes"),
    "analysis.basins": ("Basins", "basins"),
    "analysis.continuation.diagram": ("Continuation", "continuation"),
    "analysis.continuation.curves": ("BifurcationCurves", "bifurcation_curves"),
    "criteria.theorems": ("Criterion",),
    "criteria.catalogue": ("criteria",),
    "fitting.series": ("Series",),
    "fitting.fit": ("fit", "log_likelihood"),
    "fitting.result": ("Fit",),
    "io.series_reader": ("read_series",),
    "io.saving": ("load", "save"),
    "plots.dispatch": ("plot",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = ["__version__"]
__all__ += [*_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    with _environment.without_collecting():
        if name in _MODULES:
            return importlib.import_module(f"jaxpp.{_MODULES[name]}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxpp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


class _Package(types.ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder `criteria` must not hide the function of the same name.
        if not (name in _HOMES and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
