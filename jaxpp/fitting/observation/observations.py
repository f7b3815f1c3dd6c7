"""Series lined up with what a model predicts, and checked against the noise model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.engine.options import positive
from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.fitting.data import known_errors, observables
from jaxpp.fitting.data.replicates import Replicates
from jaxpp.fitting.data.series import Series, warn
from jaxpp.fitting.data.treatments import Design
from jaxpp.fitting.observation import kinds
from jaxpp.fitting.observation.interface import ObservationNoise

MAX_TIMES = 20_000
_LEAD = 2.0**-42  # of the clock; times within 2^-46 of it are one moment to the solver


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
    limits: np.ndarray | None = None  # of detection, by column; NaN for none

    @cached_property
    def censored(self) -> np.ndarray:
        """Like y: known only to be under the limit."""
        return self.y < (np.nan if self.limits is None else self.limits)

    @cached_property
    def weights(self) -> np.ndarray:
        """The known error of each of the `values`, or else 1."""
        return np.ones(len(self.values)) if self.errors is None else self.errors[self.seen]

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


def _by_column(given: Any, what: str, names: Sequence[str], series: Series, pairs: Any) -> Any:
    """A dict by observed quantity or by the data's column, as one by the first; or one for all."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    aliases = {series.names[i]: name for name, i in pairs.items()} | {k: k for k in pairs}
    for key in given.keys() - aliases.keys():
        raise unknown(f"observed quantity in {what},", key, pairs)
    return {aliases[key]: value for key, value in given.items()}


def _limits_in(given: Mapping[str, Any], names: Sequence[str]) -> np.ndarray | None:
    limits = {k: positive(v, "detection_limit") for k, v in given.items() if v is not None}
    return np.array([limits.get(name, np.nan) for name in names]) if limits else None


def line_up(
    design: Design, replicates: Replicates, y0: np.ndarray, given: Mapping[str, Any]
) -> tuple[Observations, dict[str, ObservationNoise]]:
    """The data, and the kind of noise of each observed quantity. `given` is as `fit` takes it."""
    model, errors = design.models[0], given["errors"]
    expressions = observables.expressions_in(model, given["observe"])
    names, size = (*model.species, *expressions), len(model.species)
    spare = [*known_errors.columns_named(errors), *(given["known"] or {}).values()]
    is_species = {own: own.dynamics().is_species for own in dict.fromkeys(design.models)}
    paired = [observables.paired(model, one, given["observe"], spare) for one in replicates.series]
    widest = max(zip(replicates.series, paired), key=lambda both: len(both[1]))
    named = _by_column(given["noise"], "noise", names, *widest)
    observed = [name for name in names if any(name in pairs for pairs in paired)]
    noises = kinds.of_columns(observed, named, given.get("spread"), errors)
    limits = _limits_in(
        _by_column(given.get("detection_limit"), "detection_limit", observed, *widest), names
    )
    early = _before_events(given.get("before_events"), names, *widest)
    lead = _lead([replicates.times(number) for number in range(len(replicates))])
    tables, absent = [], []
    for number, (series, pairs, t0) in enumerate(
        zip(replicates.series, paired, replicates.each(given["t0"], "t0"))
    ):
        t = replicates.times(number)
        y, sizes = np.full((2, len(t), len(names)), np.nan)
        y[:, list(map(names.index, pairs))] = series.y[:, list(pairs.values())]
        limit = np.full(len(names), np.nan) if limits is None else limits
        never = (y == 0).any(0) & ~(abs(y) > 0).any(0) & np.isnan(limit)
        absent.append(never[:size] & is_species[design.models[number]] & ~(y0[number] > 0))
        counted = t[np.isfinite(y).any(1)]
        for i in np.flatnonzero(absent[-1]):
            warn(f"{names[i]} is 0 throughout a series, so the fit takes it to be absent there.")
            y[:, i] = np.nan
        y = _usable(names, t, y, noises, limit, given["zeros"])
        if errors is not None:
            in_logs = noises[observed[0]].in_logs
            own = known_errors.errors_of(errors, replicates, number, pairs, in_logs)
            sizes[:, list(map(names.index, own))] = np.transpose(list(own.values()))
            for row, i in np.argwhere(np.isfinite(y) & ~((sizes > 0) & (sizes < np.inf))):
                raise InputError(
                    f"The error of {names[i]} is {sizes[row, i]:g} at t = {t[row]:g}. Give a "
                    "positive one, or mark the value missing."
                )
        if t0 is not None:
            t0 = float(replicates.calendar.times(t0, "t0"))
        elif np.isfinite(y0[number]).any() or given.get("at_equilibrium"):
            t0 = t[0]
        rows = np.stack([y, sizes], 1)
        if absent[-1].any() and np.isnan(y).all():  # an empty site says nothing of the parameters
            tables.append((counted, np.nan * rows[: len(counted)]))
            continue
        if early.any():
            t0 = t[0] - lead if t0 == t[0] else t0
            both = np.concatenate([np.where(early, rows, np.nan), np.where(early, np.nan, rows)])
            order = np.argsort(t := np.append(t - lead, t), kind="stable")
            t, rows = t[order], both[order]
        tables.append(_from_start(t0, t, rows))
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
    data = Observations(t, both[:, :, 0].copy(), np.array(absent), expressions, known, limits)
    if not (data.seen & ~data.censored).any():
        raise InputError(
            "Every count is 0 or under the limit of detection: there is nothing to fit."
        )
    return data, noises


