"""Dates, and the other forms in which people write a time."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Iterable

from jaxpp.errors import InputError

ORDERS = ("ymd", "dmy", "mdy")
PARTIAL_ORDERS = ("my", "md")  # of "Nov-20"
_LONGEST_DATE = 60
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"[T ]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(Z|UTC|[-+]\d\d:?\d\d)?$", re.I
)
_DATE = re.compile(
    (
        r"(\d{1,4}|[A-Za-z]{3,9})[-/. ]+(\d{1,2}|[A-Za-z]{3,9})[-/., ]+(\d{1,4})|"
        r"(\d{4})[-/](\d\d?|[A-Za-z]{3,9})|([A-Za-z]{3,9})[- ](\d{4})"
    ),
    re.A,
)
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_UNIT = r"(?:day|week|wk|month|year|yr|hour|hr|min|minute|generation|gen)s?"
FORMS = {
    name: re.compile(pattern, re.I | re.A)
    for name, pattern in {
        "clock": r"(\d{1,4})(?::([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?|(?= ?[ap]m)) ?([ap]m)?",
        "season": r"(\d{4}|\d\d(?=/\d\d$)) ?[-/–] ?(\d\d?|\d{4})",
        "month": rf"({_MONTH})",
        "month and number": rf"({_MONTH})[- /']+(\d\d?)",
        "day and month": rf"(\d\d?)[- /.]+({_MONTH})",
        "month and year": r"(\d\d?)[-/](\d{4})",
        "counted": rf"({_UNIT})[ ._]?(-?\d+(?:\.\d+)?)|(-?\d+(?:\.\d+)?) ?({_UNIT}|[hd])",
    }.items()
}


def is_season(cell: str) -> bool:
    """Whether the second of its years follows the first."""
    match = FORMS["season"].fullmatch(cell)
    return match is not None and str(int(match[1]) + 1).zfill(2).endswith(match[2])


def form_of(cell: str) -> str | None:
    """The kind of a time that is neither a number nor a whole date."""
    if len(cell) > _LONGEST_DATE:
        return None
    return next((name for name, pattern in FORMS.items() if pattern.fullmatch(cell)), None)


def part(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3].lower()) + 1


def hour_of(clock: re.Match[str]) -> int:
    """From a clock time whose first group is the hour, and whose fourth any am or pm."""
    return int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])


def read_date(cell: str, order: str) -> datetime.datetime | None:
    """The date in that order of year, month and day, if it can be read so."""
    if len(cell) > _LONGEST_DATE:
        return None
    clock = _CLOCK.search(cell)
    match = _DATE.fullmatch(_ORDINAL.sub("", cell[: clock.start()] if clock else cell))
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
        day = datetime.datetime(year, part(parts["m"]), int(parts["d"]))
        if not clock:
            return day
        zone = re.sub(r"[:A-Za-z]", "", clock[5] or "") or "+0000"
        shift = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:]))
        return day + datetime.timedelta(
            hours=hour_of(clock), minutes=int(clock[2]) - shift, seconds=float(clock[3] or 0)
        )
    return None


def spelled_out(cell: str, order: str) -> str:
    """20210118, 202101 or 202101180830 with its separators; any other cell as it is."""
    if not (cell.isascii() and cell.isdigit() and len(cell) in (6, 7, 8, 12, 14)):
        return cell
    if len(cell) == 6 and re.fullmatch(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])", cell) and order == "ymd":
        return f"{cell[:4]}-{cell[4:]}"
    cell, long = cell.zfill(8) if len(cell) == 7 else cell, len(cell) > 6
    cuts = list(itertools.accumulate([0, *(4 if k == "y" and long else 2 for k in order)]))
    parts = {key: cell[a:b] for key, a, b in zip(order, cuts, cuts[1:])}
    if long and not 1600 <= int(parts["y"]) <= 2200:
        return cell
    return f"{'-'.join(parts.values())} {':'.join(re.findall('..', cell[8:]))}".strip()


def are_compact(cells: list[str]) -> bool:
    return all(map(str.isdigit, cells)) and any(
        all(read_date(spelled_out(cell, order), order) for cell in cells) for order in ORDERS
    )


def full_years(
    short: Iterable[int], century: int | None, say: Callable[[str], None]
) -> dict[int, int]:
    """Two-digit years as one unbroken stretch, which by default ends before next year does."""
    years = sorted(set(short))
    first = max(zip(years, years[-1:] + years), key=lambda pair: (pair[0] - pair[1]) % 100)[0]
    since = {year: first + (year - first) % 100 for year in years}
    if century is None:
        century = (datetime.date.today().year + 1 - max(since.values())) // 100 * 100
        span = " to ".join(str(century + year) for year in sorted({first, max(since.values())}))
        say(f"The years have two digits, and were taken as {span}. Or give century= (--century).")
    return {year: century + full for year, full in since.items()}


def read_dates(
    cells: list[str],
    lines: list[int],
    order: str | None,
    century: int | None,
    say: Callable[[str], None],
) -> list[datetime.datetime]:
    """A column of dates, in the one order that fits them all."""
    readings = {
        o: list(
            filter(
                None, itertools.takewhile(bool, (read_date(spelled_out(c, o), o) for c in cells))
            )
        )
        for o in ([order] if order in ORDERS else ORDERS)
    }
    whole = {o: dates for o, dates in readings.items() if len(dates) == len(cells)}
    if not whole:
        row = max(map(len, readings.values()))
        raise InputError(
            f"Line {lines[row]}: {cells[row]!r} is not a date like the others. Correct it."
        )
    (found, first), *others = whole.items()
    for _, other in others:
        if other != first:
            cell = next(cell for cell, a, b in zip(cells, first, other) if a != b)
            choices = " or ".join(f"dates={o!r}" for o in whole)
            raise InputError(
                f"In a date such as {cell!r}, day and month are ambiguous. Settle it with "
                f"{choices} (--dates)."
            )
    short = [not re.search(r"\d{4}", _CLOCK.sub("", spelled_out(c, found))) for c in cells]
    if not any(short):
        return first
    years = full_years((d.year % 100 for d in itertools.compress(first, short)), century, say)
    try:
        return [d.replace(year=years[d.year % 100]) if cut else d for d, cut in zip(first, short)]
    except ValueError:
        raise InputError(
            "A date does not exist in that century. Give century= (--century)."
        ) from None
