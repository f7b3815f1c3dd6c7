"""A web as a matrix, with names on its rows, its columns, both or neither."""

from typing import NamedTuple

from jaxpp.communities.web import Web
from jaxpp.errors import InputError
from jaxpp.io.series.rows import Row
from jaxpp.io.webs.lists import ROLES
from jaxpp.io.webs.sheets import Masses, Sheet, heads_a_mass, unclear, warn, web_of, words

_MARGINS = ("total", "totals", "sum", "all", "grand total")


class _Frame(NamedTuple):
    header: list[str]  # without its corner; empty if there is none
    has_names: bool  # of the rows
    body: list[Row]


def _frame(sheet: Sheet) -> _Frame:
    """Names that are numbers show in the shape: pandas leaves the corner empty, and R out."""
    (_, first, _), *rest = sheet.rows
    is_numbered = any(first == ["", *map(str, range(k, k + len(rest)))] for k in (0, 1))
    has_text = any(sheet.entry(cell) is None for cell in first[1:])
    has_header = has_text or (len(rest) > 1 and (is_numbered or len(first) == len(rest)))
    body = rest if has_header else sheet.rows
    width = max((len(row.cells) for row in body), default=0)
    has_names = any(sheet.entry(row.cells[0]) is None for row in body)
    has_names |= has_header and (not first[0] or width == len(first) + 1)
    header = first[has_names and len(first) >= width :] if has_header else []
    while header and not header[-1]:
        header = header[:-1]
    return _Frame(header, has_names, body)


def _as_rows_have_them(columns: list[str], rows: list[str]) -> list[str]:
    """R turns "Daphnia pulex" into Daphnia.pulex, and 1 into X1 or V1, in a header alone."""
    known = {"".join(words(name)): name for name in rows}

    def own(name: str) -> str:
        key = "".join(words(name))
        return known.get(key) or known.get(key[name.startswith(("X", "V")) :], name)

    return [name if name in rows else own(name) for name in columns]


def _names(frame: _Frame, columns: list[int]) -> tuple[list[str], list[str]]:
    """Of the rows, and of those columns."""
    across = [frame.header[i] if frame.header else f"s{i}" for i in columns]
    down = [row.cells[0] for row in frame.body] if frame.has_names else across
    across = _as_rows_have_them(across, down) if frame.header else down
    if len(down) != len(frame.body) or len(across) != len(columns) or not down:
        raise InputError(
            f"Its matrix has {len(frame.body)} rows and {len(columns)} columns. Make it square, or "
            "name both the rows and the columns. A list of links needs the headers consumer and "
            "resource."
        )
    for names in (down, across):
        if bad := [name for name in names if not name or names.count(name) > 1]:
            raise InputError(
                f"The name {bad[0]!r} is empty, or stands twice. Name each species once."
            )
    if len(down) == len(across) > 2 and set(down).isdisjoint(across):
        warn("No row has the name of a column, so they are taken as different species.")
    return down, across


def read(sheet: Sheet, rows: str | None) -> Web:
    while len(sheet.rows) > 2 and not any(sheet.rows[0].cells[1:]):
        if sheet.entry(sheet.rows[0].cells[0]) is not None:
            break
        del sheet.rows[0]  # a title
    header, has_names, body = frame = _frame(sheet)
    size = len(header) or max((len(row.cells) for row in body), default=0) - has_names
    weighed = [i for i, cell in enumerate(header) if heads_a_mass(cell)][:1]
    margins = [i for i, cell in enumerate(header) if cell.casefold() in _MARGINS]
    columns = [i for i in range(size) if i not in weighed + margins]
    body = [row for row in body if row.cells[0].casefold() not in _MARGINS]
    frame = frame._replace(body=body)
    (down, across), pairs, masses = _names(frame, columns), [], Masses()
    for name, row in zip(down, body):
        line = row.cells[has_names:]
        # A workbook leaves out the empty cells that end a row.
        if any(line[size:]) or (len(line) < size and "0" in line):
            raise InputError(f"Line {row.line} has {len(line)} entries, and others have {size}.")
        line += [""] * size
        pairs += [(name, other) for i, other in zip(columns, across) if sheet.link(row, line[i])]
        if weighed and (mass := sheet.mass(row, line[weighed[0]])):
            masses[name] = [mass]
    if rows is None:
        raise unclear("matrix", "its rows are")
    corner = set(words(sheet.rows[0].cells[0])) if header and has_names else set()
    if (
        corner
        and corner <= ROLES["resources" if rows == "consumers" else "consumers"]
        and corner.isdisjoint(header)
    ):
        warn(f"Its first column is headed {sheet.rows[0].cells[0]!r}, but is read as the {rows}.")
    return web_of(
        pairs if rows == "consumers" else [(b, a) for a, b in pairs], down + across, masses
    )
