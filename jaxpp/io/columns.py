"""What a table's columns are: the time, labels and measurements."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.series import find_column, names_time, warn, words
from jaxpp.io import cells
from jaxpp.io.tables import Table

_LABELS = frozenset(
    [
        "figure",
        "fig",
        "id",
        "index",
        "row",
        "rep",
        "replicate",
        "plot",
        "site",
        "block",
        "treatment",
        "experiment",
        "run",
        "trial",
        "paper",
        "table",
        "unnamed",
    ]
)
_KEYS = frozenset(
    [
        "species",
        "sp",
        "taxon",
        "taxa",
        "variable",
        "name",
        "population",
        "organism",
        "animal",
        "series",
        "key",
        "art",
    ]
)


class Columns:
    def __init__(self, table: Table, decimal: str | None, missing: set[str]) -> None:
        self.table, self.names, self.missing = table, table.names, missing
        self.decimal = decimal or cells.decimal_mark(
            (c for i in table.numeric for c in table.column(i)), table.separator
        )
        self.filtered: set[int] = set()

    def is_missing(self, cell: str) -> bool:
        return cells.is_missing(cell) or cell in self.missing

    def keep_rows(self, where: Mapping[Any, Any]) -> None:
        rows = [row for row in self.table.rows if not all(map(self.is_missing, row.cells))]
        for column, wanted in where.items():
            index = find_column(self.names, column)
            choices = [
                str(v).strip()
                for v in (wanted if isinstance(wanted, list | tuple | set) else [wanted])
            ]
            numbers, texts = (
                {cells.read_number(c, ".") for c in choices} - {None},
                set(map(cells.label_key, choices)),
            )
            present = dict.fromkeys(row.cells[index] for row in rows)
            rows = [
                r
                for r in rows
                if cells.label_key(r.cells[index]) in texts
                or cells.read_number(r.cells[index], self.decimal) in numbers
            ]
            if not rows:
                raise unknown(f"value of {self.names[index]}", wanted, present)
            self.filtered.add(index)
        self.table = self.table._replace(rows=rows)

    def numbers(self, index: int) -> np.ndarray:
        values = []
        for row in self.table.rows:
            value = (
                np.nan
                if self.is_missing(cell := row.cells[index])
                else cells.read_number(cell, self.decimal)
            )
            if value is None or np.isinf(value):
                raise InputError(
                    f"Line {row.line}, column {self.names[index]!r}: {cell[:40]!r} is not a "
                    f"number with the decimal mark {self.decimal!r}. "
                    "Correct it, list it in missing= (--missing), or leave the column out "
                    "with columns=."
                )
            values.append(value)
        return np.array(values)

    def labels(self, index: int) -> list[str]:
        """A column of text, with each label in the spelling that it first has."""
        first: dict[str, str] = {}
        return [first.setdefault(cells.label_key(c), c) for c in self.table.column(index)]

    def is_dates(self, index: int) -> bool:
        return (
            sum(map(cells.is_date, self.table.column(index)[:20]))
            > min(len(self.table.rows), 20) / 2
        )

    def find_time(self) -> int:
        numeric = [i for i in self.table.numeric if len(set(self.table.column(i))) > 1]
        named = [i for i in numeric if names_time(self.names[i]) or self.is_dates(i)]
        if len({self.names[i].casefold() for i in named}) == 1:
            return named[0]
        if not named and numeric and not self.is_dates(first := numeric[0]):
            steps = np.diff(self.numbers(first))
            if max((steps > 0).mean(), (steps < 0).mean()) > 0.85 and not self.is_row_number(
                first, numeric
            ):
                return first
        listed = ", ".join(repr(self.names[i]) for i in named or numeric)
        raise InputError(
            f"It is unclear which column is the time: it could be any of {listed}. Settle it "
            "with time= (--time)."
        )

    def is_row_number(self, index: int, numeric: list[int]) -> bool:
        """A count from 0 or 1 beside another rising column could be either the time or an index."""
        values = self.numbers(index)
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        return bool(counts and len(numeric) > 2 and np.ptp(np.diff(self.numbers(numeric[1]))) == 0)

    def times(self, time: Any, order: str | None) -> tuple[np.ndarray, str | None, set[int]]:
        """The times, the date that they count from, and the columns that hold them."""
        used = (
            [self.find_time()]
            if time is None
            else [
                find_column(self.names, c)
                for c in (time if isinstance(time, list | tuple) else [time])
            ]
        )
        if len(used) not in (1, 2, 3):
            raise InputError(
                "time must name one column, or the columns of the year, month and day."
            )
        for row in self.table.rows:
            if any(self.is_missing(row.cells[i]) for i in used):
                raise InputError(
                    f"Line {row.line} has values but no time. Fill it in, or remove the line."
                )
        if len(used) > 1 or self.is_dates(used[0]):
            texts, lines = (
                ["-".join(row.cells[i] for i in used) for row in self.table.rows],
                [row.line for row in self.table.rows],
            )
            days = cells.read_dates(texts, lines, "ymd" if len(used) > 1 else order)
            origin = min(days)
            return (
                np.array([(d - origin) / datetime.timedelta(1) for d in days]),
                str(origin).removesuffix(" 00:00:00"),
                set(used),
            )
        t = self.numbers(used[0])
        for twin in (
            i
            for i in self.table.numeric
            if i != used[0] and words(self.names[i]) == words(self.names[used[0]])
        ):
            gap = np.nanmax(abs(self.numbers(twin) - t))
            if not isinstance(time, int) and gap > np.median(abs(np.diff(t))) / 2:
                raise InputError(
                    f"Two columns are named {self.names[twin]!r}, and they differ by up to "
                    f"{gap:g}. Choose one by position: time={used[0]} or time={twin} (--time)."
                )
            warn(
                f"Two columns are named {self.names[twin]!r}; the one at position {used[0]} "
                f"serves for all. They differ by at most {gap:.3g}."
            )
        return t, None, set(used)

    def measured(self, skip: set[int]) -> list[int]:
        """The columns that hold measurements, as opposed to times and labels."""
        found = []
        for i, name in enumerate(self.names):
            label = bool(words(name)) and words(name)[0] in _LABELS and len(words(name)) <= 2
            index = not name and i == 0
            if i in skip | self.filtered or label or index or names_time(name):
                continue
            if i in self.table.numeric and not self.is_dates(i):
                found.append(i)
            elif (
                name
                and all(map(self.is_missing, self.table.column(i)))
                and not {"notes", "note", "comment", "comments"} & set(words(name))
            ):
                warn(f"The column {name!r} is empty and was left out.")
            elif any(map(cells.is_number, self.table.column(i))):
                warn(f"The column {name!r} is mostly text and was left out.")
        return found

    def values(
        self, t: np.ndarray, clock: set[int], wanted: Any, by: Any, repeats: str | None
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        key = None if by is None else find_column(self.names, by)
        varying = [
            i
            for i in range(len(self.names))
            if i not in clock
            and len(set(self.labels(i))) > 1
            and (i not in self.table.numeric or set(words(self.names[i])) & _LABELS)
        ]
        repeated = len(set(t)) < len(t)
        if (
            key is None
            and len(
                keys := [
                    i
                    for i in varying
                    if set(words(self.names[i])) & _KEYS and i not in self.table.numeric
                ]
            )
            == 1
        ):
            key = keys[0] if repeated or len(self.measured(clock)) == 1 else None
        picked = _positions(self.names, wanted) if key is not None else None
        chosen = (
            [find_column(self.names, c) for c in wanted]
            if wanted is not None and key is None
            else picked or self.measured(clock | {key or -1})
        )
        if not chosen:
            raise InputError(
                "No column of measurements was found. Name them with columns= (--columns)."
            )
        y, names = (
            np.column_stack([self.measurements(i) for i in chosen]),
            [self.names[i] or str(i) for i in chosen],
        )
        groups = self.labels(key) if key is not None else [""] * len(t)
        if len(set(zip(t, groups))) < len(t) and repeats is None:
            raise self.repeat_error(t, groups, [i for i in varying if i != key])
        if key is not None:
            if len(chosen) > 1:
                raise InputError(
                    "In long format one column holds the values, but there are "
                    f"{', '.join(names)}. Choose it with columns=, or keep one "
                    f"{self.names[key]} with where=."
                )
            names = list(dict.fromkeys(groups))
            y = np.where(np.array(groups)[:, None] == names, y, np.nan)
            if wanted is not None and not picked:
                order = [find_column(names, c) for c in wanted]
                y, names = y[:, order], [names[i] for i in order]
        if repeats == "mean" or (key is not None and repeats is None):
            t, y = _by_time(t, y)
        if len(set(names)) < len(names):
            raise InputError(
                f"Columns share a name: {', '.join(names)}. Rename them, or choose by "
                "position with columns=."
            )
        return t, y, names

    def measurements(self, index: int) -> np.ndarray:
        values = self.numbers(index)
        coded = np.isin(values, cells.SENTINELS)
        if coded.any() and not (values[~coded] < 0).any():
            warn(
                f"{values[coded][0]:g} in the column {self.names[index]!r} was taken to mean "
                "a missing value."
            )
            values[coded] = np.nan
        return values

    def repeat_error(self, t: np.ndarray, groups: list[str], labels: list[int]) -> InputError:
        seen: dict[Any, int] = {}
        line, first = next(
            (row.line, seen[k])
            for row, k in zip(self.table.rows, zip(t, groups))
            if seen.setdefault(k, row.line) != row.line
        )
        telling = [i for i in labels if len(set(zip(t, groups, self.labels(i)))) == len(t)]
        fix = (
            "Use repeats='keep' or repeats='mean' (--repeats), or filter the rows with where= "
            "(--where)."
        )
        if telling:
            index = min(telling, key=lambda i: "treatment" not in words(self.names[i]))
            name, choices = self.names[index], list(dict.fromkeys(self.table.column(index)))
            fix = (
                f"They differ in {name} ({', '.join(choices[:10])}): keep one with "
                f"where={{{name!r}: {choices[0]!r}}} (--where), or make each a column with "
                f"by={name!r} (--by)."
            )
        return InputError(f"Times are repeated, as on lines {first} and {line}. {fix}")


def _positions(names: list[str], wanted: Any) -> list[int] | None:
    """In long format, `columns` may name the column of values or else the species."""
    try:
        return None if wanted is None else [find_column(names, column) for column in wanted]
    except KeyError:
        return None


def _by_time(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, row = np.unique(t, return_inverse=True)
    sums, counts = np.zeros((2, len(times), y.shape[1]))
    np.add.at(sums, row, np.nan_to_num(y))
    np.add.at(counts, row, np.isfinite(y))
    return times, np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
