"""A table's columns as numbers, labels or dates, in the rows that the user keeps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.series import find_column
from jaxpp.io.series import cells
from jaxpp.io.series.tables import Table


class Columns:
    def __init__(self, table: Table, decimal: str | None, missing: set[str]) -> None:
        self.table, self.names, self.missing = table, table.names, missing
        self.decimal = decimal or cells.decimal_mark(
            (c for i in table.numeric for c in table.column(i)), table.separator
        )
        self.filtered: set[int] = set()
        self.numeric = set(table.numeric)

    def is_missing(self, cell: str) -> bool:
        return cells.is_missing(cell) or cell in self.missing

    def keep_rows(self, where: Mapping[Any, Any]) -> None:
        rows = [row for row in self.table.rows if not all(map(self.is_missing, row.cells))]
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
            if value is None or np.isinf(value):
                raise InputError(
                    f"Line {row.line}, column {self.names[index]!r}: {cell[:40]!r} is not a "
                    f"number with the decimal mark {self.decimal!r}. "
                    "Correct it, list it in missing= (--missing), or leave the column out "
                    "with columns=."
                )
            values.append(value)
        return np.array(values)

    def labels(self, index: int) -> list[str]:
        """A column of text, with each label in the spelling that it first has."""
        column, first = self.table.column(index), dict[str, str]()
        spelling = {c: first.setdefault(cells.label_key(c), c) for c in dict.fromkeys(column)}
        return [spelling[cell] for cell in column]

    def is_dates(self, index: int) -> bool:
        return (
            sum(cells.is_date(row.cells[index]) for row in self.table.rows[:20])
            > min(len(self.table.rows), 20) / 2
        )
