"""The series of one fit, and arguments that have a value for each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.errors import InputError, UnknownNameError, unknown
from jaxpp.fitting.data.calendar import Calendar
from jaxpp.fitting.data.frames import as_replicates
from jaxpp.fitting.data.series import Series, find_column
from jaxpp.modeling.model import Model
from jaxpp.modeling.tables import Table


@dataclass(frozen=True)
class Replicates:
    series: list[Series]
    names: tuple[str, ...]  # the keys, if they came as a dict
    calendar: Calendar

    @classmethod
    def of(cls, model: Model, data: Any) -> "Replicates":
        series = as_replicates(data)
        keys = data if isinstance(data, Mapping) and len(data) == len(series) else ()
        return cls(series, tuple(map(str, keys)), Calendar.of(model, series))

    def __len__(self) -> int:
        return len(self.series)

    def times(self, number: int) -> np.ndarray:
        return self.series[number].t + self.calendar.shift(self.series[number].origin)

    def is_keyed(self, value: Any) -> bool:
        """Whether a dict or a pandas series has an entry under each replicate's name."""
        return hasattr(value, "keys") and set(self.names) == set(map(str, value.keys())) != set()

    def each(self, value: Any, what: str) -> list[Any]:
        """One value for all, a list with one for each, or a dict by their names."""
        if self.is_keyed(value):
            named = {str(key): entry for key, entry in value.items()}
            return [named[name] for name in self.names]
        if isinstance(value, Mapping):
            raise InputError(
                f"{what} has the keys {list(value)}, but the series are "
                f"{list(self.names) or 'not named'}. Give a list, with a value for each series."
            )
        if isinstance(value, str) or not np.iterable(value):
            return [value] * len(self)
        if len(listed := list(value)) not in (1, len(self)):
            raise InputError(f"{what} needs one value, or one for each of the {len(self)} series.")
        return listed * (len(self) // len(listed))

    def column(self, number: int, name: Any) -> float | str | Table:
        """A column's value in one series: a number or a label, or a table if it changes."""
        series = self.series[number]
        try:
            values = series.y[:, find_column(series.names, name)]
        except UnknownNameError:
            try:
                return list(series.labels.values())[find_column(series.labels, name)]
            except UnknownNameError:
                raise unknown("column", name, [*series.names, *series.labels]) from None
        given = np.isfinite(values)
        if len(levels := np.unique(values[given])) == 1:
            return float(levels[0])
        t, row = np.unique(self.times(number)[given], return_inverse=True)
        means = np.bincount(row, values[given]) / np.bincount(row)
        if len(levels) and not np.allclose(means[row], values[given]):
            raise InputError(
                f"The column {name!r} has several values at one time. Make a series of each "
                "treatment, with pp.read_replicates (--split)."
            )
        return Table(t, means, f"The column {name!r}")

    def number(self, number: int, name: Any) -> float:
        if not isinstance(value := self.column(number, name), float):
            raise InputError(f"The column {name!r} must hold one number for a whole series.")
        return value
