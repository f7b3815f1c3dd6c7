"""The vector that the optimiser moves: free parameters, then each replicate's start.

A positive quantity enters as its logarithm, and any other in units of its first guess.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.observations import Observations
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers

_LOG_LIMITS = (-230.0, 70.0)


@dataclass(frozen=True)
class Unknowns:
    """Each array has one entry per unknown. `guess`, `low` and `high` are transformed."""

    free: tuple[str, ...]
    labels: tuple[str, ...]
    is_log: np.ndarray
    unit: np.ndarray
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    count: int  # how many are parameters

    @property
    def fixed(self) -> np.ndarray:
        return self.low == self.high

    def values(self, theta: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.exp(np.where(self.is_log, theta, 0)), theta * self.unit)

    def bounded_values(self, theta: np.ndarray) -> np.ndarray:
        """Values within the user's bounds; past our own limits on a logarithm, 0 or infinity."""
        theta = theta.clip(self.low, self.high)
        beyond = self.is_log & ((theta <= _LOG_LIMITS[0]) | (theta >= _LOG_LIMITS[1]))
        return self.values(np.where(beyond, np.copysign(np.inf, theta), theta))

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each value by its own entry."""
        return np.where(self.is_log, self.values(theta), self.unit)

    def by_name(self, model: Model, entries: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters' part of `entries`, of shape (..., unknowns), in each one's own shape."""
        parts, stop = {}, 0
        for name in self.free:
            shape = model.equations.shapes[name]
            start, stop = stop, stop + math.prod(shape)
            parts[name] = entries[..., start:stop].reshape(entries.shape[:-1] + shape)
        return parts


def free_names(model: Model, free: Any, held: Sequence[str]) -> tuple[str, ...]:
    names = (
        [k for k in model.constants if k not in held]
        if free is None
        else [free]
        if isinstance(free, str)
        else list(free)
    )
    for name in names:
        if name not in model.params:
            raise unknown("parameter", name, model.params)
        if name not in model.constants or name in held:
            raise InputError(
                f"{name} is set by an expression, a function or a treatment, so it cannot be "
                "free. Free the numbers that it uses."
            )
    return tuple(dict.fromkeys(names))


def _limits(name: str, bounds: Mapping[str, Any], usual: float) -> tuple[float, float]:
    if name not in bounds:
        return usual, np.inf
    try:
        low, high = (
            float(end if given is None else given)
            for given, end in zip(bounds[name], (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            f"The bounds of {name} must be (low, high) with low below high; None means no limit."
        )
    return low, high


def make_unknowns(
    model: Model,
    dynamics: Dynamics,
    data: Observations,
    free: tuple[str, ...],
    bounds: Any,
    y0: Any,
) -> Unknowns:
    """`y0` holds starts that are known: all of them, or some by species."""
    bounds = dict(bounds or {})
    for name in bounds.keys() - {*free, *model.species}:
        raise unknown("free parameter", name, [*free, *model.species])
    known = (
        y0
        if isinstance(y0, Mapping) or y0 is None
        else dict(zip(model.species, model.with_initial(y0).initial or ()))
    )
    known = {
        model.index(name): float(finite_numbers(value, name))
        for name, value in (known or {}).items()
    }
    rows: list[Any] = []  # label, guess, low, high
    for name in free:
        value = np.asarray(model.constants[name])
        limits = _limits(name, bounds, -np.inf if (value < 0).any() else 0)
        rows += [
            (f"{name}{list(index) or ''}", value[index], *limits)
            for index in np.ndindex(value.shape)
        ]
    count, typical = len(rows), np.median(abs(data.values)) or 1.0
    for number, (y, absent) in enumerate(zip(data.y, data.absent)):
        for i, name in enumerate(model.species):
            seen, signed = y[np.isfinite(y[:, i]), i], dynamics.roles[i] is Role.SIGNED
            guess = seen[0] if seen.size else model.initial[i] if model.initial else typical
            if guess <= 0 and not signed:
                guess = seen[seen > 0].min(initial=typical) / 2
            label, exact = (
                f"{name}(t0)" + f"[{number}]" * (len(data.y) > 1),
                0.0 if absent[i] else known.get(i),
            )
            if exact is not None and exact < 0 and dynamics.is_non_negative[i]:
                raise InputError(f"y0 has {name} = {exact:g}, but a density cannot be negative.")
            rows.append(
                (label, guess, *_limits(name, bounds, -np.inf if signed else 0))
                if exact is None
                else (label, *[exact] * 3)
            )
    labels, (guess, low, high) = (
        [row[0] for row in rows],
        np.array([row[1:] for row in rows], float).T,
    )
    is_log = (low >= 0) & (high > low)
    guess = np.where(is_log & (guess <= 0), 0.01, guess).clip(low, high)
    unit = np.where(guess == 0, 1, abs(guess))
    with np.errstate(divide="ignore", invalid="ignore"):
        guess, low, high = (
            np.where(is_log, np.log(a).clip(*_LOG_LIMITS), a / unit) for a in (guess, low, high)
        )
    return Unknowns(free, tuple(labels), is_log, unit, guess, low, high, count)
