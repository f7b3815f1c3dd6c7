"""A text file or a spreadsheet as numbered rows of cells."""

import csv
import itertools
import re
from typing import Any, NamedTuple

from jaxpp.errors import InputError
from jaxpp.io.series import cells
from jaxpp.io.series.cells import is_under_a_limit
from jaxpp.io.series.rows import COMMENT, MAX_BYTES, MAX_CELLS, SAMPLE, Row, clean, within_limit
from jaxpp.io.series.workbooks import read_workbook
from jaxpp.modeling import text


class Grid(NamedTuple):
    rows: list[Row]
    separator: str | None  # " " for any white space; None for a spreadsheet


def read_grid(path: text.PathLike, sheet: Any, separator: str | None, encoding: str | None) -> Grid:
    """The rows that are not empty."""
    content = text.read_bytes(path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    grid = (
        Grid(read_workbook(content, sheet), None)
        if content.startswith(b"PK\3\4")
        else _from_text(text.decode(content, path, encoding), separator)
    )
    return Grid([row for row in grid.rows if any(row.cells)], grid.separator)


def _split(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    if separator == " ":
        return [
            (i, [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)])
            for i, line in enumerate(lines, 1)
        ]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read ({error}). Check its quotes."
        ) from None
    for (last, _), (line, row) in zip([(0, []), *rows], rows):
        if line > last + 1 and any(
            cell.count("\n") > 1 and cell.count(separator) > 2 and len(re.findall(r"\n[-\d]", cell))
            for cell in row
        ):
            raise InputError(
                f"A quote that opens before line {line} swallows whole rows. Close it."
            )
    return rows


def _separator(lines: list[str]) -> str:
    sample = list(
        itertools.islice(
            (line[:10_000] for line in reversed(lines) if re.search(r"\d", line)), SAMPLE
        )
    )
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in sample]
    for mark in ";\t|":
        if sum(mark in line.strip() for line in unquoted) > len(sample) / 2 and not (
            mark == "\t" and all(",\t" in line for line in unquoted)
        ):
            return mark

    def share_of_values(mark: str) -> float:
        found = [
            clean(cell)
            for line in sample
            for cell in _split([line], mark)[0][1][:SAMPLE]
            if cell.strip()
        ]
        return sum(map(cells.is_value, found)) / max(len(found), 1) * (len(found) > len(sample))

    return max(", ", key=share_of_values)


def _from_text(content: str, separator: str | None) -> Grid:
    within_limit(content.count("\n"))
    lines = content.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        separator, lines[0] = separator or declared[1], ""
    comments = {
        i: line[match.end() :] for i, line in enumerate(lines, 1) if (match := COMMENT.match(line))
    }
    lines = ["" if i in comments else line for i, line in enumerate(lines, 1)]
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator) or _separator(lines)
    if len(separator) != 1:
        raise InputError(f"separator must be one character, not {separator!r}.")
    if separator == " ":
        within_limit(sum(len(line.split(None, MAX_CELLS)) for line in lines if '"' not in line))
    else:
        within_limit(content.count("\n") + content.count(separator))
    rows = [Row(line, list(map(clean, row))) for line, row in _split(lines, separator)]
    rows += [
        Row(i, list(map(clean, _split([line.replace('"', "")], separator)[0][1])), True)
        for i, line in comments.items()
    ]
    within_limit(sum(len(row.cells) for row in rows))
    return Grid(sorted(rows) if comments else rows, separator)


def without_limits(grid: Grid) -> tuple[Grid, list[str]]:
    """With 0 in each cell that says it is under a limit; and the different ones of those cells."""
    cells = (cell for row in grid.rows for cell in row.cells)
    limits = dict.fromkeys(cell for cell in cells if is_under_a_limit(cell))
    rows = [row._replace(cells=["0" if c in limits else c for c in row.cells]) for row in grid.rows]
    return grid._replace(rows=rows), list(limits)
