"""Checking the times that a call was given."""

from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.modeling.delays import require_lags
from jaxpp.modeling.maps import require_whole
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers


def checked_start(t0: Any) -> float:
    """The time at which integration starts."""
    start = finite_numbers(t0, "t0")
    if start.ndim:
        raise InputError(f"t0 must be one number, not an array of shape {start.shape}.")
    return float(start)


def checked_times(model: Model, t: Any, t0: float) -> np.ndarray:
    """Save times of any shape, leading away from t0. By default, 201 over the model's example."""
    if model.is_map:
        require_whole(t0, "t0 is")
        t = t0 + np.arange(model.example.t_end + 1) if t is None else t
    if t is None:
        return t0 + np.linspace(0, model.example.t_end, 201)
    times = np.array(finite_numbers(t, "The times t"))
    flat = times.ravel()
    if not flat.size:
        raise InputError("The times t are empty. Give at least one time.")
    sign = direction(flat, t0)
    if (back := np.flatnonzero(sign * np.diff(flat) < 0)).size:
        fix = "Sort them" + ", or pass an earlier t0" * (sign < 0)
        raise InputError(
            f"The times t must be in {'increasing' if sign > 0 else 'decreasing'} order, away from "
            f"t0 = {t0:g}, but {flat[back[0] + 1]:g} follows {flat[back[0]]:g}. {fix}."
        )
    if sign * flat[0] < sign * t0:
        raise InputError(
            f"The times t begin at {flat[0]:g}, before the start t0 = {t0:g}. Pass an earlier t0."
        )
    if model.is_map:
        require_whole(times, "a time is")
    if sign > 0:
        require_lags(model.delays, model.constants, {}, (t0, flat[-1]))
    return times


def direction(times: np.ndarray, t0: float) -> int:
    """-1 if the times run backward from t0, and 1 otherwise."""
    return -1 if np.max(times) <= t0 > np.min(times) else 1


def time_axes(t: np.ndarray) -> tuple[str, ...]:
    """The names of the dimensions of some save times."""
    return ("t",) if t.ndim == 1 else tuple(f"t_{axis}" for axis in range(t.ndim))


def even_times(model: Model, start: float, end: float, count: int) -> np.ndarray:
    """From `start` to `end`. A map has every whole time, or a stride that is odd.

    An even one would hide the commonest cycles, of 2, 4 and 8 steps.
    """
    if not model.is_map:
        return np.linspace(start, end, count)
    require_whole([start, end], "a time is")
    stride = int(abs(end - start) // max(count - 1, 1)) | 1
    return np.append(np.arange(start, end, stride if end >= start else -stride), end).astype(float)
