"""Reading the times in a table's time columns."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jaxpp.errors import InputError
from jaxpp.io.series import dates
from jaxpp.io.series.columns import Columns
from jaxpp.io.series.time_columns import part_of

_DAY = datetime.timedelta(1)
_DAYS_BEFORE = np.cumsum([0, 0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # by month


def _whole(cells: list[str]) -> list[str]:
    """pandas writes 2021 as 2021.0 in a column that has had a gap."""
    return [cell.removesuffix(".0") if cell[:-2].isdigit() else cell for cell in cells]


class Times(NamedTuple):
    t: np.ndarray
    unit: str = ""
    origin: datetime.datetime | None = None


class Clock(NamedTuple):
    """`order` and `century` are the user's."""

    columns: Columns
    order: str | None
    century: int | None

    def read(self, used: list[int]) -> Times:
        columns = self.columns
        for row in columns.table.rows:
            if any(columns.is_missing(row.cells[i]) for i in used):
                raise InputError(
                    f"Line {row.line} has values but no time. Fill it in, or remove the line."
                )
        times = self._of_one(used[0]) if len(used) == 1 else self._of_parts(used)
        unit = times.unit and f", in {times.unit}"
        columns.note(f"The time is {' with '.join(map(columns.title, used))}{unit}.")
        return times

    def _dated(self, texts: list[str], order: str | None, later: np.ndarray | float = 0.0) -> Times:
        lines = [row.line for row in self.columns.table.rows]
        days = dates.read_dates(texts, lines, order, self.century, self.columns.warn)
        try:
            days = [d + float(x) * _DAY for d, x in zip(days, np.broadcast_to(later, len(days)))]
        except OverflowError:
            raise InputError("A day or an hour is far outside its date. Correct it.") from None
        origin = min(days)
        return Times(np.array([(day - origin) / _DAY for day in days]), "days", origin)

    def _matches(self, index: int, form: str) -> list[re.Match[str]]:
        found = []
        for row in self.columns.table.rows:
            if not (match := dates.FORMS[form].fullmatch(row.cells[index])):
                raise InputError(
                    f"Line {row.line}: {row.cells[index][:40]!r} is not a time like the others. "
                    "Correct it."
                )
            found.append(match)
        return found

    def _clock(self, index: int) -> np.ndarray:
        """In days."""

        def hours(match: re.Match[str]) -> float:
            return dates.hour_of(match) + int(match[2] or 0) / 60 + float(match[3] or 0) / 3600

        return np.array(list(map(hours, self._matches(index, "clock")))) / 24

    def _unwound(
        self,
        index: int,
        t: np.ndarray,
        cycle: float,
        unit: str,
        beyond: str,
        texts: list[str] | None = None,
    ) -> Times:
        """Times that start again each day or year, from the first on."""
        columns, back = self.columns, np.diff(t, prepend=t[0]) < 0
        labelled = any(
            i not in columns.numeric and columns.varies(i) for i in range(len(columns.names))
        )
        goes_on = back.any() and back.mean() < 0.5 and t.max() <= cycle
        if goes_on := goes_on and (len(set(t)) == len(t) or not labelled):
            t = t + cycle * np.cumsum(back)
        first = (texts or columns.table.column(index))[int(t.argmin())]
        columns.warn(
            f"{columns.title(index)} has no {beyond}, so it counts {unit} from {first}."
            + " Where it goes back, the next one begins." * bool(goes_on)
        )
        return Times(t - t.min(), unit)

    def _yearless(self, index: int, pairs: list[tuple[str, str]]) -> Times:
        """From the name of a month and a day, in a year of 365 days."""
        rows = zip(self.columns.table.rows, pairs)
        for row in (row for row, (m, d) in rows if not dates.read_date(f"2000-{m[:3]}-{d}", "ymd")):
            raise InputError(f"Line {row.line} has no such month and day. Correct it.")
        days = np.array([_DAYS_BEFORE[dates.part(month)] + int(day) for month, day in pairs], float)
        return self._unwound(index, days, 365, "days", "year", list(map("-".join, pairs)))

    def _month_and_number(self, index: int) -> Times:
        pairs = [(m[1], m[2].zfill(2)) for m in self._matches(index, "month and number")]
        months = np.array([12 * int(number) + dates.part(name) for name, number in pairs])
        steps = np.diff(months) % 1200
        numbers, names = {int(n) for _, n in pairs}, {dates.part(name) for name, _ in pairs}
        if not 0 < min(numbers) <= max(numbers) <= 31 or self.order == "my":
            is_year = True
        elif self.order == "md":
            is_year = False
        elif not (is_year := bool(len(names) > 1 and np.median(steps) < 12)):
            raise InputError(
                f"In {self.columns.title(index)}, the number in {'-'.join(pairs[0])!r} could be "
                "the year or the day. Settle it with dates='my' or dates='md' (--dates)."
            )
        if is_year:
            return self._dated([f"1-{name[:3]}-{year}" for name, year in pairs], "dmy")
        return self._yearless(index, pairs)

    def _of_one(self, index: int) -> Times:
        columns = self.columns
        form, texts = columns.form(index), _whole(columns.table.column(index))
        if form == "date" or (form is None and self._are_compact_dates(index, texts)):
            return self._dated(texts, self.order)
        if form is None:
            return Times(self._numbers(index, texts))
        if form == "clock":
            return self._unwound(index, self._clock(index), 1, "days", "date")
        if form == "month and number":
            return self._month_and_number(index)
        found = self._matches(index, form)
        if form == "month":
            return self._unwound(
                index, np.array([dates.part(m[1]) for m in found], float), 12, "months", "year"
            )
        if form == "day and month":
            return self._yearless(index, [(m[2], m[1]) for m in found])
        if form == "month and year":
            return self._dated([f"{m[2]}-{m[1]}" for m in found], "ymd")
        if form == "season" and all(map(dates.is_season, texts)):
            years = [int(m[1]) for m in found]
            short = [year for year in years if year < 100]
            full = dates.full_years(short, self.century, columns.warn) if short else {}
            t = np.array([full.get(year, year) for year in years], float)
            return Times(t, "the years in which the seasons begin")
        units = {(m[1] or m[4]).lower().rstrip("s") for m in found} if form == "counted" else set()
        if len(units) != 1:
            raise InputError(
                f"The times in {columns.title(index)} are not all alike. Write plain numbers."
            )
        return Times(np.array([float(m[2] or m[3]) for m in found]))

    def _are_compact_dates(self, index: int, texts: list[str]) -> bool:
        name, sizes = self.columns.names[index].casefold(), set(map(len, texts))
        dated = bool(self.order) or any(word in name for word in ("dat", "month", "yyyy"))
        likely = min(sizes) >= 8 and not any(unit in name for unit in ("sec", "(s)"))
        if dated and sizes == {8} and all(cell[:2] in ("19", "20") for cell in texts):
            return all(map(str.isdigit, texts))  # a slip among them must be reported
        return max(sizes) >= 6 and (dated or likely) and dates.are_compact(texts)

    def _numbers(self, index: int, texts: list[str]) -> np.ndarray:
        t = self.columns.numbers(index)
        short = part_of(self.columns, index) == "year" and all(
            re.fullmatch(r"\d\d?", c) for c in texts
        )
        # As 98, 99, 00, 01; but not a count of years that starts again for the next plot.
        if short and t[0] > 50 and (self.century or (np.diff(t) < -80).any()):
            years = dates.full_years(map(int, t), self.century, self.columns.warn)
            return np.array([years[int(year)] for year in t], float)
        return t

    def _weeks(self, years: list[str], weeks: np.ndarray) -> Times:
        try:
            days = [datetime.date.fromisocalendar(int(y), int(w), 1) for y, w in zip(years, weeks)]
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"The weeks are not those of ISO 8601 ({error}). Give the times as dates."
            ) from None
        self.columns.note("A week stands for its Monday, by ISO 8601.")
        return self._dated(list(map(str, days)), "ymd")

    def _of_parts(self, used: list[int]) -> Times:
        columns = self.columns
        parts = {part_of(columns, i): i for i in used}
        if len(parts) < len(used) or None in parts:
            timed = [i for i in used if columns.form(i) == "clock"]
            order = (
                ["date"]
                if len(used) - len(timed) == 1
                else ["year", "month", "day", "hour", "minute"]
            )
            parts = dict(zip(order, (i for i in used if i not in timed)))
            parts |= {"clock": timed[0]} if timed else {}
        texts = {k: _whole(columns.table.column(i)) for k, i in parts.items()}
        later = (
            self._clock(parts["clock"]) if "clock" in parts else np.zeros(len(columns.table.rows))
        )
        for part, in_a_day in (("hour", 24), ("minute", 1440)):
            later = later + (columns.numbers(parts[part]) / in_a_day if part in parts else 0)
        if "date" in parts:
            return self._dated(texts["date"], self.order, later)
        if "year" not in parts:
            if "day" in parts and "month" not in parts:
                return Times(columns.numbers(parts["day"]) + later, "days")
            if parts.keys() == {"month", "day"}:
                return self._yearless(parts["month"], list(zip(texts["month"], texts["day"])))
            raise InputError(
                "A date in several columns needs its year. Add that to time= (--time)."
            )
        years = [year.zfill(2) for year in texts["year"]]
        if "day and month" in parts:
            found = self._matches(parts["day and month"], "day and month")
            texts |= {"day": [m[1] for m in found], "month": [m[2] for m in found]}
        if "quarter" in parts:
            texts["month"] = [f"{3 * q - 2:g}" for q in columns.numbers(parts["quarter"])]
        if "month" in texts:
            months, days = (
                [month.rstrip(".") for month in texts["month"]],
                texts.get("day", ["1"] * len(years)),
            )
            return self._dated(list(map("-".join, zip(years, months, days))), "ymd", later)
        if parts.keys() == {"year", "week"}:
            return self._weeks(years, columns.numbers(parts["week"]))
        index = parts.get("day of year", parts.get("day"))
        if index is None or not 1 <= (into := columns.numbers(index)).min() <= into.max() < 367:
            raise InputError(
                "Beside the year, a day must be that of the year, from 1 to 366. Choose one "
                "column with time= (--time)."
            )
        return self._dated([f"{year}-1-1" for year in years], "ymd", later + into - 1)
