"""The kinds of observation noise, by the names that users give them."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.observation.lognormal import Lognormal
from jaxpp.fitting.observation.negative_binomial import NegativeBinomial
from jaxpp.fitting.observation.normal import Normal
from jaxpp.fitting.observation.poisson import Poisson

KINDS: dict[str, type[ObservationNoise]] = {
    "lognormal": Lognormal,
    "normal": Normal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
_OTHER_NAMES = {
    "log_normal": "lognormal",
    "gaussian": "normal",
    "negbin": "negative_binomial",
    "nbinom": "negative_binomial",
}


def named(name: Any, spread: Any = "shared", errors: Any = None) -> ObservationNoise:
    """From the arguments `noise`, `spread` and `errors` of `fit`."""
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    key = _OTHER_NAMES.get(key, key)
    if key not in KINDS:
        raise unknown("noise", name, KINDS)
    if not (spread is None or (isinstance(spread, str) and spread in ("shared", "separate"))):
        raise InputError(
            f"spread is 'shared' or 'separate', not {spread!r}. Give known sizes as errors=."
        )
    noise = KINDS[key]((spread or "shared") if errors is None else "known")
    if errors is not None and (noise.counts or spread == "separate"):
        instead = f"{key} noise" if noise.counts else "spread='separate'"
        raise InputError(f"errors= and {instead} both set the noise's size. Give one of them.")
    if noise.spread_name is None and spread == "separate":
        raise InputError(
            f"{key.capitalize()} noise has no spread. Use negative_binomial, or leave it out."
        )
    return noise


def of_columns(
    observed: Sequence[str], given: Mapping[str, Any], spread: Any, errors: Any
) -> dict[str, ObservationNoise]:
    """Columns that `given` leaves out are lognormal. With several kinds, each has its own size."""
    each = {column: named(given.get(column, "lognormal")).name for column in observed}
    if len(set(each.values())) == 1:
        return {column: named(name, spread, errors) for column, name in each.items()}
    named("lognormal", spread)
    if errors is not None:
        raise InputError("errors= needs one kind of noise for all columns. Leave out one of them.")
    return {column: KINDS[name]("separate") for column, name in each.items()}
