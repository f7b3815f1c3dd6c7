"""Each unknown's prior: the user's, or a wide default that moves with the units."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.result import Fit
from jaxpp.fitting.unknowns import Unknowns

_FACTOR = 10.0  # one standard deviation of a default, as a factor or as a multiple


class Prior(NamedTuple):
    log_density: Callable[[np.ndarray], np.ndarray]  # of the value, up to a constant
    support: tuple[float, float]
    text: str
    width: float | None = None  # of a default, on the unknown's own scale


def _lognormal(median: float) -> Prior:
    def log_density(x: np.ndarray) -> np.ndarray:
        return -0.5 * (np.log(x / median) / np.log(_FACTOR)) ** 2 - np.log(x)

    text = f"lognormal, median {median:.3g}, factor {_FACTOR:g} (default)"
    return Prior(log_density, (0.0, np.inf), text, np.log(_FACTOR))


def _normal(mean: float, deviation: float, unit: float) -> Prior:
    text = f"normal, mean {mean:.6g}, deviation {deviation:.3g} (default)"
    support = (-np.inf, np.inf)
    return Prior(lambda x: -0.5 * ((x - mean) / deviation) ** 2, support, text, deviation / unit)


def _default(fit: Fit, unknowns: Unknowns, entry: int, theta: float) -> Prior:
    """`theta` is the estimate, or for one at 0 or infinity the nearest value with an effect."""
    value = unknowns.values(np.full(len(unknowns.guess), theta))[entry]
    if unknowns.is_log[entry]:
        return _lognormal(value)
    label, unit = unknowns.labels[entry], unknowns.unit[entry]
    if unknowns.origin[entry] or label in fit.internals.settings.get("dates", ()):
        return _normal(value, 4 * unit, unit)
    error = fit.estimates[label]["error"]
    return _normal(value, _FACTOR * max(abs(value), error if error < np.inf else unit), unit)


def _given(label: str, prior: Any) -> Prior:
    try:
        low, high = map(float, prior.support())
        float(prior.logpdf(np.clip(0.5, low, high)))
    except (AttributeError, TypeError, ValueError):
        low = high = np.nan
    if not low < high or callable(prior):
        raise InputError(
            f"The prior of {label} must be one continuous distribution of scipy.stats with its "
            "parameters, such as stats.lognorm(0.5, scale=100) or stats.uniform(0, 2)."
        )
    text = repr(prior)[:60]
    if hasattr(prior, "dist"):
        given = [
            *(f"{a:.4g}" for a in prior.args),
            *(f"{k}={v:.4g}" for k, v in prior.kwds.items()),
        ]
        text = f"{prior.dist.name}({', '.join(given)})"
    return Prior(prior.logpdf, (low, high), text)


def priors_of(fit: Fit, unknowns: Unknowns, centre: np.ndarray, given: Any) -> dict[int, Prior]:
    """By entry, for the unknowns that move. A name stands for all its entries or columns."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(
            "priors must be a dict by name, such as {'K': stats.lognorm(0.5, scale=100)}."
        )
    moving = {unknowns.labels[i]: int(i) for i in np.flatnonzero(~unknowns.fixed)}
    chosen: dict[int, Prior] = {}
    for name in sorted(given, key=lambda name: name in moving):
        starts = (f"{name}[", f"{name}(") if name in ("sigma", "k") else (f"{name}[",)
        labels = [name] if name in moving else [k for k in moving if k.startswith(starts)]
        if not labels:
            raise unknown("fitted quantity in priors,", name, moving)
        chosen |= dict.fromkeys(map(moving.__getitem__, labels), _given(name, given[name]))
    return {i: chosen.get(i) or _default(fit, unknowns, i, centre[i]) for i in moving.values()}
