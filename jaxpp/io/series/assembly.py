"""From a table's columns to series."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.data.series import Series, find_column, names_time, time_word
from jaxpp.io.series import measurements
from jaxpp.io.series.clock import Clock, Times
from jaxpp.io.series.columns import Columns
from jaxpp.io.series.measurements import Values
from jaxpp.io.series.time_columns import own_times, time_columns


class Block(NamedTuple):
    """Measurements that share their times."""

    t: np.ndarray  # for each row; NaN where it has none of them
    clock: list[int]
    served: list[int] | None  # None for all


def blocks_of(clock: Clock, time: Any) -> tuple[list[Block], str | None]:
    """With the date from which their times count."""
    columns, read = clock.columns, list[tuple[Block, Times]]()
    for index, served in own_times(columns, time).items():
        rows = np.array(
            [not all(columns.is_missing(r.cells[i]) for i in served) for r in columns.table.rows]
        )
        times, t = (
            clock._replace(columns=columns.only(rows)).read([index]),
            np.full(len(rows), np.nan),
        )
        t[rows] = times.t
        read.append((Block(t, [index], served), times))
    if read:
        columns.note("Each time column serves the measurements that follow it.")
    else:
        times = clock.read(used := time_columns(columns, time))
        read.append((Block(times.t, used, None), times))
    origin = min((times.origin for _, times in read if times.origin), default=None)
    for block, times in read:
        if origin and times.origin:
            block.t[:] += (times.origin - origin) / datetime.timedelta(1)
    return [block for block, _ in read], str(origin).removesuffix(" 00:00:00") if origin else None


def _curve_names(columns: Columns, blocks: list[Block]) -> list[str]:
    """A digitiser heads every curve X and Y, and writes its name above."""
    names, above = list(columns.names), columns.table.above
    for block in blocks:
        title = above[block.clock[0]] if block.clock[0] < len(above) else ""
        for i in (i for i in block.served or () if columns.names.count(columns.names[i]) > 1):
            names[i] = title if title and block.served == [i] else f"{names[i]} {title or i}"
    return names


def _merged(columns: Columns, blocks: list[Block], wanted: Any, repeats: str | None) -> Values:
    titles, parts = _curve_names(columns, blocks), []
    asked = None if wanted is None else [find_column(titles, name) for name in wanted]
    usual = measurements.measured(columns, {i for block in blocks for i in block.clock})
    chosen = usual if asked is None else asked
    for t, clock, served in blocks:
        if (own := [i for i in served or () if i in chosen]) and (rows := ~np.isnan(t)).any():
            part = measurements.read_values(
                columns.only(rows), t[rows], set(clock), own, None, repeats
            )
            y = np.full((len(part.t), len(chosen)), np.nan)
            y[:, list(map(chosen.index, own))] = part.y
            parts.append((part.t, y))
    if not parts:
        raise InputError(
            "No column of measurements was found. Name them with columns= (--columns)."
        )
    t, y = map(np.concatenate, zip(*parts))
    t, y = (
        (np.sort(t), y[t.argsort(kind="stable")])
        if repeats == "keep"
        else measurements.by_time(t, y)
    )
    return Values(t, y, [titles[i] for i in chosen], {*chosen, *(b.clock[0] for b in blocks)})


def series_of(
    columns: Columns,
    blocks: list[Block],
    origin: str | None,
    wanted: Any,
    by: Any,
    repeats: str | None,
) -> Series:
    if len(blocks) == 1:
        values = measurements.read_values(
            columns, blocks[0].t, set(blocks[0].clock), wanted, by, repeats
        )
    elif by is not None:
        raise InputError("by= is for long format, but here each species has its own time column.")
    else:
        values = _merged(columns, blocks, wanted, repeats)
    word = time_word(columns.names[blocks[0].clock[0]]) if blocks[0].clock else None
    for name in (k for k in values.names if word not in (None, "x") and time_word(k) == word):
        if names_time(name) and wanted is None and len(blocks) == 1:
            columns.warn(
                f"{name!r} is named like a time, but was read as a measurement. A time column of "
                "its own must stand before the columns that it serves."
            )
    if len(set(values.names)) < len(values.names):
        raise InputError(
            f"Columns share a name: {', '.join(values.names)}. Rename them, or choose by "
            "position with columns=."
        )
    measurements.report_left_out(columns, values.used, wanted is not None)
    labels = measurements.constants(columns, values.used)
    return Series(values.t, values.y, tuple(values.names), origin, labels, tuple(columns.remarks))
