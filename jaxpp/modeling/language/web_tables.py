"""The table [web] of a model file, which stands in place of the equations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.modeling import declarations, webs
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.modeling.webs import LINKS, WebEquations

_ENTRIES = {"bioenergetic": ("mass", "Z", "ax"), "lotka_volterra": ()}


def written(equations: WebEquations, species: Sequence[str], links: np.ndarray) -> dict[str, Any]:
    """Each species' prey, with the strength of each link unless all are 1."""
    diets: list[Any] = [
        {species[j]: float(row[j]) for j in np.flatnonzero(row).tolist()} for row in links
    ]
    if np.isin(links, (0, 1)).all():
        diets = list(map(list, diets))
    return {"dynamics": equations.name, "diets": dict(zip(species, diets))}


def _links(diets: Any) -> tuple[tuple[str, ...], np.ndarray]:
    if not (isinstance(diets, Mapping) and diets):
        raise InputError(
            '[web] needs file = "links.csv", or a table [web.diets] with a line for each species, '
            'as in hare = ["grass"] and grass = [].'
        )
    names = declarations.species(list(diets))
    places, links = {name: i for i, name in enumerate(names)}, np.zeros((len(names), len(names)))
    for row, (consumer, diet) in zip(links, diets.items()):
        if not isinstance(diet, list | dict) or not all(isinstance(prey, str) for prey in diet):
            raise InputError(f"[web.diets] {consumer} must be a list of names in double quotes.")
        for prey in diet:
            if prey not in places:
                raise unknown(f"prey of {consumer}, which needs a line of its own,", prey, names)
            strength = finite_numbers(diet[prey] if isinstance(diet, dict) else 1, prey)
            if strength.ndim or strength < 0:
                raise InputError(f"[web.diets] {consumer}: {prey} must be one number of 0 or more.")
            row[places[prey]] = strength
    return names, links


def _masses(given: Any, names: Sequence[str]) -> np.ndarray:
    if not isinstance(given, Mapping) or given.keys() != set(names):
        raise InputError("[web.mass] must have a body mass for each species, and for no other.")
    mass = finite_numbers([given[name] for name in names], "[web.mass]")
    if mass.ndim != 1 or (mass <= 0).any():
        raise InputError("[web.mass] must have one positive number for each species.")
    return mass


def read(
    table: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[WebEquations, tuple[str, ...], dict[str, Any]]:
    """The equations, the species and all the parameters. Those `given` go before the usual ones."""
    name = table.get("dynamics", "bioenergetic")
    if not isinstance(name, str) or name not in _ENTRIES:
        raise unknown("dynamics of a web,", name, _ENTRIES)
    for key in table.keys() - set(known := ["dynamics", "diets", "file", *_ENTRIES[name]]):
        raise unknown("entry of [web],", key, known)
    names, links = _links(table.get("diets"))
    usual: dict[str, Any] = {}
    if name == "lotka_volterra":
        usual = webs.lotka_volterra_parameters(links > 0)
    elif not given.keys() >= {"r", "x", "e", "w", "h", "c", "B0", "K", "y"}:
        options = {key: table[key] for key in ("Z", "ax") if key in table}
        if any(np.ndim(value) for value in options.values()):
            raise InputError("[web] Z and ax must be one number each.")
        mass = _masses(table["mass"], names) if "mass" in table else None
        usual = webs.bioenergetic_parameters(links > 0, names, mass, **options)
    for key in {"Z", "ax", LINKS} & given.keys():
        raise InputError(f"{key} stands under [parameters], where it does nothing. It is of [web].")
    webs.require_sensible(name, given)
    return WebEquations(name), names, {**usual, **given, LINKS: links}
