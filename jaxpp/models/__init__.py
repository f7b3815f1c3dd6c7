"""The built-in models. Each is made when it is first asked for."""

import importlib
from typing import Any

from jaxpp.errors import UnknownAttributeError, unknown
from jaxpp.modeling.model import Model
from jaxpp.models._generalized_lotka_volterra import generalized_lotka_volterra

generalised_lotka_volterra = generalized_lotka_volterra

NAMES = (
    "nonautonomous_two_prey",
    "hybrid_food_chain",
    "mixed_two_prey",
    "harvested_two_prey",
    "richards_two_prey",
    "lotka_volterra",
    "rosenzweig_macarthur",
    "hastings_powell",
    "hutchinson",
    "nicholson_blowflies",
    "wangersky_cunningham",
    "ricker",
    "nicholson_bailey",
    "flour_beetle",
)
__all__ = [*NAMES, "generalized_lotka_volterra"]


def get(name: str) -> Model:
    """A built-in model by name; for the generalised Lotka-Volterra, a three-species example.

    Args:
        name: one of `NAMES`, or "generalized_lotka_volterra".

    Returns:
        A `Model`.

    Example:
        >>> import jaxpp as pp
        >>> pp.models.get("hastings_powell").species
        ('x', 'y', 'z')
    """
    if name in ("generalized_lotka_volterra", "generalised_lotka_volterra"):
        return generalized_lotka_volterra(3)
    if name not in NAMES:
        raise unknown("model", name, __all__)
    return importlib.import_module(f"{__name__}._{name}").MODEL


def __getattr__(name: str) -> Any:
    if name not in NAMES:
        raise UnknownAttributeError(str(unknown("model", name, __all__)))
    return get(name)


def __dir__() -> list[str]:
    return list(__all__)
