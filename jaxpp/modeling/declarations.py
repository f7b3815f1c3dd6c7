"""Checking what a model's author declares beside its equations."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling import labels
from jaxpp.modeling.language.formulas import Formula
from jaxpp.modeling.language.tokens import KEYWORDS, NAME
from jaxpp.modeling.tables import Table

MAX_SPECIES = 500
MAX_DEFINITIONS = 1000
TABLE_FORM = ("between", "repeat")


def species(given: Sequence[str]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError("species must be one or more names, such as ('prey', 'predator').")
    if len(names) > MAX_SPECIES:
        raise TooLargeError(f"The model has {len(names)} species; the limit is {MAX_SPECIES}.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The species {twice[0]!r} is named twice; give each its own name.")
    return tuple(map(str, names))


def variables(given: Any, names: Sequence[str], what: str) -> tuple[str, ...]:
    """Some of the model's variables, by name."""
    chosen = [given] if isinstance(given, str) else given
    if isinstance(chosen, Mapping) or not hasattr(chosen, "__iter__"):
        raise InputError(f"{what} must be a list of the model's variables: {', '.join(names)}.")
    for name in (chosen := list(chosen)):
        if name not in names:
            raise unknown("species", name, names)
    return tuple(dict.fromkeys(chosen))


def _named(given: Any, what: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(k, str) and k for k in given):
        raise InputError(f"{what} must be a dict by name.")
    return dict(given)


def groups(given: Any, names: Sequence[str], traits: Sequence[str]) -> dict[str, tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for name, listed in _named(given, "groups").items():
        members = variables(listed, names, f"The group {name!r}")
        if not members:
            raise InputError(f"The group {name!r} is empty. List its variables, or remove it.")
        if name in names and members != (name,):
            raise InputError(f"The group {name!r} has the name of a variable. Rename the group.")
        if trait := [member for member in members if member in traits]:
            raise InputError(f"The group {name!r} holds the trait {trait[0]}. Leave that out.")
        if twin := [other for other, its in found.items() if set(its) == set(members)]:
            raise InputError(f"The groups {twin[0]!r} and {name!r} are the same. Remove one.")
        found[name] = members
    return found


def conditions(given: Any) -> tuple[Formula, ...]:
    parts = [given] if isinstance(given, str) or callable(given) else [] if given is None else given
    if not isinstance(parts, list | tuple) or not all(
        isinstance(part, str) or callable(part) for part in parts
    ):
        raise InputError('domain must be a list of conditions, such as ["x + y < 1"].')
    return tuple(parts)


def definitions(given: Any, taken: Sequence[str], what: str = "definition") -> dict[str, Any]:
    found = _named(given, "definitions")
    if len(found) > MAX_DEFINITIONS:
        raise TooLargeError(f"There are {len(found)} definitions; the limit is {MAX_DEFINITIONS}.")
    for name in found:
        if name in taken:
            raise InputError(f"{name!r} names a {what} and something else. Rename one.")
        if not re.fullmatch(NAME, name) or name in ("t", *KEYWORDS):
            raise InputError(
                f"{name[:60]!r} cannot name a {what}. Use letters, digits and _, and not t."
            )
    return found


def with_tables(params: dict[str, Any], given: Any) -> dict[str, Any]:
    """The parameters, with the tables among them."""
    tables = _named(given, "tables")
    for name in tables.keys() & params.keys():
        raise InputError(f"{name!r} names a table and a parameter. Remove one.")
    return params | {name: table(entry, f"The table {name!r}") for name, entry in tables.items()}


def table(entry: Any, what: str) -> Any:
    if callable(entry):
        return entry
    if isinstance(entry, Mapping) and {"t", "values"} <= entry.keys():
        for key in entry.keys() - {"t", "values", *TABLE_FORM}:
            raise unknown(
                f"entry of {what[0].lower()}{what[1:]},", key, ["t", "values", *TABLE_FORM]
            )
        return Table(**entry, what=what)
    if isinstance(entry, tuple) and len(entry) == 2:
        return Table(entry[0], entry[1], what)
    if table := labels.as_table(entry, what, always=True):
        return table
    raise InputError(
        f"{what} must have t and values, as in {{t = [0, 10], values = [5, 12]}}. In a model file "
        "it may have file and column instead; in Python, pass pp.read_series(path, columns=NAME)."
    )


def right_hand_side(forms: Mapping[str, Any], names: Sequence[str]) -> tuple[str, Any]:
    """The one that is given, with its keyword: a function, or formulas in the order of `names`."""
    given = [(form, value) for form, value in forms.items() if value is not None]
    if len(given) != 1 or not (callable(given[0][1]) or isinstance(given[0][1], Mapping)):
        raise InputError(
            "Give exactly one of growth=, derivatives= and next=: a function (t, x, p), or a dict "
            "of expressions by variable."
        )
    [(form, value)] = given
    if callable(value):
        return form, value
    for name in value.keys() - set(names):
        raise unknown(f"variable under {form},", name, names)
    if missing := [name for name in names if name not in value]:
        raise InputError(f"{form} has no equation for {', '.join(missing)}; add one.")
    return form, {name: value[name] for name in names}
