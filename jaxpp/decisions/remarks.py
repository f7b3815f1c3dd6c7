"""What the results of this folder say alike."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpp.errors import JaxppWarning, callers_level
from jaxpp.modeling.language.operations import COMPARISONS
from jaxpp.modeling.language.quantities import Constraint, Quantity
from jaxpp.modeling.language.trees import Application, Name, parts_of
from jaxpp.results.base import counted


def warn(texts: Iterable[str]) -> None:
    if said := " ".join(texts):
        warnings.warn(said, JaxppWarning, stacklevel=callers_level())


def window_text(settings: Mapping[str, Any]) -> str:
    start = settings["t0"] + settings["transient"]
    text = f"t = {start:.10g} to {start + settings['t']:.10g}"
    return text + f", {counted(settings['paths'], 'path')}" * (settings["paths"] > 1)


def with_error(value: Any, error: Any) -> str:
    """With as many digits as the error leaves."""
    if not np.isfinite(value):
        return "undetermined"
    if not error > 0:
        return f"{value:.7g}"
    digits = int(
        np.clip(np.floor(np.log10(abs(value) or error)) - np.floor(np.log10(error)) + 2, 1, 7)
    )
    return f"{float(f'{value:.{digits}g}'):.7g} ± {float(f'{error:.2g}'):.7g}"


def of_stops(share: float) -> list[str]:
    text = f"An event stopped {share:.2%} of the runs early. Their window ends at the stop."
    return [text] * bool(share)


def of_brief_visits(quantities: Sequence[Quantity]) -> list[str]:
    """For noisy paths, whose integrals know nothing of a dip between two steps."""
    visits = {
        Name(term.name)
        for one in quantities
        for term in one.terms
        if term.kind in ("mean", "integral") and {"<", ">"} & set(term.expression)
    }
    names = {
        side.name
        for one in quantities
        for condition in one.chances.values()
        for part in parts_of(condition)
        if isinstance(part, Application)
        and part.operation in COMPARISONS.values()
        and 0.0 in part.arguments
        for side in visits.intersection(part.arguments)
    }
    return [
        f"{name} misses a noisy path's visits between two steps, so it is 0 too often. For whether "
        "a level is ever passed, use lowest or highest, as in probability(lowest(x) < 2)."
        for name in sorted(names)
    ]


def of_bare_survival(constraints: Iterable[Constraint], densities: Collection[str]) -> list[str]:
    """For limits of 0 on a density or on a sum of them, which keep nobody alive."""
    return [
        f"{one.text} is met by any density, however small. To keep a population, give the least "
        f"that counts as one, as in {one.upper.text} > 1."
        for one in constraints
        if one.relation != "==" and one.lower.node == 0.0 and one.upper.term
        if set(one.upper.term.expression.strip("()").split()) <= {*densities, "+"}
    ]
