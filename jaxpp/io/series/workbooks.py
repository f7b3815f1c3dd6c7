"""An .xlsx workbook as rows of cells. Its size is judged before any of it is parsed."""

import io
import re
import zipfile
from typing import Any, NamedTuple

from jaxpp.errors import InputError, JaxppError, TooLargeError, unknown
from jaxpp.io.series import cells
from jaxpp.io.series.rows import COMMENT, MAX_BYTES, MAX_CELLS, SAMPLE, Row, clean, within_limit

_LARGEST_UNPACKED = 10 * MAX_BYTES
_WIDEST_ROW = 16_384  # as the format says
_OTHER_ELEMENTS = 500_000  # styles, links and the like
_TAGS = {
    name: re.compile(rb"[<:]" + name.encode() + rb"[\s/>]") for name in ("c", "row", "si", "f")
}


class _Part(NamedTuple):
    cells: int
    has_formulas: bool
    says_its_size: bool  # if not, opening the workbook parses all of it


def _surveyed(archive: zipfile.ZipFile, name: str) -> _Part:
    counts, elements, says_its_size = dict.fromkeys(_TAGS, 0), 0, None
    with archive.open(name) as part:
        while counts["c"] <= MAX_CELLS and (piece := part.read(2**22).replace(b"\0", b"")):
            if b"<!ENTITY" in piece:
                raise ValueError("entities")
            if says_its_size is None:
                says_its_size = b"dimension " in piece[:5000]
            elements += piece.count(b"<") - piece.count(b"</")
            for tag, pattern in _TAGS.items():
                counts[tag] += len(pattern.findall(piece))
    within_limit(max(counts["row"], counts["si"]))
    filled = counts["c"] + counts["row"] + counts["si"]
    if counts["c"] <= MAX_CELLS and (
        elements > _OTHER_ELEMENTS + 4 * filled or counts["c"] > _WIDEST_ROW * (counts["row"] + 1)
    ):
        raise TooLargeError(f"The workbook's part {name[:60]!r} is too large. Save it as CSV.")
    return _Part(counts["c"], counts["f"] > 0, bool(says_its_size))


def _pages(content: bytes, sheet: Any) -> dict[str, list[Row]]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(part.file_size for part in archive.infolist()) > _LARGEST_UNPACKED:
        raise TooLargeError(
            f"Unpacked, the workbook is larger than the limit of {_LARGEST_UNPACKED / 1e6:g} MB."
        )
    pictures = (".png", ".jpg", ".jpeg", ".gif", ".emf", ".bin")
    parts = {n: _surveyed(archive, n) for n in archive.namelist() if not n.endswith(pictures)}
    within_limit(max(p.cells * (sheet is None or not p.says_its_size) for p in parts.values()))

    def opened(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)

    book = opened(values=True)
    names = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in names and sheet not in range(len(names)):
        raise unknown("sheet", sheet, names)
    chosen = names if sheet is None else [sheet if sheet in names else names[sheet]]
    surveys = {name: parts[book[name]._worksheet_path] for name in chosen}
    within_limit(max(part.cells for part in surveys.values()))
    typed = opened(values=False) if any(p.has_formulas for p in surveys.values()) else None
    return {
        name: _rows(book[name], typed[name] if typed and part.has_formulas else None)
        for name, part in surveys.items()
    }


def read_workbook(content: bytes, sheet: Any) -> list[Row]:
    """The rows of the chosen sheet, or of the only one that holds a table."""
    try:
        pages = _pages(content, sheet)
    except JaxppError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML and zip readers do
        raise InputError(
            f"This is not a readable .xlsx workbook ({type(error).__name__}). Save it again."
        ) from None
    tables = [
        name
        for name, rows in pages.items()
        if sum(sum(map(cells.is_value, row.cells)) > 1 for row in rows[:SAMPLE]) > 1
    ]
    if len(tables) > 1:
        raise InputError(
            f"The sheets {', '.join(tables)} all hold tables. Choose one with sheet= (--sheet)."
        )
    return pages[(tables or list(pages))[0]]


def _values(page: Any) -> Any:
    page.reset_dimensions()
    return page.iter_rows(values_only=True)


def _rows(values: Any, formulas: Any) -> list[Row]:
    rows, count, typed = [], 0, formulas and _values(formulas)
    for line, row in enumerate(_values(values), 1):
        within_limit(count := count + max(len(row), 1))
        if typed:  # a formula that was never calculated must not pass for a missing value
            row = [source if value is None else value for value, source in zip(row, next(typed))]
        texts = list(map(_cell_text, row))
        rows.append(Row(line, texts, bool(texts and COMMENT.match(texts[0]))))
    return rows


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # With an exponent, a stored number cannot be mistaken for one with a thousands separator.
        return f"{text}e0" if (text := str(value))[-4:-3] == "." else text
    return "" if value is None else clean(str(value))
