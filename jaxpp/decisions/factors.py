"""The uncertain parameters of a study of sensitivity, each with its distribution."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpp.decisions.runs.trials import checked_span, require_parameters
from jaxpp.engine.draws import Source
from jaxpp.errors import InputError, TooLargeError
from jaxpp.modeling import labels
from jaxpp.modeling.model import Model

MAX_FACTORS = 100
_TIED = 0.5  # a rank correlation


class Factor(NamedTuple):
    quantile: Callable[[np.ndarray], Any]
    text: str


class Factors(NamedTuple):
    by_name: dict[str, Factor]
    doubts: list[str]


def _factor(name: str, given: Any) -> Factor:
    quantile = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if quantile is None:
        low, high = checked_span(name, given)
        return Factor(lambda share: low + (high - low) * share, f"{low:g} to {high:g}")
    try:
        low, high = np.asarray(quantile(np.array([0.025, 0.975])), float).tolist()
        is_usable = np.isfinite([low, high]).all() and np.ndim(quantile(0.5)) == 0
    except (TypeError, ValueError):
        is_usable = False
    if not is_usable:
        raise InputError(
            f"The distribution of {name} gives no quantiles. Pass one of one number, with valid "
            "parameters, as in scipy.stats.lognorm(0.2, scale=5)."
        )
    kind = getattr(getattr(given, "dist", None), "name", type(given).__name__)
    return Factor(quantile, f"{kind}, 95% in {low:.3g} to {high:.3g}")


def _of_a_fit(model: Model, source: Source, params: Any, seed: int) -> Factors:
    """Each fitted parameter, as it is spread over the draws."""
    drawn, held = (
        source.drawn(None, np.random.default_rng(seed), False),
        labels.by_name(params) or {},
    )
    values = {
        name: own
        for name, own in drawn.values.items()
        if name in model.constants and name not in held and own.ndim == 1 and np.ptp(own)
    }
    if not values:
        raise InputError(
            "The fit leaves no parameter of one number uncertain. Give ranges instead."
        )
    factors = {
        name: Factor(
            partial(np.interp, xp=np.linspace(0, 1, len(own)), fp=np.sort(own)),
            "fitted, 95% in {:.3g} to {:.3g}".format(*np.quantile(own, [0.025, 0.975])),
        )
        for name, own in values.items()
    }
    links = np.triu(np.atleast_2d(np.corrcoef(np.argsort(np.argsort([*values.values()])))), 1)
    i, j = np.unravel_index(abs(links).argmax(), links.shape)
    doubt = (
        f"The indices take the parameters to be independent, but the fit ties {[*values][i]} to "
        f"{[*values][j]} (rank correlation {links[i, j]:.2f}). So they include values that "
        "the data rule out. For the quantity's own uncertainty, use pp.measure with draws=."
    )
    return Factors(factors, [doubt] * bool(abs(links[i, j]) > _TIED))


def checked_factors(model: Model, over: Any, params: Any, seed: int) -> Factors:
    if isinstance(over, Source):
        return _of_a_fit(model, over, params, seed)
    if not (isinstance(over, Mapping) and over):
        raise InputError(
            "over must give each uncertain parameter a range or a scipy.stats distribution, as in "
            "{'r': (0.5, 1.5)}."
        )
    if len(over) > MAX_FACTORS:
        raise TooLargeError(f"over has {len(over):,} parameters; the limit is {MAX_FACTORS}.")
    require_parameters(model, over, params)
    for name in over.keys() - model.constants.keys():
        raise InputError(
            f"{name} is computed, from the time or from other parameters, so it has no one value "
            "to vary. Vary a number in its formula, or multiply it by a factor in the model."
        )
    return Factors({name: _factor(name, given) for name, given in over.items()}, [])
