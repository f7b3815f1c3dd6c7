"""A text file or a spreadsheet as numbered rows of cells."""

import csv
import io
import re
import zipfile
from typing import Any, NamedTuple

from jaxpp.errors import InputError, JaxppError, TooLargeError, unknown
from jaxpp.io.series import cells
from jaxpp.modeling import text

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
_COMMENT = re.compile(r'\s*"?(#(?![Nn]/?[AaVv]\b)|%|//)+\s*')
_SAMPLE = 300


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


class Grid(NamedTuple):
    rows: list[Row]
    separator: str | None  # " " for any white space; None for a spreadsheet


def read_grid(path: text.PathLike, sheet: Any, separator: str | None, encoding: str | None) -> Grid:
    """The rows that are not empty."""
    content = text.read_bytes(path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    grid = (
        _from_workbook(content, sheet)
        if content.startswith(b"PK\3\4")
        else _from_text(text.decode(content, path, encoding), separator)
    )
    return Grid([row for row in grid.rows if any(row.cells)], grid.separator)


def _within_limit(count: int) -> None:
    if count > MAX_CELLS:
        raise TooLargeError(
            f"The table has more than the limit of {MAX_CELLS:,} cells. Split or thin it."
        )


def _clean(cell: str) -> str:
    return " ".join(cell.replace("\u200b", "").split())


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
    for line, row in rows:
        if any(
            cell.count("\n") > 1 and cell.count(separator) > 2 and len(re.findall(r"\n[-\d]", cell))
            for cell in row
        ):
            raise InputError(
                f"A quote that opens before line {line} swallows whole rows. Close it."
            )
    return rows


def _separator(lines: list[str]) -> str:
    sample = [line for line in lines if re.search(r"\d", line)][-_SAMPLE:]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in sample]
    for mark in ";\t|":
        if sum(mark in line.strip() for line in unquoted) > len(sample) / 2 and not (
            mark == "\t" and all(",\t" in line for line in unquoted)
        ):
            return mark

    def share_of_values(mark: str) -> float:
        found = [
            _clean(cell) for line in sample for cell in _split([line], mark)[0][1] if cell.strip()
        ]
        return sum(map(cells.is_value, found)) / max(len(found), 1) * (len(found) > len(sample))

    return max(", ", key=share_of_values)


def _from_text(content: str, separator: str | None) -> Grid:
    lines = content.split("\n")
    _within_limit(len(lines) + max(map(content.count, ",;\t|")))
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        separator, lines[0] = separator or declared[1], ""
    comments = {
        i: line[match.end() :] for i, line in enumerate(lines, 1) if (match := _COMMENT.match(line))
    }
    lines = ["" if i in comments else line for i, line in enumerate(lines, 1)]
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator) or _separator(lines)
    if len(separator) != 1:
        raise InputError(f"separator must be one character, not {separator!r}.")
    rows = [Row(line, list(map(_clean, row))) for line, row in _split(lines, separator)]
    rows += [
        Row(i, list(map(_clean, _split([line.replace('"', "")], separator)[0][1])), True)
        for i, line in comments.items()
    ]
    _within_limit(sum(len(row.cells) for row in rows))
    return Grid(sorted(rows), separator)


def _from_workbook(content: bytes, sheet: Any) -> Grid:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 10 * MAX_BYTES
        ):
            raise TooLargeError(
                f"Unpacked, the workbook is larger than the limit of {MAX_BYTES / 1e5:g} MB."
            )
        books = [
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag)
            for flag in (True, False)
        ]
        names = [page.title for page in books[0].worksheets]
        if sheet is not None and sheet not in names and sheet not in range(len(names)):
            raise unknown("sheet", sheet, names)
        chosen = names if sheet is None else [sheet if sheet in names else names[sheet]]
        pages = {name: _sheet_rows(*(book[name] for book in books)) for name in chosen}
    except JaxppError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML and zip readers do
        raise InputError(
            f"This is not a readable .xlsx workbook ({type(error).__name__}). Save it again."
        ) from None
    tables = [
        name
        for name, rows in pages.items()
        if sum(sum(map(cells.is_value, row.cells)) > 1 for row in rows[:_SAMPLE]) > 1
    ]
    if len(tables) > 1:
        raise InputError(
            f"The sheets {', '.join(tables)} all hold tables. Choose one with sheet= (--sheet)."
        )
    return Grid(pages[(tables or chosen)[0]], None)


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    rows, count = [], 0
    for page in (values, formulas):
        page.reset_dimensions()
    for line, (row, typed) in enumerate(
        zip(values.iter_rows(values_only=True), formulas.iter_rows(values_only=True)), 1
    ):
        # A formula that was never calculated must not pass for a missing value.
        texts = [
            _cell_text(source if value is None else value) for value, source in zip(row, typed)
        ]
        _within_limit(count := count + len(texts) + 1)
        rows.append(Row(line, texts, bool(texts and _COMMENT.match(texts[0]))))
    return rows


def _cell_text(value: Any) -> str:
    # With an exponent, a stored number cannot be mistaken for one with a thousands separator.
    text = "" if value is None else _clean(str(value))
    return f"{text}e0" if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
