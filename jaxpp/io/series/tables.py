"""Finding the table in a grid: its header, and its rows among titles, units and notes."""

import collections
import re
from typing import Any, NamedTuple

from jaxpp.errors import InputError
from jaxpp.fitting.data.series import names_time, warn, words
from jaxpp.io.series import cells
from jaxpp.io.series.grids import Grid
from jaxpp.io.series.rows import Row, within_limit

_UNIT = re.compile(
    r"[(\[].*[)\]]|[^()]*[/#%^µ°][^()]*|(x|×) ?\d.*|1,?000s?|-|[dhsgn]|no\.?|(.* )?per .*"
    r"|(in )?(thousand|million|individual|ind|count|number|animal|cell|pelt|unit"
    r"|day|year|yr|week|hour|month|min|sec|mg|kg|ml)s?\.?( of .*| pelts)?",
    re.I,
)
NO_TIMES = (
    "If there is no column of times, give step= (--step), the time from each row to the next."
)
_MOST_ABOVE = 500  # rows of text between the header and the data
_MOST_WARNINGS = 5
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "median", "sd", "min", "max", "summe")


class Sheet(NamedTuple):
    names: list[str]  # positions, where there is no header
    rows: list[Row]
    numeric: list[int]  # the columns that mostly hold numbers or dates
    separator: str | None
    above: tuple[str, ...] = ()  # the row over the header, where digitisers name their curves

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]


