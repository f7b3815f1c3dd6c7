"""What a cell of a table says: a number, a date, a missing value or text."""

import contextlib
import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterable

from jaxpp.errors import InputError

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "null",
        "none",
        "nil",
        "missing",
        "nd",
        "n.d.",
        "n/d",
        "<na>",
        "#n/a",
        "#na",
        "#nv",
        "-",
        "--",
        "---",
        "–",
        "—",
        ".",
        "..",
        "...",
        "?",
        "\\n",
        "nat",
    ]
)
SENTINELS = (-99.0, -999.0, -9999.0, -99999.0, -999.9, -99.9)
_GROUPS = re.compile(r"[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.A,
    )
    for mark, other in ((".", ","), (",", "."))
}
_PLAIN = re.compile(r"[-+]?\d++(?:\.\d*+)?(?:[eE][-+]?\d++)?", re.A)  # as most numbers are
_LONGEST_DATE = 60
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"[T ]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(Z|UTC|[-+]\d\d:?\d\d)?$", re.I
)
_DATE = re.compile(
    (
        r"(\d{1,4}|[A-Za-z]{3,9})[-/. ]+(\d{1,2}|[A-Za-z]{3,9})[-/., ]+(\d{1,4})|"
        r"(\d{4})[-/](\d\d?)|([A-Za-z]{3,9})[- ](\d{4})"
    ),
    re.A,
)
_WIDE = str.maketrans("０１２３４５６７８９．－−", "0123456789.--")
ORDERS = ("ymd", "dmy", "mdy")


def label_key(cell: str) -> str:
    """One spelling for a label, whatever its case, Unicode form or final full stop."""
    return unicodedata.normalize("NFKC", cell).casefold().strip().rstrip(".")


def _plain(cell: str) -> str:
    return _GROUPS.sub("", cell.translate(_WIDE))


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    text = _plain(cell)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_date(cell: str) -> bool:
    return not is_number(cell) and any(read_date(cell, order) for order in ORDERS)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def read_number(cell: str, decimal: str) -> float | None:
    if _PLAIN.fullmatch(cell) and (decimal == "." or "." not in cell):
        return float(cell)
    text = _plain(cell)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))


def decimal_mark(cells: Iterable[str], separator: str | None) -> str:
    """The mark that all the numbers agree with. "1,234" alone could have either."""
    doubtful = None
    for cell in (cell for cell in cells if "." in cell or "," in cell):
        readings = {mark: read_number(cell, mark) for mark in _NUMBER}
        if len(possible := [mark for mark, value in readings.items() if value is not None]) == 1:
            return possible[0]
        if possible and readings["."] != readings[","] and ("," in cell or separator == ";"):
            doubtful = cell
    if doubtful:
        raise InputError(
            f"{doubtful!r} could have a decimal mark or a thousands separator. Settle it with "
            "decimal='.' or decimal=',' (--decimal)."
        )
    return "."


def _part(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3].lower()) + 1


def read_date(cell: str, order: str) -> datetime.datetime | None:
    """The date in that order of year, month and day, if it can be read so."""
    if len(cell) > _LONGEST_DATE:
        return None
    clock = _CLOCK.search(cell)
    match = _DATE.fullmatch(cell[: clock.start()] if clock else cell)
    if match is None:
        return None
    parts = (
        dict(zip(order, match.groups()[:3]))
        if match[1]
        else {"y": match[4] or match[7], "m": match[5] or match[6], "d": "1"}
    )
    if (
        not (parts["y"].isdigit() and parts["d"].isdigit())
        or len(parts["y"]) not in (2, 4)
        or len(parts["d"]) > 2
    ):
        return None
    if order == "ymd" and len(parts["y"]) == 2 and "-" not in cell:
        return None
    with contextlib.suppress(ValueError, OverflowError):
        year = int(parts["y"]) + (
            0 if len(parts["y"]) == 4 else 2000 if int(parts["y"]) < 69 else 1900
        )
        day = datetime.datetime(year, _part(parts["m"]), int(parts["d"]))
        if not clock:
            return day
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        zone = re.sub(r"[:A-Za-z]", "", clock[5] or "") or "+0000"
        shift = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:]))
        return day + datetime.timedelta(
            hours=hour, minutes=int(clock[2]) - shift, seconds=float(clock[3] or 0)
        )
    return None


def read_dates(cells: list[str], lines: list[int], order: str | None) -> list[datetime.datetime]:
    """A column of dates, in the one order that fits them all."""
    readings = {
        o: list(filter(None, itertools.takewhile(bool, (read_date(cell, o) for cell in cells))))
        for o in ([order] if order else ORDERS)
    }
    whole = {o: dates for o, dates in readings.items() if len(dates) == len(cells)}
    if not whole:
        row = max(map(len, readings.values()))
        raise InputError(
            f"Line {lines[row]}: {cells[row]!r} is not a date like the others. Correct it."
        )
    first, *others = whole.values()
    for other in others:
        if other != first:
            cell = next(cell for cell, a, b in zip(cells, first, other) if a != b)
            choices = " or ".join(f"dates={o!r}" for o in whole)
            raise InputError(
                f"In a date such as {cell!r}, day and month are ambiguous. Settle it with "
                f"{choices} (--dates)."
            )
    return first
