"""Loading a saved CSV file, also after a spreadsheet, R or pandas has sorted or re-saved it."""

import contextlib
import csv
import itertools
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp._environment import without_collecting
from jaxpp.errors import JaxppWarning, TooLargeError
from jaxpp.io import labels
from jaxpp.io.tidy import DESCRIPTION, MAX_ROWS, PIECE, ROWS_AT_ONCE
from jaxpp.modeling import text
from jaxpp.results import documents

_TRUTHS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_NOT_A_NUMBER = frozenset({"", "NA", "#N/A"})
Columns = dict[str, Sequence[str]]


class _Table:
    """The file's columns, some rows at a time."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.path, self.encoding = path, text.encoding_of(file.read(2**20))
        with self._lines() as lines:
            head = next(lines, "")
        self.separator = max(",;\t", key=head.count)

    @contextlib.contextmanager
    def _lines(self) -> Iterator[Iterator[str]]:
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            first = file.readline().removeprefix("\ufeff")
            yield file if first.strip('"').startswith("sep=") else itertools.chain([first], file)

    def parts(self) -> Iterator[Columns]:
        with self._lines() as lines:
            reader = csv.reader(lines, delimiter=self.separator)
            rows = (row for row in reader if any(map(str.strip, row)))
            names = [name.strip() for name in next(rows, [])]
            if DESCRIPTION not in names:
                raise ValueError(f"it has no column {DESCRIPTION!r}")
            shortest = len(names) - (names[-1] == DESCRIPTION)  # an empty last cell may be left off
            while part := list(itertools.islice(rows, ROWS_AT_ONCE)):
                if not shortest <= min(map(len, part)) <= max(map(len, part)) <= len(names):
                    raise labels.changed("its rows and its header differ in length")
                cells = itertools.zip_longest(*part, fillvalue="")
                yield {DESCRIPTION: [""] * len(part)} | dict(zip(names, cells))

    def values(self, columns: Columns, name: str, dtype: np.dtype) -> np.ndarray:
        if (cells := columns.get(text.as_text(name), columns.get(name))) is None:
            raise labels.changed(f"the column {name!r} is missing")
        if dtype.kind == "U":
            return np.array([cell.removeprefix("'") for cell in cells])
        if self.separator != ",":
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            if dtype.kind == "b":
                return np.array([_TRUTHS[cell.strip().lower()] for cell in cells])
            read = complex if dtype.kind == "c" else float
            numbers = np.array([math.nan if c in _NOT_A_NUMBER else read(c) for c in cells])
        except (KeyError, ValueError) as error:
            cause = str(error).rpartition(": ")[2][:60]
            raise labels.changed(f"the column {name!r} holds {cause}") from None
        if dtype.kind in "iu" and not (numbers == np.rint(numbers)).all():
            raise labels.changed(f"the column {name!r} must hold whole numbers")
        return numbers.astype(dtype)


class _Filling:
    """The arrays of one document, as rows are put into them."""

    def __init__(self, table: _Table, document: Mapping[str, Any]) -> None:
        self.table, self.sizes = table, document["table"]["sizes"]
        self.dims: dict[str, list[str]] = document["table"]["dims"]
        if (rows := math.prod(self.sizes.values())) > MAX_ROWS:
            raise TooLargeError(f"It has {rows:,} rows; the limit is {MAX_ROWS:,}.")
        known = documents.outline(document).coordinates()
        self.labels = {dim: np.arange(size) for dim, size in self.sizes.items()}
        self.labels |= {k: np.asarray(v[1]) for k, v in known.items() if k in self.dims}
        self.finders = {
            dim: labels.Finder(dim, self.labels[dim])
            for dim in self.sizes
            if labels.are_distinct(self.labels[dim])
        }
        self.entries = {e["variable"]: e for e in document["layout"].values() if "variable" in e}
        self.arrays = {
            name: np.zeros(entry["shape"], object if entry["dtype"] == "str" else entry["dtype"])
            for name, entry in self.entries.items()
        }
        self.filled = {name: np.zeros(array.shape, bool) for name, array in self.arrays.items()}
        self.count, self.seen = 0, np.zeros(rows, bool)

    def add(self, columns: Columns) -> np.ndarray:
        """Put in the next rows, and return where each stood when it was saved."""
        here = self.count + np.arange(len(columns[DESCRIPTION]))
        self.count += len(here)
        if self.count > len(self.seen):
            raise labels.changed(f"it has more than the {len(self.seen):,} rows that were saved")
        shape = tuple(self.sizes.values())
        found = {k: self.table.values(columns, k, v.dtype) for k, v in self.labels.items()}
        index = dict(zip(self.sizes, np.unravel_index(here, shape or 1)))
        index |= {dim: finder.places(found[dim]) for dim, finder in self.finders.items()}
        for name, saved in self.labels.items():
            if not labels.same(found[name], saved[tuple(index[d] for d in self.dims[name])]).all():
                raise labels.changed(f"its rows cannot be put in order by the column {name!r}")
        for name, entry in self.entries.items():
            values = self.table.values(columns, name, np.dtype(entry["dtype"]))
            self._put(name, [index[dim] for dim in self.dims[name]], values)
        places = np.ravel_multi_index(tuple(index.values()), shape) if shape else here
        self.seen[places] = True
        return places

    def _put(self, name: str, index: list[np.ndarray], values: np.ndarray) -> None:
        """A value is repeated along the dimensions that it does not have, and must agree there."""
        array, filled = self.arrays[name].reshape(-1), self.filled[name].reshape(-1)
        shape = self.arrays[name].shape
        places = np.ravel_multi_index(index, shape) if index else np.zeros(len(values), int)
        new = ~filled[places]
        array[places[new]], filled[places] = values[new], True
        kept = array[places]
        if not ((kept == values) | ((kept != kept) & (values != values))).all():
            raise labels.changed(f"rows with the same labels differ in the column {name!r}")

    def fetch(self, entry: Mapping[str, Any]) -> np.ndarray:
        name = entry["variable"]
        values = self.arrays[name].astype(entry["dtype"], copy=False)
        if not labels.is_intact(values, entry):
            if len(self.finders) < len(self.sizes):  # then it may as well be the order
                raise labels.changed(f"the column {name!r} is not what was saved")
            message = (
                f"The column {name!r} of {self.table.path} was rounded or edited after saving."
            )
            warnings.warn(message, JaxppWarning, stacklevel=1)
        return values


def _description(table: _Table) -> tuple[dict[str, Any], bool]:
    """The document, and whether its pieces were joined in an order that is sure."""
    pieces = [
        (int(number) if number.isdecimal() else -1, cell[1:])
        for part in table.parts()
        for cell, number in zip(part[DESCRIPTION], part.get(PIECE, itertools.repeat("")))
        if cell.startswith("|")
    ]
    try:
        ordered = sorted(pieces, key=lambda piece: piece[0])
        return json.loads("".join(piece for _, piece in ordered)), min(pieces)[0] >= 0
    except ValueError:
        raise labels.changed(
            f"the description in the column {DESCRIPTION!r} is cut, or is spread over several rows "
            "that have changed places"
        ) from None


def read(path: Path) -> Any:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        with without_collecting():
            table = _Table(path)
            document, numbered = _description(table)
            filling, homes = _Filling(table, document), []
            for part in table.parts():
                places = filling.add(part)
                homes += [places[i] for i, c in enumerate(part[DESCRIPTION]) if c.startswith("|")]
    finally:
        csv.field_size_limit(limit)
    if missing := np.count_nonzero(~filling.seen):
        raise labels.changed(f"{missing:,} of its {len(filling.seen):,} rows are missing")
    if not numbered and homes != sorted(homes):
        raise labels.changed("the rows that hold its description have changed places")
    return documents.from_document(document, filling.fetch)
