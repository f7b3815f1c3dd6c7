"""Finding the columns that hold a table's times."""

import re
from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.data.series import find_column, names_time, surely_time, time_word, words
from jaxpp.io.series.columns import Columns
from jaxpp.io.series.tables import NO_TIMES

_PARTS = {
    "year": "year|years|yr|yyyy|yy|jahr|annee|ano|anno|jaar",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|maand",
    "day": "day|dd|dy|day of month|tag|jour|dia|giorno|dag",
    "day of year": "doy|yday|jday|julian|julian day|julian date|day of year|dayofyear",
    "quarter": "quarter|qtr",
    "week": "week|wk|woche|semaine|semana",
    "hour": "hour|hr|hh|stunde|heure|hora",
    "minute": "minute|min",
}
_INITIALS = {"y": "year", "m": "month", "d": "day"}  # only where all three head a column
_BY_FORM = {"date": "date", "clock": "clock", "month": "month", "day and month": "day and month"}


def part_of(columns: Columns, index: int) -> str | None:
    """The part of a date that a column holds, by its cells or its name."""
    name = " ".join(words(columns.names[index]))
    if name in _INITIALS and _INITIALS.keys() <= set(map(str.casefold, columns.names)):
        name = _INITIALS[name]
    named = next((part for part, names in _PARTS.items() if re.fullmatch(names, name)), None)
    return _BY_FORM.get(columns.form(index) or "") or ("date" if name == "date" else named)


def _split_date(columns: Columns) -> list[int]:
    """The columns of a time that is split over several, or none."""
    found = [
        (part, i) for i in sorted(columns.numeric - columns.split) if (part := part_of(columns, i))
    ]
    if len(parts := dict(found)) < len(found):
        return []
    starts = (
        ["date"], ["year", "month", "day"], ["year", "day of year"], ["year", "month"],
        ["year", "day"], ["year", "day and month"], ["year", "week"], ["year", "quarter"],
        ["month", "day"], ["day"],
    )  # fmt: skip
    start = next((own for own in starts if set(own) <= parts.keys()), [])
    ends = (["clock"], ["hour", "minute"], ["hour"]) if start != ["year", "month"] else ()
    end = next((own for own in ends if start and set(own) <= parts.keys()), [])
    used = [parts[part] for part in start + end]
    if end[:1] == ["hour"] and np.nanmax(columns.numbers(parts["hour"])) > 24:
        return []
    if "year" in start and not {2, 4} >= {
        len(c.removesuffix(".0")) for c in columns.filled(parts["year"])
    }:
        return []
    # A lone number that changes, such as the month within one year, is a time as it stands.
    changing = [i for i in used if columns.varies(i)]
    spelled = len(changing) == 1 and columns.form(changing[0]) in (
        "clock",
        "month",
        "day and month",
    )
    return used if len(used) > 1 and (len(changing) > 1 or spelled) else []


def _one_way(columns: Columns, index: int) -> float:
    """The share of a column's steps that go its usual way."""
    if columns.form(index):
        return 1.0
    try:
        values = columns.numbers(index)
    except InputError:
        return 0.0
    steps = np.diff(values[~np.isnan(values)])
    return max((steps > 0).sum(), (steps < 0).sum()) / max(len(steps), 1)


def _is_row_number(columns: Columns, index: int, numeric: list[int]) -> bool:
    """A count from 0 or 1 beside another rising column could be either the time or an index."""
    values = columns.numbers(index)
    counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(counts and len(numeric) > 2 and np.ptp(np.diff(columns.numbers(numeric[1]))) == 0)


def _unclear(columns: Columns, candidates: list[int]) -> InputError:
    listed = ", ".join(map(columns.title, candidates))
    return InputError(
        f"It is unclear which column is the time: it could be any of {listed}. Settle it "
        f"with time= (--time). {NO_TIMES}"
    )


def _guessed(columns: Columns, numeric: list[int]) -> int:
    """Where no name or form leaves no doubt."""
    names = columns.names
    for i in (
        i
        for i, name in enumerate(names)
        if surely_time(name) and i not in columns.split and columns.varies(i)
    ):
        raise InputError(
            f"The column {columns.title(i)} has times such as {columns.filled(i)[0][:40]!r}, "
            "which are no numbers, dates or clock times. Rewrite them, or choose another column "
            "with time= (--time)."
        )
    hinted = [
        i
        for i in numeric
        if names_time(names[i]) and _one_way(columns, i) >= (0.5 if i == numeric[0] else 0.75)
    ]
    first = [i for i in numeric[:1] if _one_way(columns, i) > 0.85]
    if hinted and numeric[0] in hinted:
        first, hinted = numeric[:1], []
    elif hinted and first and not names[first[0]]:
        first = []
    if not (found := [*first, *hinted]):
        raise InputError(
            "No column looks like a time: none is named so, and the first does not run one way. "
            f"If one is the time, name it with time= (--time). {NO_TIMES}"
        )
    if len(found) != 1 or (
        not names_time(names[found[0]]) and _is_row_number(columns, found[0], numeric)
    ):
        raise _unclear(columns, found if len(found) > 1 else numeric)
    if names[found[0]] != str(found[0]) or len(columns.numeric) < len(names):
        columns.warn(
            f"{columns.title(found[0])} was taken as the time. Otherwise give time= (--time). "
            + NO_TIMES
        )
    return found[0]


def time_columns(columns: Columns, time: Any) -> list[int]:
    """One column, or the parts of a date."""
    if time is not None:
        wanted = time if isinstance(time, list | tuple) else [time]
        if not 0 < len(wanted) <= 5:
            raise InputError("time must name one column, or those of the parts of a date.")
        return [find_column(columns.names, column) for column in wanted]
    numeric, split = [i for i in columns.table.numeric if columns.varies(i)], _split_date(columns)
    numeric = [i for i in numeric if i not in columns.split]
    named = [i for i in numeric if surely_time(columns.names[i]) or columns.form(i)]
    if split and set(named) <= set(split):
        return split
    if len({columns.names[i].casefold() for i in named}) > 1:
        raise _unclear(columns, named)
    return named[:1] or [_guessed(columns, numeric)]


def own_times(columns: Columns, time: Any) -> dict[int, list[int]]:
    """Where each measurement follows a time column of its own: the columns that each one serves."""
    numeric, names = [i for i in columns.table.numeric if i not in columns.filtered], columns.names
    numeric = numeric[not names[numeric[0]] :] if numeric else numeric
    word = time_word(names[numeric[0]]) if numeric else None
    clocks = [i for i in numeric if word and time_word(names[i]) == word]
    served = {
        a: [i for i in numeric if a < i < b] for a, b in zip(clocks, [*clocks[1:], len(names)])
    }
    if (
        len(clocks) < 2
        or not all(served.values())
        or min(_one_way(columns, i) for i in clocks) < 0.7
    ):
        return {}
    if time is not None and (
        isinstance(time, list | tuple) or find_column(names, time) not in clocks
    ):
        return {}
    if len({tuple(words(names[i])) for i in clocks}) > 1 or word == "x" or columns.form(clocks[0]):
        return served
    t, *others = map(columns.numbers, clocks)
    gap = np.max(abs(np.array(others) - t))
    if not isinstance(time, int) and not gap <= np.median(abs(np.diff(t))) / 2:
        return served
    columns.warn(
        f"Two columns are named {names[clocks[0]]!r}; the one at position "
        f"{time if isinstance(time, int) else clocks[0]} serves for all. They differ by at most "
        f"{np.nanmax(abs(np.array(others) - t)):.3g}."
    )
    return {}
