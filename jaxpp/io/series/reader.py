"""`read_series`: a table of observations, as ecologists save them."""

import collections
import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpp._environment import without_collecting
from jaxpp.errors import FileError, InputError, JaxppError, TooLargeError, unknown
from jaxpp.fitting.data.series import Series, find_column, warn
from jaxpp.io.series.across import turned
from jaxpp.io.series.assembly import Block, blocks_of, series_of
from jaxpp.io.series.clock import Clock
from jaxpp.io.series.columns import Columns
from jaxpp.io.series.dates import ORDERS, PARTIAL_ORDERS
from jaxpp.io.series.grids import read_grid, without_limits
from jaxpp.io.series.tables import find_table
from jaxpp.modeling.text import PathLike

MAX_REPLICATES = 1000
_MOST_WARNINGS = 12


def read_series(
    path: PathLike,
    time: Any = None,
    columns: Any = None,
    where: Mapping[Any, Any] | None = None,
    *,
    by: Any = None,
    repeats: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: Any = None,
    encoding: str | None = None,
    missing: Sequence[Any] = (),
    century: int | None = None,
    across: bool | None = None,
    step: float | None = None,
    censored: bool = False,
) -> Series:
    r"""Read a table of counts over time: CSV, TSV, white-space or .xlsx, of up to 20 MB.

    The options are needed only where a file is ambiguous, and the error then names the one to use.

    Args:
        path: the file.
        time: the time column, by name or position; or a list of those that hold a date.
        columns: those to keep; by default the numeric ones that are not labels.
        where: keep the rows with these values, as in `{"Treatment": "Mixture"}`.
        by: in long format, the column that names the species.
        repeats: "keep" or "mean", for several rows at one time.
        dates: "dmy", "mdy" or "ymd"; for Nov-20, "my" or "md". Dates become days from the first.
        decimal, separator, encoding: the decimal mark, the mark between cells, and the text's
            encoding; by default each is found from the file.
        header: the header's line, counted from 1; 0 if there is none.
        sheet: of a workbook, by name or position.
        missing: more spellings of a missing value.
        century: that of the first of some two-digit years, such as 1900.
        across: whether time runs along a row.
        step: for a table without times, the time from each row to the next. The first is at 0.
        censored: read a cell such as "<5" as 0, for a fit with `detection_limit=5`.

    Returns:
        A `Series`, whose `notes` say what was taken as the time, and what was left out.

    Example:
        >>> import jaxpp as pp
        >>> from pathlib import Path
        >>> _ = Path("furs.csv").write_text("Year;Hare;Lynx\n1900;30,0;4,0\n1901;47,2;6,1\n")
        >>> counts = pp.read_series("furs.csv")
        >>> counts.names, counts.y.tolist()
        (('Hare', 'Lynx'), [[30.0, 4.0], [47.2, 6.1]])
    """
    given = _Options(
        time, columns, where, by, repeats, dates, decimal, separator, header, sheet, encoding,
        missing, century, across, step, censored,
    )  # fmt: skip
    return _read(path, [], given)[""]


def read_replicates(path: PathLike, split: Any, **options: Any) -> dict[str, Series]:
    r"""Read a table that holds several series, such as the tanks of an experiment.

    Args:
        path: the file.
        split: the column whose values tell the series apart, or a list of several.
        **options: those of `read_series`.

    Returns:
        A dict of `Series`, by the values of `split`, which each also has among its `labels`. Dated
        series share their `origin`.

    Example:
        >>> import jaxpp as pp
        >>> from pathlib import Path
        >>> _ = Path("tanks.csv").write_text("Tank,Day,Algae\nA,0,2\nA,1,5\nB,0,3\nB,1,4\n")
        >>> list(pp.read_replicates("tanks.csv", "Tank"))
        ['A', 'B']
    """
    for name in options.keys() - set(_Options._fields):
        raise unknown("option", name, _Options._fields)
    if (
        not (wanted := list(split) if isinstance(split, list | tuple) else [split])
        or None in wanted
    ):
        raise InputError("split must name the column that tells the replicates apart, or several.")
    return _read(path, wanted, _Options(**options))


class _Options(NamedTuple):
    time: Any = None
    columns: Any = None
    where: Mapping[Any, Any] | None = None
    by: Any = None
    repeats: str | None = None
    dates: str | None = None
    decimal: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: Any = None
    encoding: str | None = None
    missing: Any = ()
    century: int | None = None
    across: bool | None = None
    step: float | None = None
    censored: bool = False