def _before_events(given: Any, names: Sequence[str], series: Series, pairs: Any) -> np.ndarray:
    """A mask of the columns that were counted just before any event at their times."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.full(len(names), bool(given))
    listed = [given] if isinstance(given, str) or not np.iterable(given) else given
    return np.isin(
        names, list(_by_column(dict.fromkeys(listed), "before_events", names, series, pairs))
    )


def _lead(times: Sequence[np.ndarray]) -> float:
    """By how much such a count is early: enough for the clock to tell, and too little to matter."""
    return _LEAD * float(abs(np.concatenate(times)).max())


def censuses(t: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """The distinct times in `t`. Counts just before an event go with those at its own time."""
    t = np.unique(t)
    return t[np.diff(t, append=np.inf) > 2 * _lead([clock.ravel()])]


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
    names: Sequence[str],
    t: np.ndarray,
    y: np.ndarray,
    noises: Mapping[str, ObservationNoise],
    limits: np.ndarray,
    zeros: Any,
) -> np.ndarray:
    def first(bad: np.ndarray) -> str:
        row, column = np.argwhere(bad)[0]
        return f"{names[column]} is {y[row, column]:g} at t = {t[row]:g} ({bad.sum()} such in all)"

    is_mixed = len({noise.name for noise in noises.values()}) > 1
    for noise in {noise.name: noise for noise in noises.values()}.values():
        own = np.isin(names, [k for k, other in noises.items() if other.name == noise.name])
        own = own & ~(y < limits)
        if zeros is not None and (noise.in_logs or not is_mixed):
            stand_in = np.nan if zeros == "drop" else positive(zeros, "zeros, unless it is 'drop',")
            y = np.where(own & (y == 0), stand_in, y)
        if not noise.is_signed and (bad := own & (y < 0)).any():
            raise InputError(
                f"{first(bad)}, which {noise.name} noise cannot give. Use noise='normal', or "
                "mark it missing."
            )
        if noise.in_logs and (bad := own & (y == 0)).any():
            raise InputError(
                f"{first(bad)}, and a zero has no logarithm. Choose noise='normal', 'poisson' or "
                "'negative_binomial' (--noise); or keep lognormal noise with detection_limit= "
                "(--detection-limit), zeros='drop', or zeros=VALUE (--zeros)."
            )
        if noise.counts and (bad := own & (y % 1 > 0)).any():
            warn(
                f"{first(bad)}, but {noise.name} noise is for whole counts; its errors "
                "depend on the unit."
            )
    return y
