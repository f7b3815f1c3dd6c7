"""Tables whose time runs across, with a row for each species."""

import itertools
import re

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.data.series import names_time, warn, words
from jaxpp.io.series import cells
from jaxpp.io.series.grids import Grid
from jaxpp.io.series.measurements import KEYS
from jaxpp.io.series.rows import SAMPLE, Row, within_limit

_TAGGED = re.compile(r"[Xtd]_?(\d+(?:\.\d+)?)")  # R writes the heading 1900 as X1900
_YEAR = re.compile(r"(1[6-9]|20)\d\d")
_TITLE_ROWS = 10


def _leading(row: Row) -> int:
    """How many cells of text come before the values."""
    return next((i for i, cell in enumerate(row.cells[:SAMPLE]) if cells.is_value(cell)), 0)


def _untagged(row: Row) -> Row:
    found = [m[1] if (m := _TAGGED.fullmatch(cell)) else cell for cell in row.cells]
    return row._replace(cells=found) if sum(map(str.__ne__, found, row.cells)) > 2 else row


def _could_be_times(texts: list[str]) -> tuple[bool, bool]:
    """Whether they could, and whether they could hardly be anything else."""
    if len(texts) < 3 or not all(map(cells.is_value, texts)):
        return False, False
    if not any(cells.is_number(cells.bare(text)) for text in texts):
        return True, True
    numbers = [cells.read_number(text.replace(",", "."), ".") for text in texts]
    steps = np.diff(np.array(numbers, float))
    return bool((steps > 0).all()), bool(np.allclose(steps, steps[0]))


def _unclear(head: Row) -> InputError:
    return InputError(
        f"Time may run across, along line {head.line}, or down a column. Settle it with "
        "across=True or across=False (--across or --down)."
    )


def turned(grid: Grid, across: bool | None) -> Grid | None:
    """The grid with its rows as columns, if time runs across; each line is then a column."""
    rows = [row for row in grid.rows if not row.comment and sum(map(bool, row.cells)) > 1]
    if across is False or len(rows) < 2:
        return None
    for start, head in enumerate(map(_untagged, rows[:_TITLE_ROWS])):
        lead, body = _leading(head), rows[start + 1 :]
        end = next(
            (i for i in range(len(head.cells), 0, -1) if cells.is_value(head.cells[i - 1])), 0
        )
        could, surely = _could_be_times(list(filter(None, head.cells[lead:end][:SAMPLE])))
        # Without labels, only a long and even first row hints at it.
        bare = across or (surely and not start and end > max(len(rows), 3))
        if could and body and (lead or bare):
            break
    else:
        if across:
            raise InputError("across= needs a row of three or more rising times.")
        return None
    labels = [" ".join(filter(None, row.cells[:lead])) for row in body]
    if not (across or lead):
        raise _unclear(head)
    labels = labels if lead else [str(i + 1) for i in range(len(body))]
    if not across:
        corner, is_numbered = head.cells[lead - 1], any(cells.is_value(r.cells[0]) for r in body)
        # With numbers down the side, only years or dates along the top say which way time runs.
        is_dated = all(_YEAR.fullmatch(c) or cells.is_date(c) for c in head.cells[lead:end])
        are_times = names_time(corner) or all(
            _YEAR.fullmatch(row.cells[0]) or cells.is_date(row.cells[0]) for row in body
        )
        if not all(labels) or (is_numbered and (are_times or start or not is_dated)):
            return None
        surely |= is_numbered
        headed = any(names_time(cell) for row in rows[:start] for cell in row.cells)
        named = (
            not corner or names_time(corner) or bool(set(words(" ".join(head.cells[:lead]))) & KEYS)
        )
        if not named and (headed or start or len(set(labels)) < len(labels) or len(body) > SAMPLE):
            return None
        if not (named or surely):
            raise _unclear(head)
    within_limit(len(head.cells) * len(body))
    for name in filter(None, head.cells[end:]):
        warn(f"The column {name!r} is not one of the times, and was left out.")
    kept = slice(lead, end if any(head.cells[end:]) else None)
    lines = itertools.zip_longest(*(row.cells[kept] for row in (head, *body)), fillvalue="")
    table = [
        Row(max(lead, 1), ["time", *labels]),
        *(Row(i, list(own)) for i, own in enumerate(lines, max(lead, 1) + 1)),
    ]
    return Grid(
        [row for row in table if any(row.cells)], None if grid.separator == " " else grid.separator
    )
