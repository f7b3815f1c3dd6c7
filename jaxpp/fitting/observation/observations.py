"""Series lined up with what a model predicts, and checked against the noise model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.engine.options import positive
from jaxpp.errors import InputError, TooLargeError
from jaxpp.fitting.data import known_errors, observables
from jaxpp.fitting.data.replicates import Replicates
from jaxpp.fitting.data.series import warn
from jaxpp.fitting.data.treatments import Design
from jaxpp.fitting.observation.interface import ObservationNoise

MAX_TIMES = 20_000


@dataclass(frozen=True)
class Observations:
    """`t` has shape (replicates, times), and begins at each one's start.

    `y` has one more axis, for the species and then the `expressions`. Gaps and padding are NaN.
    """

    t: np.ndarray
    y: np.ndarray
    absent: np.ndarray  # (replicates, species): recorded as 0 throughout, as in a monoculture
    expressions: tuple[str, ...] = ()
    errors: np.ndarray | None = None  # like y

    @cached_property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.y)

    @cached_property
    def values(self) -> np.ndarray:
        return self.y[self.seen]

    @cached_property
    def column(self) -> np.ndarray:
        """Of each of the `values`."""
        return np.nonzero(self.seen)[2]


def line_up(
    design: Design,
    replicates: Replicates,
    noise: ObservationNoise,
    y0: np.ndarray,
    given: Mapping[str, Any],
) -> Observations:
    """`given` holds observe, zeros, t0, errors and known, as `fit` takes them."""
    model, errors = design.models[0], given["errors"]
    expressions = observables.expressions_in(model, given["observe"])
    names, size = (*model.species, *expressions), len(model.species)
    spare = [*known_errors.columns_named(errors), *(given["known"] or {}).values()]
    is_species = {own: own.dynamics().is_species for own in dict.fromkeys(design.models)}
    tables, absent = [], []
    for number, (series, t0) in enumerate(
        zip(replicates.series, replicates.each(given["t0"], "t0"))
    ):
        t, pairs = (
            replicates.times(number),
            observables.paired(model, series, given["observe"], spare),
        )
        y, sizes = np.full((2, len(t), len(names)), np.nan)
        y[:, list(map(names.index, pairs))] = series.y[:, list(pairs.values())]
        never = (y == 0).any(0) & ~(abs(y) > 0).any(0)
        absent.append(never[:size] & is_species[design.models[number]] & ~(y0[number] > 0))
        for i in np.flatnonzero(absent[-1]):
            warn(f"{names[i]} is 0 throughout a series, so the fit takes it to be absent there.")
            y[:, i] = np.nan
        y = _usable(names, t, y, noise, given["zeros"])
        if errors is not None:
            own = known_errors.errors_of(errors, replicates, number, pairs, noise.in_logs)
            sizes[:, list(map(names.index, own))] = np.transpose(list(own.values()))
            for row, i in np.argwhere(np.isfinite(y) & ~((sizes > 0) & (sizes < np.inf))):
                raise InputError(
                    f"The error of {names[i]} is {sizes[row, i]:g} at t = {t[row]:g}. Give a "
                    "positive one, or mark the value missing."
                )
        if t0 is not None:
            t0 = float(replicates.calendar.times(t0, "t0"))
        elif np.isfinite(y0[number]).any():
            t0 = t[0]
        tables.append(_from_start(t0, t, np.stack([y, sizes], 1)))
    longest = max(len(t) for t, _ in tables)
    if longest > MAX_TIMES:
        raise TooLargeError(
            f"A series has {longest:,} times; the limit for a fit is {MAX_TIMES:,}. Thin it."
        )
    t, both = (
        np.empty((len(tables), longest)),
        np.full((len(tables), longest, 2, len(names)), np.nan),
    )
    for number, (times, rows) in enumerate(tables):
        t[number], t[number, : len(times)], both[number, : len(times)] = times[-1], times, rows
    known = None if errors is None else both[:, :, 1].copy()
    return Observations(t, both[:, :, 0].copy(), np.array(absent), expressions, known)


def _from_start(t0: float | None, t: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with an observation, after a blank one if the start comes before them."""
    used = np.isfinite(rows[:, 0]).any(1)
    t, rows = t[used], rows[used]
    if t0 is not None and len(t) and t0 > t[0]:
        raise InputError(
            f"t0 = {t0:g} is after the first observation, at t = {t[0]:g}. Leave out the earlier "
            "rows, or give an earlier start."
        )
    if t0 is not None and len(t) and t0 < t[0]:
        t, rows = np.append(t0, t), np.concatenate([np.nan * rows[:1], rows])
    if len(set(t)) < 2:
        raise InputError("A series needs observations at two or more times, or one after its t0.")
    return t, rows


def _usable(
    names: Sequence[str], t: np.ndarray, y: np.ndarray, noise: ObservationNoise, zeros: Any
) -> np.ndarray:
    def first(bad: np.ndarray) -> str:
        row, column = np.argwhere(bad)[0]
        return f"{names[column]} is {y[row, column]:g} at t = {t[row]:g} ({bad.sum()} such in all)"

    if zeros is not None:
        y = np.where(
            y == 0, np.nan if zeros == "drop" else positive(zeros, "zeros, unless it is 'drop',"), y
        )
    if not noise.is_signed and (y < 0).any():
        raise InputError(
            f"{first(y < 0)}, which {noise.name} noise cannot give. Use noise='normal', or "
            "mark it missing."
        )
    if noise.in_logs and (y == 0).any():
        raise InputError(
            f"{first(y == 0)}, and a zero has no logarithm. Choose noise='normal', 'poisson' or "
            "'negative_binomial' (--noise); or keep lognormal noise with zeros='drop', or "
            "zeros=VALUE such as half the detection limit (--zeros)."
        )
    if noise.counts and (y % 1 > 0).any():
        warn(
            f"{first(y % 1 > 0)}, but {noise.name} noise is for whole counts; its errors "
            "depend on the unit."
        )
    return y
