"""A model's default start, whose entries may be tied to its parameters."""

import inspect
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Parse
from jaxpp.modeling.language.formulas import Formula
from jaxpp.modeling.thresholds import depends_on_state


@dataclass(frozen=True)
class _Entry:
    """Of a function of `p`, or of `(t, x, p)`, that gives one start or all of them."""

    function: Any
    place: int | None = None

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        takes_all = len(inspect.signature(self.function).parameters) == 3
        result = self.function(t, x, p) if takes_all else self.function(p)
        return result if self.place is None else result[self.place]


def formulas_in(initial: Any, species: Sequence[str]) -> dict[str, Formula] | None:
    """A formula or a number for each species; None if `initial` is only numbers."""
    if callable(initial):
        return {name: _Entry(initial, place) for place, name in enumerate(species)}
    if isinstance(initial, list | tuple) and len(initial) == len(species):
        initial = dict(zip(species, initial))
    if not isinstance(initial, Mapping) or not any(map(is_tie, initial.values())):
        return None
    for name in initial.keys() - set(species):
        raise unknown("species", name, species)
    if missing := [name for name in species if name not in initial]:
        raise InputError(f"The initial state has no value for {', '.join(missing)}; add one.")
    return {name: _formula(name, initial[name]) for name in species}


def is_tie(entry: Any) -> bool:
    return isinstance(entry, str) or callable(entry)


def _formula(name: str, entry: Any) -> Any:
    if is_tie(entry):
        return _Entry(entry) if callable(entry) and not isinstance(entry, _Entry) else entry
    entry = entry.item() if isinstance(entry, np.ndarray) and not entry.ndim else entry
    if not isinstance(entry, numbers.Real) or not np.isfinite(float(entry)):
        raise InputError(f"The start of {name} must be one finite number, or an expression.")
    return float(entry)


def compiled(formulas: Mapping[str, Formula], equations: Equations, parse: Parse) -> Equations:
    program = equations.beside(parse(formulas, "initial"), len(formulas))
    if program.closes_over_tracers or depends_on_state(program):
        raise InputError(
            "A start may use parameters, but no variable and no traced value. Give two starts "
            'that belong together through a parameter, as in S = "N - I0" and I = "I0".'
        )
    return program
