"""Telling measurements from labels, and laying them out as one column per species."""

from typing import Any

import numpy as np

from jaxpp.errors import InputError, TooLargeError
from jaxpp.fitting.series import find_column, names_time, warn, words
from jaxpp.io.series import cells
from jaxpp.io.series.columns import Columns

_MOST_VALUES = 20_000_000
_LABELS = frozenset({
    "figure", "fig", "id", "index", "row", "rep", "replicate", "plot", "site", "block",
    "treatment", "experiment", "run", "trial", "paper", "table", "unnamed",
})  # fmt: skip
_KEYS = frozenset({
    "species", "sp", "taxon", "taxa", "variable", "name", "population", "organism", "animal",
    "series", "key", "art",
})  # fmt: skip


def _measured(columns: Columns, skip: set[int]) -> list[int]:
    """The columns that hold measurements, as opposed to times and labels."""
    found = []
    for i, name in enumerate(columns.names):
        label = bool(words(name)) and words(name)[0] in _LABELS and len(words(name)) <= 2
        index = not name and i == 0
        if i in skip | columns.filtered or label or index or names_time(name):
            continue
        if i in columns.numeric and not columns.is_dates(i):
            found.append(i)
        elif (
            name
            and all(map(columns.is_missing, columns.table.column(i)))
            and not {"notes", "note", "comment", "comments"} & set(words(name))
        ):
            warn(f"The column {name!r} is empty and was left out.")
        elif any(map(cells.is_number, columns.table.column(i))):
            warn(f"The column {name!r} is mostly text and was left out.")
    return found


def read_values(
    columns: Columns, t: np.ndarray, clock: set[int], wanted: Any, by: Any, repeats: str | None
) -> tuple[np.ndarray, np.ndarray, Any]:
    key = None if by is None else find_column(columns.names, by)
    varying = [
        i
        for i in range(len(columns.names))
        if i not in clock
        and (i not in columns.numeric or set(words(columns.names[i])) & _LABELS)
        and len(set(columns.labels(i))) > 1
    ]
    repeated = len(np.unique(t)) < len(t)
    if (
        key is None
        and len(
            keys := [
                i
                for i in varying
                if set(words(columns.names[i])) & _KEYS and i not in columns.numeric
            ]
        )
        == 1
    ):
        key = keys[0] if repeated or len(_measured(columns, clock)) == 1 else None
    picked = _positions(columns.names, wanted) if key is not None else None
    chosen = (
        [find_column(columns.names, c) for c in wanted]
        if wanted is not None and key is None
        else picked or _measured(columns, clock | {key or -1})
    )
    if not chosen:
        raise InputError(
            "No column of measurements was found. Name them with columns= (--columns)."
        )
    y, names = (
        np.column_stack([_measurements(columns, i) for i in chosen]),
        [columns.names[i] or str(i) for i in chosen],
    )
    groups = columns.labels(key) if key is not None else [""] * len(t)
    if repeated and repeats is None and len(set(zip(t.tolist(), groups))) < len(t):
        raise _repeat_error(columns, t, groups, [i for i in varying if i != key])
    if key is not None:
        if len(chosen) > 1:
            raise InputError(
                "In long format one column holds the values, but there are "
                f"{', '.join(names)}. Choose it with columns=, or keep one "
                f"{columns.names[key]} with where=."
            )
        names = list(dict.fromkeys(groups))
        t, y = _spread(t, y[:, 0], groups, names, by_time=repeats != "keep")
        if wanted is not None and not picked:
            order = [find_column(names, c) for c in wanted]
            y, names = y[:, order], [names[i] for i in order]
    elif repeats == "mean":
        t, y = _by_time(t, y)
    if len(set(names)) < len(names):
        raise InputError(
            f"Columns share a name: {', '.join(names)}. Rename them, or choose by "
            "position with columns=."
        )
    return t, y, names


def _measurements(columns: Columns, index: int) -> np.ndarray:
    values = columns.numbers(index)
    coded = np.isin(values, cells.SENTINELS)
    if coded.any() and not (values[~coded] < 0).any():
        warn(
            f"{values[coded][0]:g} in the column {columns.names[index]!r} was taken to mean "
            "a missing value."
        )
        values[coded] = np.nan
    return values


def _repeat_error(
    columns: Columns, t: np.ndarray, groups: list[str], labels: list[int]
) -> InputError:
    seen: dict[Any, int] = {}
    line, first = next(
        (row.line, seen[k])
        for row, k in zip(columns.table.rows, zip(t, groups))
        if seen.setdefault(k, row.line) != row.line
    )
    telling = [i for i in labels if len(set(zip(t, groups, columns.labels(i)))) == len(t)]
    fix = (
        "Use repeats='keep' or repeats='mean' (--repeats), or filter the rows with where= "
        "(--where)."
    )
    if telling:
        index = min(telling, key=lambda i: "treatment" not in words(columns.names[i]))
        name, choices = columns.names[index], list(dict.fromkeys(columns.table.column(index)))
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


def _spread(
    t: np.ndarray, values: np.ndarray, groups: list[str], names: list[str], by_time: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Long format as a column for each name, with a row for each time or for each line."""
    times, rows = np.unique(t, return_inverse=True) if by_time else (t, np.arange(len(t)))
    if len(times) * len(names) > _MOST_VALUES:
        raise TooLargeError(
            f"With a column for each of {len(names):,} names, the table would have more than "
            f"{_MOST_VALUES:,} cells. Keep some of them with where= (--where)."
        )
    column = {name: i for i, name in enumerate(names)}
    places, size = rows * len(names) + [column[g] for g in groups], len(times) * len(names)
    sums, counts = (
        np.bincount(places, w, size) for w in (np.nan_to_num(values), np.isfinite(values))
    )
    return times, np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape(len(times), -1)


def _by_time(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, row = np.unique(t, return_inverse=True)
    sums, counts = np.zeros((2, len(times), y.shape[1]))
    np.add.at(sums, row, np.nan_to_num(y))
    np.add.at(counts, row, np.isfinite(y))
    return times, np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
