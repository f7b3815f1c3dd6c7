"""What a cell of a table says: a number, a date, a missing value or text."""

import re
import unicodedata
from collections.abc import Iterable

from jaxpp.errors import InputError
from jaxpp.io.series import dates

MISSING = frozenset({
    "", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "missing", "nd", "n.d.",
    "n/d", "<na>", "#n/a", "#na", "#nv", "-", "--", "---", "–", "—", ".", "..", "...", "?", "\\n",
    "nat",
})  # fmt: skip
_GROUPS = re.compile(r"[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.A,
    )
    for mark, other in ((".", ","), (",", "."))
}
_PLAIN = re.compile(r"[-+]?\d++(?:\.\d*+)?(?:[eE][-+]?\d++)?", re.A)  # as most numbers are
_MARKED = re.compile(r"(.*?\d) ?(?:%|%? ?(?:±|\+/-|\+-) ?[\d.,]+ ?%?)")
_WIDE = str.maketrans("０１２３４５６７８９．－−", "0123456789.--")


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


def bare(cell: str) -> str:
    """The number in "10%" or "10 ± 2"; any other cell as it is."""
    marked = len(cell) < 60 and _MARKED.fullmatch(cell)
    return marked[1] if marked and is_number(marked[1]) else cell


def is_under_a_limit(cell: str) -> bool:
    return cell.startswith("<") and is_number(cell[1:].strip())


def is_date(cell: str) -> bool:
    return not is_number(cell) and any(dates.read_date(cell, order) for order in dates.ORDERS)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or bare(cell) != cell or bool(dates.form_of(cell))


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
    for cell in (bare(cell) for cell in cells if "." in cell or "," in cell):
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
