"""Telling measurements from labels, and laying them out as one column per species."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxpp.errors import InputError, TooLargeError
from jaxpp.fitting.data.series import find_column, surely_time, words
from jaxpp.io.series import cells
from jaxpp.io.series.columns import Columns
from jaxpp.io.series.missing_codes import without_codes

_MOST_VALUES = 20_000_000
_LABELS = frozenset({
    "figure", "fig", "id", "index", "row", "rep", "replicate", "plot", "site", "block",
    "treatment", "experiment", "run", "trial", "paper", "table", "unnamed",
})  # fmt: skip
# These may head counts too, as "Tank 1" does. They are labels if their cells just number things.
_NUMBERED = frozenset({
    "sample", "tank", "flask", "bottle", "jar", "cage", "pond", "lake", "station", "quadrat",
    "transect", "batch", "group", "chamber", "vial", "tube", "dish", "well", "trap", "individual",
    "obs", "observation", "record", "aquarium", "mesocosm", "microcosm", "enclosure", "culture",
    "chemostat", "patch", "location", "strain", "clone", "cohort", "subject", "unit", "no", "nr",
})  # fmt: skip
_NUMBER_WORDS = frozenset({"id", "no", "nr", "num", "number", "code"})
KEYS = frozenset({
    "species", "sp", "taxon", "taxa", "variable", "name", "population", "organism", "animal",
    "series", "key", "art",
})  # fmt: skip


_REMARKS = frozenset({"notes", "note", "comment", "comments", "remark", "remarks"})


class Values(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    names: list[str]
    used: set[int]  # the table's columns that went into them


def _is_label(name: str) -> bool:
    return bool(words(name)) and words(name)[0] in _LABELS and len(words(name)) <= 2


def numbers_things(columns: Columns, index: int) -> bool:
    """Whether a column of whole numbers is named for samples, tanks or species, and lists them."""
    first, *rest = words(columns.names[index]) or [""]
    if first not in _NUMBERED | KEYS or not set(rest) <= _NUMBER_WORDS:
        return False
    given = [cell for cell in columns.whole_column(index) if not columns.is_missing(cell)]
    if not given or not all(cell.removesuffix(".0").isdecimal() for cell in given):
        return False
    levels = np.unique(np.array(given, float))
    is_unbroken = len(levels) > 1 and bool((np.diff(levels) == 1).all())
    # Counts of a "population" or of "species" can happen to be consecutive, but not from 0 or 1.
    if first in KEYS and not rest:
        return is_unbroken and levels[0] == 1 and 2 * len(levels) <= len(given)
    return bool(rest) or is_unbroken or 3 * len(levels) <= len(given)


def _is_setting(columns: Columns, index: int) -> bool:
    """Whether a column has one number, in the first of several rows."""
    first, *rest = columns.whole_column(index)
    return len(rest) >= 3 and not columns.is_missing(first) and all(not cell for cell in rest)


def measured(columns: Columns, skip: set[int]) -> list[int]:
    """The columns that hold measurements, as opposed to times and labels."""
    candidates = columns.numeric - skip - columns.filtered
    return [
        i
        for i, name in enumerate(columns.names)
        if i in candidates
        and (name or i)
        and not (_is_label(name) or surely_time(name) or columns.form(i))
        and not (numbers_things(columns, i) or _is_setting(columns, i))
    ]


def _is_constant(columns: Columns, index: int) -> bool:
    """In every row, or in the first and wherever else it is given."""
    first = columns.table.rows[0].cells[index]
    return not (columns.is_missing(first) or columns.varies(index))


def report_left_out(columns: Columns, used: set[int], asked: bool) -> None:
    """If the user has `asked` for certain columns, that is no cause for a warning."""
    for i, name in enumerate(columns.names):
        given = columns.filled(i) if i not in used else []
        if given and not asked and i in columns.numeric and _is_setting(columns, i):
            columns.warn(
                f"The column {name or i!r} has a value in its first row only, and was taken for a "
                "setting. Name it in columns= (--columns) to keep it."
            )
        if i in used or _is_constant(columns, i) or not (given or name):
            continue
        is_label = _is_label(name) or numbers_things(columns, i)
        counts = given in ([str(k + start) for k in range(len(given))] for start in (0, 1))
        numeric = i in columns.numeric
        why = (
            "is empty" if not given
            else "numbers the rows" if counts and (not name or is_label)
            else "was not asked for" if asked
            else "is named like a label" if numeric and is_label
            else "looks like a time" if numeric and (name or columns.form(i))
            else "has no name" if numeric
            else "is mostly text"
        )  # fmt: skip
        quiet = asked or why == "numbers the rows" or set(words(name)) & _REMARKS
        keep = " Name it in columns= (--columns) to keep it." * (numeric and not quiet)
        if not quiet and 2 * len(set(given)) <= len(given) and (is_label or not numeric):
            keep += f" If it tells series apart, use pp.read_replicates(path, {name!r}) (--split)."
        say = columns.note if quiet else columns.warn
        say(f"The column {name or i!r} {why} and was left out.{keep}")


def constants(columns: Columns, used: set[int]) -> dict[str, Any]:
    """The other columns that hold one value throughout, by name."""
    found: dict[str, Any] = {}
    for i, name in enumerate(columns.names):
        if i not in used and _is_constant(columns, i):
            given = columns.filled(i)
            number = cells.read_number(cells.bare(given[0]), columns.decimal)
            found[name or str(i)] = given[0] if number is None else number
    return found


def _key(columns: Columns, clock: set[int], by: Any, repeated: bool) -> int | None:
    """In long format, the column that names the species."""
    if by is not None:
        return find_column(columns.names, by)
    keys = [
        i
        for i, name in enumerate(columns.names)
        if i not in clock
        and (i not in columns.numeric or numbers_things(columns, i))
        and set(words(name)) & KEYS
        and len(set(columns.labels(i))) > 1
    ]
    return keys[0] if len(keys) == 1 and (repeated or len(measured(columns, clock)) == 1) else None


def read_values(
    columns: Columns, t: np.ndarray, clock: set[int], wanted: Any, by: Any, repeats: str | None
) -> Values:
    repeated = len(np.unique(t)) < len(t)
    key = _key(columns, clock, by, repeated)
    skip = clock if key is None else clock | {key}
    picked = _positions(columns.names, wanted) if key is not None else None
    chosen = (
        [find_column(columns.names, c) for c in wanted]
        if wanted is not None and key is None
        else picked or measured(columns, skip)
    )
    if key is not None and not picked:
        chosen = [i for i in chosen if columns.varies(i)] or chosen
    if not chosen:
        raise InputError(
            "No column of measurements was found. Name them with columns= (--columns)."
        )
    y = np.column_stack([without_codes(columns, i) for i in chosen])
    names = [columns.names[i] or str(i) for i in chosen]
    groups = columns.labels(key) if key is not None else [""] * len(t)
    if repeated and repeats is None and len(set(zip(t.tolist(), groups))) < len(t):
        raise _repeat_error(columns, t, groups, skip)
    if key is not None:
        if len(chosen) > 1:
            raise InputError(
                "In long format one column holds the values, but there are "
                f"{', '.join(names)}. Choose it with columns=, or keep one "
                f"{columns.names[key]} with where=."
            )
        columns.note(f"{columns.title(key)} sorts the values of {columns.title(chosen[0])}.")
        names = list(dict.fromkeys(groups))
        t, y = _spread(t, y[:, 0], groups, names, merged=repeats != "keep")
        if wanted is not None and not picked:
            order = [find_column(names, c) for c in wanted]
            y, names = y[:, order], [names[i] for i in order]
    elif repeats == "mean":
        t, y = by_time(t, y)
    return Values(t, y, names, skip | set(chosen))


def _repeat_error(columns: Columns, t: np.ndarray, groups: list[str], skip: set[int]) -> InputError:
    seen: dict[Any, int] = {}
    line, first = next(
        (row.line, seen[k])
        for row, k in zip(columns.table.rows, zip(t, groups))
        if seen.setdefault(k, row.line) != row.line
    )
    levels = {i: columns.labels(i) for i in range(len(columns.names)) if i not in skip}
    levels = {i: own for i, own in levels.items() if _sorts_rows(columns, i, own, t)}
    telling = [i for i, own in levels.items() if len(set(zip(t, groups, own))) == len(t)]
    fix = (
        "Use repeats='keep' or repeats='mean' (--repeats), or filter the rows with where= "
        "(--where)."
    )
    if telling:
        index = min(telling, key=lambda i: "treatment" not in words(columns.names[i]))
        name, choices = columns.names[index], list(dict.fromkeys(columns.table.column(index)))
        fix = (
            f"They differ in {name} ({', '.join(choices[:10])}): keep one with "
            f"where={{{name!r}: {choices[0]!r}}} (--where), make each a column with "
            f"by={name!r} (--by), or a series with pp.read_replicates(path, {name!r}) (--split)."
        )
    elif levels:
        names = [columns.names[i] for i in levels][:6]
        fix = (
            f"The rows fall into groups by {', '.join(names)}: make a series of each with "
            f"pp.read_replicates(path, {names}) (--split). Or else: {fix[0].lower()}{fix[1:]}"
        )
    return InputError(f"Times are repeated, as on lines {first} and {line}. {fix}")


def _sorts_rows(columns: Columns, index: int, labels: list[str], t: np.ndarray) -> bool:
    """Whether a column is a label, or a number such as a dose that stays over many times."""
    count = len(set(labels)) * (not set(words(columns.names[index])) & _REMARKS)
    if index not in columns.numeric or set(words(columns.names[index])) & _LABELS:
        return count > 1
    blocks = 1 + sum(a != b for a, b in itertools.pairwise(labels))
    if numbers_things(columns, index) or (blocks == count and 3 * count <= len(labels)):
        return 1 < count < len(labels)
    return count > 1 and len(set(zip(labels, t))) >= max(2, len(set(t)) / 2) * count


def _positions(names: list[str], wanted: Any) -> list[int] | None:
    """In long format, `columns` may name the column of values or else the species."""
    try:
        return None if wanted is None else [find_column(names, column) for column in wanted]
    except KeyError:
        return None


def _spread(
    t: np.ndarray, values: np.ndarray, groups: list[str], names: list[str], merged: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Long format as a column for each name, with a row for each time or for each line."""
    times, rows = np.unique(t, return_inverse=True) if merged else (t, np.arange(len(t)))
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


def by_time(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, row = np.unique(t, return_inverse=True)
    sums, counts = np.zeros((2, len(times), y.shape[1]))
    np.add.at(sums, row, np.nan_to_num(y))
    np.add.at(counts, row, np.isfinite(y))
    return times, np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