def _cell(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""


def _width(row: Row) -> int:
    width = len(row.cells)
    while not row.cells[width - 1]:
        width -= 1
    return width


def _numeric_columns(rows: list[Row]) -> list[int]:
    sample = [row for row in rows[:: len(rows) // 500 + 1] if any(map(cells.is_value, row.cells))]
    filled, values = collections.Counter[int](), collections.Counter[int]()
    for row in sample:
        present = [i for i, cell in enumerate(row.cells) if not cells.is_missing(cell)]
        filled.update(present)
        values.update(i for i in present if cells.is_value(row.cells[i]))
    return sorted(i for i, count in filled.items() if values[i] >= count / 2)


def _pick_header(candidates: list[Row], numeric: list[int]) -> Row | None:
    """Of the wide rows of text above the data, the one least like a row of units or a title."""

    def rank(row: Row) -> tuple[float, bool, bool, int]:
        texts = [cell[:200] for cell in row.cells if cell]
        others = [cell for cell in texts if not names_time(cell)]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in others) / max(len(others), 1)
        return (
            units,
            not any(map(names_time, texts)),
            len(set(others)) < len(others),
            -sum(bool(_cell(row, i)) for i in numeric),
        )

    best = sorted(candidates[-_MOST_ABOVE:], key=rank)
    if len(best) > 1 and rank(best[0]) == rank(best[1]) and best[0].cells != best[1].cells:
        raise InputError(
            f"Lines {best[0].line} and {best[1].line} could both be the header. Settle it "
            "with header=LINE (--header)."
        )
    return best[0] if best else None


def find_table(grid: Grid, header: int | None, has_times: bool = True) -> Sheet:
    """`header` is the header's line, 0 if there is none, or None to find it."""
    rows = [row for row in grid.rows if not row.comment]
    numeric = _numeric_columns([row for row in rows if row.line > (header or 0)])
    if len(numeric) < 1 + has_times:
        raise InputError(
            "No table was found: it needs a column of times and at least one of numbers. If "
            "the columns were not told apart, give separator= (--separator). " + NO_TIMES
        )

    def is_text(row: Row) -> bool:
        first = next((cell for i in numeric if (cell := _cell(row, i))), "")
        return not cells.is_value(first) and not (
            cells.is_missing(first) and any(cells.is_value(_cell(row, i)) for i in numeric)
        )

    def is_wide(row: Row) -> bool:
        return sum(map(bool, row.cells)) >= max(1 + has_times, len(numeric) - 1)

    def is_title(at: int) -> bool:
        """A row with a number in it, such as "Version, 2", above a header that is to come."""
        headed = any(
            is_text(row) and any(map(names_time, row.cells)) and is_wide(row) for row in rows[:at]
        )
        return not headed and any(
            is_text(row) and is_wide(row) and any(map(names_time, row.cells))
            for row in rows[at + 1 : at + 4]
        )

    start = next(
        (
            i
            for i, row in enumerate(rows)
            if row.line > (header or 0)
            and not is_text(row)
            and (header is not None or not is_title(i))
        ),
        None,
    )
    if start is None:
        raise InputError("No rows of data were found below the header.")
    for row in rows[max(start - 1, 0) : start] if header is None else ():
        if (
            sum(cells.is_value(_cell(row, i)) for i in numeric) == len(numeric) - 1
            and _cell(row, numeric[0])[:1].isdigit()
        ):
            start -= 1  # a row of data with a slip in its first cell, which must be reported
    while not has_times and start and all(map(cells.is_missing, rows[start - 1].cells)):
        start -= 1  # a gap counts, where the rows' places are the times
    width = max(map(_width, [row for row in rows[start : start + 500] if not is_text(row)]))
    if header is not None:
        head = next((row for row in grid.rows if row.line == header), None)
        if head is None and header:
            raise InputError(f"header={header} names a line that is empty or does not exist.")
        head = (head and head.comment and _respaced(head, width)) or head
    else:
        above = [
            row
            for row in rows[:start]
            if is_text(row)
            and is_wide(row)
            and (grid.separator != " " or len(row.cells) in (width, width - 1))
        ]
        last = [row for row in grid.rows if row.comment and row.line < rows[start].line][-2:]
        fitting = list(filter(None, (_respaced(row, width) for row in last)))
        head = _pick_header(
            above or [row for row in fitting if any(map(names_time, row.cells))], numeric
        )
        if head is None and fitting:
            warn(
                f"The comment on line {fitting[-1].line} has a word for each column, but was not "
                f"taken as the header. If it is, give header={fitting[-1].line} (--header)."
            )
        if (
            head is None
            and start
            and any(map(names_time, rows[start - 1].cells))
            and grid.separator == " "
        ):
            head = _spaced_header(rows[start - 1], width)
    names = [str(i) for i in range(width)] if head is None else list(head.cells)
    body = _body(rows[start:], head, is_text)
    if head is not None and _has_row_names(body, len(names), grid.separator):
        names.insert(0, "")  # R writes row names without a heading
    within_limit(len(body) * len(names) // 2)  # short rows are filled up
    short = [
        row for row in body if len(row.cells) < len(names) and grid.separator not in (None, " ")
    ]
    _warn_of(
        [
            f"Line {row.line} has only {len(row.cells)} of {len(names)} cells; the last were "
            "taken as missing."
            for row in short
            if not all(map(cells.is_missing, row.cells))
        ]
    )
    _warn_of(
        [
            f"Line {row.line} ends in a remark ({_cell(row, len(names))[:40]!r}), "
            "which was left out."
            for row in body
            if _has_remark(row, len(names), grid.separator)
            and not _cell(row, len(names)).startswith("#")
        ]
    )
    over = [row.cells for row in rows[:start] if head is not None and row.line < head.line]
    return Sheet(
        names,
        [_fitted(row, len(names), grid.separator) for row in body],
        [i for i in numeric if i < len(names)],
        grid.separator,
        tuple(over[-1]) if over else (),
    )


def _respaced(comment: Row, width: int) -> Row | None:
    """A comment with a name for each column. It may be set with spaces where the rows are not."""
    if not any(comment.cells):
        return None
    if _width(comment) == width:
        return comment
    text = " ".join(comment.cells)
    ways = (re.findall(r"[^\s,;]+(?: [(\[][^)\]]*[)\]])?", text), re.split(r" ?[,;] ?", text))
    return next((comment._replace(cells=names) for names in ways if len(names) == width), None)


def _has_row_names(body: list[Row], width: int, separator: str | None) -> bool:
    """With commas, one more number in every row may also come from a decimal comma."""
    first = [row.cells[0] for row in body]
    if not body or any(len(row.cells) != width + 1 for row in body) or not body[0].cells[-1]:
        return False
    counted = first == [str(i + 1) for i in range(len(body))]
    plain = separator == " " or not any(map(cells.is_number, first))
    shifted = all(map(cells.is_value, body[0].cells[:-1])) and not cells.is_value(body[0].cells[-1])
    return counted or (plain and not shifted and len(set(first)) == len(first))


def _has_remark(row: Row, width: int, separator: str | None) -> bool:
    """Text after the last column, which is not just that column moved along by a comma."""
    rest = list(filter(None, row.cells[width:]))
    ends_in_value = rest and (cells.is_value(row.cells[width - 1]) or not row.cells[width - 1])
    return bool(ends_in_value and separator != " " and not any(map(cells.is_value, rest)))


def _warn_of(lines: list[str]) -> None:
    for message in lines[:_MOST_WARNINGS]:
        warn(message)
    if len(lines) > _MOST_WARNINGS:
        warn(f"The same goes for {len(lines) - _MOST_WARNINGS:,} more lines.")


def _spaced_header(row: Row, width: int) -> Row:
    """In a table set with spaces, "time (days)" is one name."""
    names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row.cells))
    if len(names) != width:
        raise InputError(
            f"Line {row.line} has {len(names)} names for {width} columns. Put names with "
            "spaces in quotes, or remove the line."
        )
    return Row(row.line, names)


def _body(rows: list[Row], head: Row | None, is_text: Any) -> list[Row]:
    """Without repeated headers, and without the notes and totals at the foot."""
    rows = [row for row in rows if head is None or row.cells != head.cells]
    notes = []
    while rows and is_text(rows[-1]):
        last = rows[-1]
        if (
            any(map(cells.is_value, last.cells))
            and len(last.cells) == len(rows[0].cells)
            and not set(words(last.cells[0])) & set(_SUMMARIES)
        ):
            break  # more likely a row of data with a slip in it, which must be reported
        if not all(map(cells.is_missing, rows.pop().cells)):
            notes.append(
                f"Line {last.line} ({last.cells[0][:40]!r}) is below the table and was left out."
            )
    _warn_of(notes)
    return rows


def _fitted(row: Row, width: int, separator: str | None) -> Row:
    if len(row.cells) == width:
        return row
    if _width(row) > width and not (
        row.cells[width].startswith("#") or _has_remark(row, width, separator)
    ):
        raise InputError(
            f"Line {row.line} has {_width(row)} cells, and the header {width}. Name every "
            "column; with decimal commas, separate cells by semicolons."
        )
    if len(row.cells) < width and separator == " ":
        raise InputError(
            f"Line {row.line} has {len(row.cells)} of {width} cells, so it is unclear which "
            "is missing. Write NA in its place."
        )
    return Row(row.line, (row.cells + [""] * width)[:width])
