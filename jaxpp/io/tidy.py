"""Results as tidy CSV: one row per combination of dimensions, one column per array."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp.errors import InputError, TooLargeError
from jaxpp.io import labels
from jaxpp.modeling.text import as_text
from jaxpp.results.base import Result

DESCRIPTION = "jaxpp"  # the last column
PIECE = "jaxpp_piece"  # numbers the pieces of a long description, so that rows can be sorted
MAX_ROWS = 50_000_000
ROWS_AT_ONCE = 50_000
_CELL = 30_000  # spreadsheets cut longer cells


def _columns(result: Result) -> tuple[dict[str, int], dict[str, Any]]:
    """The size of each dimension, and each column as (dimensions, values)."""
    variables = {k: v for k, v in result.variables().items() if result.side_dims.isdisjoint(v[0])}
    sizes: dict[str, int] = {}
    for dims, values in sorted(variables.values(), key=lambda v: -len(v[0])):
        sizes |= dict(zip(dims, values.shape))
    if not variables or not math.prod(sizes.values()):
        raise InputError(f"This {type(result).__name__} is not a table. Save it as .json or .nc.")
    if (rows := math.prod(sizes.values())) > MAX_ROWS:
        raise TooLargeError(
            f"The CSV would have {rows:,} rows; the limit is {MAX_ROWS:,}. Use .nc."
        )
    columns: dict[str, Any] = {dim: ((dim,), np.arange(size)) for dim, size in sizes.items()}
    columns |= {k: v for k, v in result.coordinates().items() if set(v[0]) <= sizes.keys()}
    return sizes, {k: (dims, np.asarray(a)) for k, (dims, a) in (columns | variables).items()}


def write(result: Result, path: Path) -> None:
    sizes, columns = _columns(result)
    rows = math.prod(sizes.values())
    document = labels.described(result, columns.keys() & result.variables().keys())
    document["table"] = {"sizes": sizes, "dims": {k: dims for k, (dims, _) in columns.items()}}
    # The description rides in the first cells of a last column, so the file stays plain CSV.
    text = json.dumps(document)
    length = max(_CELL, -(-len(text) // rows))
    notes = [f"|{text[i : i + length]}" for i in range(0, len(text), length)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*map(as_text, columns), *[PIECE] * (len(notes) > 1), DESCRIPTION])
        for start in range(0, rows, ROWS_AT_ONCE):
            numbers = np.arange(start, min(start + ROWS_AT_ONCE, rows))
            index = dict(zip(sizes, np.unravel_index(numbers, tuple(sizes.values()) or 1)))
            cells = []
            for dims, values in columns.values():
                column = np.broadcast_to(
                    values[tuple(index[d] for d in dims)], numbers.shape
                ).tolist()
                cells.append(list(map(as_text, column)) if values.dtype.kind == "U" else column)
            part = notes[start : start + len(numbers)]
            blanks = [""] * (len(numbers) - len(part))
            if len(notes) > 1:
                cells.append(numbers[: len(part)].tolist() + blanks)
            writer.writerows(zip(*cells, part + blanks))
