"""A range that suits each parameter."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.errors import InputError, JaxppError, unknown
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.modeling.webs import require_sensible, web_equations

MOST_SLIDERS = 40
_REACH = 2.5  # times a parameter's own value
_LEAST = (0.05, 0.2, 0.5)  # of it, where 0 means nothing


class Slider(NamedTuple):
    name: str
    value: float
    low: float
    high: float
    is_whole: bool


def rounded_up(size: float) -> float:
    """To 1, 1.5, 2, 3, 4, 5, 6 or 8 times a power of ten."""
    power = math.floor(math.log10(size))
    steps = (float(f"{first}e{power}") for first in (1, 1.5, 2, 3, 4, 5, 6, 8, 10))
    return next(step for step in steps if step >= size * (1 - 1e-12))


def _is_allowed(model: Model, name: str, value: float) -> bool:
    try:
        changed = model.with_params({name: value})
        if web := web_equations(model):
            require_sensible(web.name, {name: value})
    except JaxppError:
        return False
    start, t0 = jnp.array(changed.initial or np.ones(len(model.species))), model.initial_time or 0.0
    if ((start < 0) & (jnp.array(model.initial or start) >= 0)).any():
        return False
    # A division by 0 may hide in a value, as in exp(-N/K), and then shows in the slope.
    found = jax.jvp(lambda x: changed.derivatives(t0, x), (start,), (start,))
    return bool(np.isfinite(found[0]).all() and (value or np.isfinite(found[1])[start != 0].all()))


def _is_a_share(model: Model, name: str, ends: np.ndarray) -> bool:
    """Above 1 it changes what the variables are, or has an event take more than there is."""
    start, t0 = jnp.array(model.initial or np.ones(len(model.species))), model.initial_time or 0.0
    after = (jump.applied(t0, start, model.constants | {name: ends[1]}) for jump in model.jumps)
    takes_too_much = any(((state < 0) & (start > 0)).any() for state in after)
    return takes_too_much or model.dynamics({name: ends}) != model.dynamics()


def _usual(model: Model, name: str, value: float) -> Slider:
    is_whole = value % 1 == 0 and model.is_map and not _is_allowed(model, name, value + 0.5)
    if value == 0:
        return Slider(name, value, 0, 10 if is_whole else 1, is_whole)
    far, near = rounded_up(_REACH * abs(value)), 0.0
    if not _is_allowed(model, name, 0):
        tried = [1] if is_whole else [rounded_up(share * abs(value)) for share in _LEAST]
        near = next(
            (v for v in tried if _is_allowed(model, name, math.copysign(v, value))), abs(value)
        )
    if 0 < value <= 1 < far and _is_a_share(model, name, np.array([value, far])):
        far = 1
    low, high = (near, far) if value > 0 else (-far, 0.0 - near)
    return Slider(name, value, low, math.ceil(high) if is_whole else high, is_whole)


def checked_range(name: str, given: Any) -> tuple[float, float]:
    ends = finite_numbers(given, f"The range of {name}")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of {name} must be two numbers, the lower one first.")
    return float(ends[0]), float(ends[1])


def sliders_for(model: Model, ranges: Any) -> list[Slider]:
    """Those with a range that was given come first. Such a range is widened to hold the value."""
    if not isinstance(ranges := {} if ranges is None else ranges, Mapping):
        raise InputError("ranges must be a dict by parameter, as in {'K': (1, 5)}.")
    values = {k: float(v) for k, v in model.constants.items() if not np.ndim(v)}
    for name in ranges.keys() - values.keys():
        raise unknown("parameter that is one number,", name, values)
    found = []
    for name in list(dict.fromkeys([*ranges, *values]))[:MOST_SLIDERS]:
        slider = _usual(model, name, values[name])
        if name in ranges:
            low, high = checked_range(name, ranges[name])
            slider = slider._replace(low=min(low, slider.value), high=max(high, slider.value))
        found.append(slider)
    return found
