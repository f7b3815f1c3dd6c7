"""Series lined up with a model's species, and checked against the noise model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.engine.options import positive
from jaxpp.errors import InputError, TooLargeError
from jaxpp.fitting.noise import Noise
from jaxpp.fitting.series import Series, as_replicates, find_column, warn, words
from jaxpp.modeling.model import Model

MAX_TIMES = 20_000


@dataclass(frozen=True)
class Observations:
    """`t` has shape (replicates, times) and `y` one more axis; short series are padded with NaN."""

    t: np.ndarray
    y: np.ndarray
    absent: np.ndarray  # (replicates, species): recorded as 0 throughout, as in a monoculture

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.y)

    @property
    def values(self) -> np.ndarray:
        return self.y[self.seen]


def _columns(model: Model, series: Series, observe: Any) -> dict[str, int]:
    if observe is not None:
        if not isinstance(observe, Mapping) or not observe:
            raise InputError("observe must map species to columns, as in {'prey': 'Hare'}.")
        return {
            model.species[model.index(name)]: find_column(series.names, column)
            for name, column in observe.items()
        }
    if all(name.isdecimal() for name in series.names) and len(series.names) == len(model.species):
        return {name: i for i, name in enumerate(model.species)}
    found: dict[str, int] = {}
    for same in (
        str.__eq__,
        lambda a, b: words(a) == words(b),
        lambda a, b: len(a) > 2 and set(words(a)) <= set(words(b)),
    ):
        for name in (name for name in model.species if name not in found):
            matches = [
                i
                for i, column in enumerate(series.names)
                if same(name, column) and i not in found.values()
            ]
            found |= {name: matches[0]} if len(matches) == 1 else {}
    hidden = [name for name in model.species if name not in found]
    fix = (
        f"The species are {', '.join(model.species)}, and the columns {', '.join(series.names)}. "
        "Pair them with observe= (--observe SPECIES=COLUMN)."
    )
    if not found:
        raise InputError(f"No column is named after a species. {fix}")
    if hidden and len(found) < len(series.names):
        warn(
            f"No column is named after {', '.join(hidden)}, so the fit treats it as "
            f"unobserved. {fix}"
        )
    return found


def line_up(model: Model, data: Any, observe: Any, noise: Noise, zeros: Any = None) -> Observations:
    """Rows without any observation are dropped, so a series starts at its first observation."""
    tables, absent, is_species = [], [], model.dynamics().is_species
    for series in as_replicates(data):
        y = np.full((len(series.t), len(model.species)), np.nan)
        for name, column in _columns(model, series, observe).items():
            y[:, model.index(name)] = series.y[:, column]
        absent.append((y == 0).any(0) & ~(abs(y) > 0).any(0) & is_species)
        for name in np.array(model.species)[absent[-1]]:
            warn(f"{name} is 0 throughout a series, so the fit takes it to be absent there.")
        y = _usable(model, series.t, np.where(absent[-1], np.nan, y), noise, zeros)
        rows = np.isfinite(y).any(1)
        if len(set(series.t[rows])) < 2:
            raise InputError("A series needs observations at two or more times.")
        tables.append((series.t[rows], y[rows]))
    longest = max(len(t) for t, _ in tables)
    if longest > MAX_TIMES:
        raise TooLargeError(
            f"A series has {longest:,} times; the limit for a fit is {MAX_TIMES:,}. Thin it."
        )
    t = np.array([np.pad(t, (0, longest - len(t)), "edge") for t, _ in tables])
    y = np.array(
        [np.pad(y, ((0, longest - len(y)), (0, 0)), constant_values=np.nan) for _, y in tables]
    )
    return Observations(t, y, np.array(absent))


def _usable(model: Model, t: np.ndarray, y: np.ndarray, noise: Noise, zeros: Any) -> np.ndarray:
    def first(bad: np.ndarray) -> str:
        row, column = np.argwhere(bad)[0]
        return (
            f"{model.species[column]} is {y[row, column]:g} at t = {t[row]:g} ({bad.sum()} "
            "such in all)"
        )

    if zeros is not None:
        y = np.where(
            y == 0, np.nan if zeros == "drop" else positive(zeros, "zeros, unless it is 'drop',"), y
        )
    if noise.name != "normal" and (y < 0).any():
        raise InputError(
            f"{first(y < 0)}, which {noise.name} noise cannot give. Use noise='normal', or "
            "mark it missing."
        )
    if noise.name == "lognormal" and (y == 0).any():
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
