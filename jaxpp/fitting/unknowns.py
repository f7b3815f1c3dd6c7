"""The vector that the optimiser moves: free parameters, then each replicate's start.

A positive quantity enters as its logarithm, a date as its place in the data's span, and any other
in units of its first guess. Where the noise's sizes are unknowns too, they come last.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.observation.observations import Observations
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.model import Model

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
    entries: np.ndarray  # by series: the unknown of each parameter's entry, then of each start
    origin: np.ndarray  # the value at 0 of one that is no logarithm

    @cached_property
    def own_count(self) -> int:
        """How many parameters one series has."""
        return int((self.entries[0] < self.count).sum())

    @cached_property
    def ways(self) -> np.ndarray:
        """The columns of `entries` that can move in some series."""
        return np.flatnonzero(~self.fixed[self.entries].all(0))

    @cached_property
    def fixed(self) -> np.ndarray:
        return self.low == self.high

    def values(self, theta: np.ndarray) -> np.ndarray:
        plain = self.origin + theta * self.unit
        return np.where(self.is_log, np.exp(np.where(self.is_log, theta, 0)), plain)

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(np.maximum(values, 0)).clip(*_LOG_LIMITS)
            return np.where(self.is_log, logs, (values - self.origin) / self.unit)

    def holding(self, held: np.ndarray) -> "Unknowns":
        """With those of that mask fixed at their guesses."""
        low, high = (np.where(held, self.guess, bound) for bound in (self.low, self.high))
        return replace(self, low=low, high=high)

    def with_sizes(self, labels: Sequence[str], guess: np.ndarray, most: np.ndarray) -> "Unknowns":
        """With positive unknowns after the others."""
        count = len(labels)
        return replace(
            self,
            labels=(*self.labels, *labels),
            is_log=np.append(self.is_log, np.ones(count, bool)),
            unit=np.append(self.unit, np.ones(count)),
            origin=np.append(self.origin, np.zeros(count)),
            guess=np.append(self.guess, np.log(guess)),
            low=np.append(self.low, np.full(count, _LOG_LIMITS[0])),
            high=np.append(self.high, np.log(most).clip(*_LOG_LIMITS)),
        )

    def bounded_values(self, theta: np.ndarray) -> np.ndarray:
        """Values within the user's bounds; past our own limits on a logarithm, 0 or infinity."""
        theta = theta.clip(self.low, self.high)
        beyond = self.is_log & ((theta <= _LOG_LIMITS[0]) | (theta >= _LOG_LIMITS[1]))
        return self.values(np.where(beyond, np.copysign(np.inf, theta), theta))

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each value by its own entry."""
        return np.where(self.is_log, self.values(theta), self.unit)

    def by_name(self, model: Model, entries: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters in their own shapes, from one series' `entries` along the last axis."""
        parts, stop = {}, 0
        for name in self.free:
            shape = model.equations.shapes[name]
            start, stop = stop, stop + math.prod(shape)
            parts[name] = entries[..., start:stop].reshape(entries.shape[:-1] + shape)
        return parts


def free_names(
    model: Model, free: Any, held: Collection[str], always: Collection[str]
) -> tuple[str, ...]:
    names = [k for k in model.constants if k not in held] if free is None else free
    names = [*([names] if isinstance(names, str) else names), *always]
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
    dynamics: Sequence[Dynamics],
    data: Observations,
    y: np.ndarray,
    settings: Mapping[str, Any],
) -> Unknowns:
    """`dynamics` is by series, and `y` has what the data suggest of each species."""
    free, bounds, series = settings["free"], dict(settings["bounds"] or {}), len(y)
    for name in bounds.keys() - {*free, *model.species}:
        raise unknown("free parameter", name, [*free, *model.species])
    rows: list[Any] = []  # label, guess, low, high
    entries = []
    for name in free:
        value, tags = np.asarray(model.constants[name]), settings["separate"].get(name)
        limits, kinds = _limits(name, bounds, -np.inf if (value < 0).any() else 0), [None]
        kinds = list(dict.fromkeys(tags)) if tags else kinds
        for index in np.ndindex(value.shape):
            entries.append([len(rows) + kinds.index(tag) for tag in tags or [None] * series])
            label = f"{name}{list(index) or ''}"
            rows += [(f"{label}[{tag}]" if tags else label, value[index], *limits) for tag in kinds]
    count, typical = len(rows), np.median(abs(data.values)) or 1.0
    known = np.where(data.absent, 0, settings["y0"])
    for (number, i), exact in np.ndenumerate(known):
        name, own = model.species[i], dynamics[number]
        seen, signed = y[number, np.isfinite(y[number, :, i]), i], own.roles[i] is Role.SIGNED
        guess = seen[0] if seen.size else model.initial[i] if model.initial else typical
        if guess <= 0 and not signed:
            guess = seen[seen > 0].min(initial=typical) / 2
        if exact < 0 and own.is_non_negative[i]:
            raise InputError(f"y0 has {name} = {exact:g}, but a density cannot be negative.")
        label = f"{name}(t0)" + f"[{number}]" * (series > 1)
        limits = _limits(name, bounds, -np.inf if signed else 0)
        rows.append((label, guess, *limits) if np.isnan(exact) else (label, *[exact] * 3))
    starts = count + np.arange(known.size).reshape(known.shape)
    table = np.hstack([np.array(entries, int).reshape(-1, series).T, starts])
    labels, (guess, low, high) = (
        [row[0] for row in rows],
        np.array([row[1:] for row in rows], float).T,
    )
    scales = settings.get("scales", {})  # by label: an origin and a unit
    is_log = (low >= 0) & (high > low) & ~np.isin(labels, list(scales))
    guess = np.where(is_log & (guess <= 0), 0.01, guess).clip(low, high)
    origin, unit = np.transpose(
        [scales.get(label, (0.0, abs(value) or 1.0)) for label, value in zip(labels, guess)]
    )
    plain = Unknowns(free, tuple(labels), is_log, unit, guess, low, high, count, table, origin)
    guess, low, high = map(plain.transformed, (guess, low, high))
    return replace(plain, guess=guess, low=low, high=high)
