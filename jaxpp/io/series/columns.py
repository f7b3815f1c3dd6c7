"""A table's columns as numbers, labels or dates, in the rows that the user keeps."""

import copy
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.data.series import find_column
from jaxpp.io.series import cells, dates
from jaxpp.io.series.tables import Sheet


class Columns:
    def __init__(self, table: Sheet, decimal: str | None, missing: set[str]) -> None:
        self.table, self.names, self.missing = table, table.names, missing
        self.decimal = decimal or cells.decimal_mark(
            (c for i in table.numeric for c in table.column(i)), table.separator
        )
        self.whole_column = table.column  # with the rows that are filtered out, too
        self.filtered: set[int] = set()
        self.split: set[int] = set()  # those that tell replicates apart
        self.numeric = set(table.numeric)
        self.remarks: dict[str, bool] = {}  # on how the file is read; true for a warning

    def note(self, text: str) -> None:
        self.remarks.setdefault(text, False)

    def warn(self, text: str) -> None:
        self.remarks[text] = True

    def title(self, index: int) -> str:
        name = self.names[index]
        return repr(name) if name and name != str(index) else f"the column at position {index}"

    def only(self, rows: Iterable[Any]) -> "Columns":
        """The rows that are marked. Remarks go to the same list."""
        part = copy.copy(self)
        part.table = self.table._replace(rows=list(itertools.compress(self.table.rows, rows)))
        return part

    def filled(self, index: int) -> list[str]:
        """A column's cells that are not missing."""
        return [cell for cell in self.table.column(index) if not self.is_missing(cell)]

    def varies(self, index: int) -> bool:
        return len(set(map(cells.label_key, set(self.filled(index))))) > 1

    def is_missing(self, cell: str) -> bool:
        return cells.is_missing(cell) or cell in self.missing

    def keep_rows(self, where: Mapping[Any, Any], with_empty: bool = False) -> None:
        rows = [r for r in self.table.rows if with_empty or not all(map(self.is_missing, r.cells))]
        for column, wanted in where.items():
            index = find_column(self.names, column)
            choices = [
                str(v).strip()
                for v in (wanted if isinstance(wanted, list | tuple | set) else [wanted])
            ]
            numbers, texts = (
                {cells.read_number(c, ".") for c in choices} - {None},
                set(map(cells.label_key, choices)),
            )
            present = dict.fromkeys(row.cells[index] for row in rows)
            rows = [
                r
                for r in rows
                if cells.label_key(r.cells[index]) in texts
                or cells.read_number(r.cells[index], self.decimal) in numbers
            ]
            if not rows:
                raise unknown(f"value of {self.names[index]}", wanted, present)
            self.filtered.add(index)
        self.table = self.table._replace(rows=rows)

    def numbers(self, index: int) -> np.ndarray:
        values = []
        for row in self.table.rows:
            value = (
                np.nan
                if self.is_missing(cell := row.cells[index])
                else cells.read_number(cell, self.decimal)
            )
            if value is None and (number := cells.bare(cell)) != cell:
                value, name = cells.read_number(number, self.decimal), self.title(index)
                if cell.removeprefix(number).strip() == "%":
                    self.note(f"{name} is in percent: 10% is read as 10.")
                else:
                    self.warn(
                        f"In {name}, what follows ± was left out. Give it a column of its own."
                    )
            if value is None or np.isinf(value):
                raise InputError(
                    f"Line {row.line}, column {self.names[index]!r}: {cell[:40]!r} is not a "
                    f"number with the decimal mark {self.decimal!r}. "
                    "Correct it, list it in missing= (--missing), or leave the column out "
                    "with columns=."
                    + " For a limit of detection, use censored=True (--detection-limit)."
                    * cells.is_under_a_limit(cell)
                )
            values.append(value)
        return np.array(values)

    def labels(self, index: int) -> list[str]:
        """A column of text, with each label in the spelling that it first has."""
        column, first = self.table.column(index), dict[str, str]()
        spelling = {c: first.setdefault(cells.label_key(c), c) for c in dict.fromkeys(column)}
        return [spelling[cell] for cell in column]

    def form(self, index: int) -> str | None:
        """ "date" or one of `dates.FORMS`, if most of the first cells are that."""
        given = (row.cells[index] for row in self.table.rows)
        sample = list(itertools.islice(itertools.filterfalse(self.is_missing, given), 20))
        if len(set(sample)) > 1 and all(map(dates.is_season, sample)):
            return "season"
        forms = ["date" if cells.is_date(cell) else dates.form_of(cell) for cell in sample]
        usual = max(forms, key=forms.count, default=None)
        return usual if forms.count(usual) > len(forms) / 2 else None
