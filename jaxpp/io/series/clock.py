"""Finding a table's time column, and reading it."""

import datetime
from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.series import find_column, names_time, warn, words
from jaxpp.io.series import cells
from jaxpp.io.series.columns import Columns


def _find_time(columns: Columns) -> int:
    numeric = [i for i in columns.table.numeric if len(set(columns.table.column(i))) > 1]
    named = [i for i in numeric if names_time(columns.names[i]) or columns.is_dates(i)]
    if len({columns.names[i].casefold() for i in named}) == 1:
        return named[0]
    if not named and numeric and not columns.is_dates(first := numeric[0]):
        steps = np.diff(columns.numbers(first))
        if max((steps > 0).mean(), (steps < 0).mean()) > 0.85 and not _is_row_number(
            columns, first, numeric
        ):
            return first
    listed = ", ".join(repr(columns.names[i]) for i in named or numeric)
    raise InputError(
        f"It is unclear which column is the time: it could be any of {listed}. Settle it "
        "with time= (--time)."
    )


def _is_row_number(columns: Columns, index: int, numeric: list[int]) -> bool:
    """A count from 0 or 1 beside another rising column could be either the time or an index."""
    values = columns.numbers(index)
    counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(counts and len(numeric) > 2 and np.ptp(np.diff(columns.numbers(numeric[1]))) == 0)


def read_times(
    columns: Columns, time: Any, order: str | None
) -> tuple[np.ndarray, str | None, set[int]]:
    """The times, the date that they count from, and the columns that hold them."""
    wanted = time if isinstance(time, list | tuple) else [time]
    used = (
        [_find_time(columns)] if time is None else [find_column(columns.names, c) for c in wanted]
    )
    if len(used) not in (1, 2, 3):
        raise InputError("time must name one column, or the columns of the year, month and day.")
    for row in columns.table.rows:
        if any(columns.is_missing(row.cells[i]) for i in used):
            raise InputError(
                f"Line {row.line} has values but no time. Fill it in, or remove the line."
            )
    if len(used) > 1 or columns.is_dates(used[0]):
        texts, lines = (
            ["-".join(row.cells[i] for i in used) for row in columns.table.rows],
            [row.line for row in columns.table.rows],
        )
        days = cells.read_dates(texts, lines, "ymd" if len(used) > 1 else order)
        origin = min(days)
        return (
            np.array([(d - origin) / datetime.timedelta(1) for d in days]),
            str(origin).removesuffix(" 00:00:00"),
            set(used),
        )
    t = columns.numbers(used[0])
    for twin in (
        i
        for i in columns.table.numeric
        if i != used[0] and words(columns.names[i]) == words(columns.names[used[0]])
    ):
        gap = np.nanmax(abs(columns.numbers(twin) - t))
        if not isinstance(time, int) and gap > np.median(abs(np.diff(t))) / 2:
            raise InputError(
                f"Two columns are named {columns.names[twin]!r}, and they differ by up to "
                f"{gap:g}. Choose one by position: time={used[0]} or time={twin} (--time)."
            )
        warn(
            f"Two columns are named {columns.names[twin]!r}; the one at position {used[0]} "
            f"serves for all. They differ by at most {gap:.3g}."
        )
    return t, None, set(used)
