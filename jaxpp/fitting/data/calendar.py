"""One clock for dated series, dated drivers and a dated start."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.data.series import Series
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers


def _moment(date: Any) -> datetime.datetime:
    try:
        moment = datetime.datetime.fromisoformat(str(date))
    except ValueError:
        raise InputError(f"{str(date)[:40]!r} is not a date. Write it as 2021-03-18.") from None
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


@dataclass(frozen=True)
class Calendar:
    """Times count days from `origin`. Without one, they stand as they are."""

    origin: str | None

    @classmethod
    def of(cls, model: Model, replicates: Iterable[Series]) -> "Calendar":
        """That of the model's first dated table, or else from the data's earliest date."""
        dates = [series.origin for series in replicates if series.origin]
        tabled = [table.origin for table in model.tables.values() if table.origin]
        return cls((tabled[0] if tabled else min(dates, key=_moment)) if dates else None)

    def shift(self, date: Any) -> float:
        """The time of a date; 0 unless both this calendar and the date exist."""
        if not (date and self.origin):
            return 0.0
        return (_moment(date) - _moment(self.origin)) / datetime.timedelta(1)

    def times(self, given: Any, what: str) -> np.ndarray:
        """Numbers or dates, as times."""
        array = np.asarray(given)
        is_date = isinstance(next(array.flat, 0), str | datetime.date | np.datetime64)
        if not is_date:
            return finite_numbers(given, what)
        if self.origin is None:
            raise InputError(f"{what} must be a number, since the data's times are not dates.")
        return np.reshape([self.shift(date) for date in array.flat], array.shape)

    def holding(self, model: Model) -> Model:
        """The model with its dated tables on this calendar."""
        moved = {
            name: table.dated(shift, self.origin)
            for name, table in model.tables.items()
            if (shift := self.shift(table.origin))
        }
        return model.with_params(moved) if moved else model