@without_collecting()
def _read(path: PathLike, split: list[Any], given: _Options) -> dict[str, Series]:
    for name, value, choices in (
        ("repeats", given.repeats, ("keep", "mean")),
        ("dates", given.dates, ORDERS + PARTIAL_ORDERS),
        ("decimal", given.decimal, ".,"),
    ):
        if value is not None and value not in tuple(choices):
            raise unknown(f"value of {name}", value, choices)
    if given.century is not None and given.century not in range(1000, 3000, 100):
        raise InputError(f"century must be a year such as 1900, not {given.century!r}.")
    if given.step is not None and not (
        given.time is None and isinstance(given.step, numbers.Real) and 0 < given.step < np.inf
    ):
        raise InputError("step must be a positive number, and is for a table without time=.")
    try:
        columns = _columns(path, given)
        found = _parts(columns, split, given)
    except JaxppError as error:
        raise (
            error
            if isinstance(error, FileError) or str(error).startswith(str(path))
            else type(error)(f"{path}: {error}")
        ) from None
    warnings = [text for text, loud in columns.remarks.items() if loud]
    for text in warnings[:_MOST_WARNINGS]:
        warn(text)
    if len(warnings) > _MOST_WARNINGS:
        warn(f"The series' notes have {len(warnings) - _MOST_WARNINGS:,} more such remarks.")
    return found


def _columns(path: PathLike, given: _Options) -> Columns:
    grid = read_grid(path, given.sheet, given.separator, given.encoding)
    grid, limits = without_limits(grid) if given.censored else (grid, [])
    has_times = given.step is None
    is_open = given.header is None and has_times
    if sideways := turned(grid, given.across if is_open else given.across or False):
        table = find_table(sideways, sideways.rows[0].line)
    else:
        table = find_table(grid, given.header, has_times)
    missing = [given.missing] if isinstance(given.missing, str | int | float) else given.missing
    columns = Columns(table, given.decimal, set(map(str, missing)))
    if limits:
        columns.warn(
            f"The cells {', '.join(limits[:6])} were read as 0. Fit them with detection_limit= "
            "(--detection-limit), which takes one limit for each column."
        )
    if sideways:
        columns.warn("Time runs across this table, so its rows were taken as columns.")
    for above, row in itertools.pairwise(() if has_times else table.rows):
        if row.line > above.line + 1:
            columns.warn(
                f"Line {above.line + 1} has no cells, and takes no time. If it is a gap, write NA."
            )
    columns.keep_rows(given.where or {}, with_empty=not has_times)
    return columns


def _counted(columns: Columns, keys: list[int], given: _Options) -> Block:
    """Times from the rows' places, each within its own replicate and species."""
    assert given.step is not None
    keys = keys + ([] if given.by is None else [find_column(columns.names, given.by)])
    counters = collections.defaultdict[Any, Any](itertools.count)
    kinds = zip(*map(columns.labels, keys)) if keys else [()] * len(columns.table.rows)
    columns.note(f"The rows were taken to be {given.step:g} apart in time, from 0.")
    return Block(given.step * np.array([next(counters[kind]) for kind in kinds], float), [], None)


def _parts(columns: Columns, split: list[Any], given: _Options) -> dict[str, Series]:
    keys = [find_column(columns.names, name) for name in split]
    columns.filtered.update(keys)
    columns.split.update(keys)
    if given.step is None:
        blocks, origin = blocks_of(Clock(columns, given.dates, given.century), given.time)
    else:
        blocks, origin = [_counted(columns, keys, given)], None
    wanted = [given.columns] if isinstance(given.columns, str | int) else given.columns
    if not keys:
        return {"": series_of(columns, blocks, origin, wanted, given.by, given.repeats)}
    for row, i in itertools.product(columns.table.rows, keys):
        if not row.cells[i]:
            raise InputError(f"Line {row.line} has no value of {columns.title(i)}. Fill it in.")
    names, found = np.array(list(map(", ".join, zip(*map(columns.labels, keys))))), {}
    if len(kinds := list(dict.fromkeys(names.tolist()))) > MAX_REPLICATES:
        raise TooLargeError(
            f"The table would split into {len(kinds):,} series; the limit is {MAX_REPLICATES:,}. "
            "Keep some of them with where= (--where)."
        )
    for name in kinds:
        own = [block._replace(t=block.t[names == name]) for block in blocks]
        found[name] = series_of(
            columns.only(names == name), own, origin, wanted, given.by, given.repeats
        )
    return found
