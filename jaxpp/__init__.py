"""Ensembles of predator-prey models in JAX: who survives, on what attractor, for which parameters.

Names are imported when they are first used, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpp import _environment
from jaxpp._version import __version__

_environment.configure()

if TYPE_CHECKING:
    from jaxpp import models as models
    from jaxpp.engine.fates import Fate as Fate
    from jaxpp.engine.options import Options as Options
    from jaxpp.engine.sampling import cloud as cloud
    from jaxpp.engine.sampling import grid as grid
    from jaxpp.engine.simulate import simulate as simulate
    from jaxpp.engine.simulation import Simulation as Simulation
    from jaxpp.engine.solve import Solution as Solution
    from jaxpp.engine.solve import solve as solve
    from jaxpp.engine.status import Status as Status
    from jaxpp.errors import JaxppError as JaxppError
    from jaxpp.errors import JaxppWarning as JaxppWarning
    from jaxpp.io.saving import load as load
    from jaxpp.io.saving import save as save
    from jaxpp.modeling import responses as responses
    from jaxpp.modeling.files import load_model as load_model
    from jaxpp.modeling.model import Model as Model
    from jaxpp.modeling.model import Scenario as Scenario
    from jaxpp.modeling.writing import save_model as save_model
    from jaxpp.plots.dispatch import plot as plot

_MODULES = {"models": "models", "responses": "modeling.responses"}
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
    "io.saving": ("load", "save"),
    "plots.dispatch": ("plot",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = ["__version__"]
__all__ += [*_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxpp.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxpp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
