"""Results as tidy CSV: one row per combination of dimensions, one column per array."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp.errors import InputError, TooLargeError
from jaxpp.results import documents
from jaxpp.results.base import Result

MAX_ROWS = 50_000_000
_ROWS_AT_ONCE = 50_000
_CELL = 30_000  # spreadsheets cut longer cells


def as_text(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula; an apostrophe keeps it text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@", "'"))
    return (
        f"'{cell}" if risky or (isinstance(cell, str) and cell.startswith(("\t", "\r"))) else cell
    )


def _columns(result: Result) -> tuple[dict[str, int], dict[str, Any]]:
    """The size of each dimension, and each column as (dimensions, values)."""
    variables = result.variables()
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
    document = documents.to_document(result, documents.keep_variables(result))
    document["table"] = {"sizes": sizes, "dims": {k: dims for k, (dims, _) in columns.items()}}
    # The description rides in the first cells of a last column, so the file stays plain CSV.
    text = json.dumps(document)
    length = max(_CELL, -(-len(text) // rows))
    notes = [f"|{text[i : i + length]}" for i in range(0, len(text), length)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*map(as_text, columns), "jaxpp"])
        for start in range(0, rows, _ROWS_AT_ONCE):
            numbers = np.arange(start, min(start + _ROWS_AT_ONCE, rows))
            index = dict(zip(sizes, np.unravel_index(numbers, tuple(sizes.values()))))
            cells = []
            for dims, values in columns.values():
                column = np.broadcast_to(
                    values[tuple(index[d] for d in dims)], numbers.shape
                ).tolist()
                cells.append(list(map(as_text, column)) if values.dtype.kind == "U" else column)
            part = notes[start : start + len(numbers)]
            writer.writerows(zip(*cells, part + [""] * (len(numbers) - len(part))))


def read(path: Path) -> Any:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            columns = {
                name: cells for name, *cells in zip(*filter(None, csv.reader(file)), strict=True)
            }
    finally:
        csv.field_size_limit(limit)
    document = json.loads("".join(cell[1:] for cell in columns["jaxpp"]))
    sizes, all_dims = document["table"]["sizes"], document["table"]["dims"]
    if not all(_varies_only_along(all_dims[k], sizes, columns[k]) for k in sizes):
        raise InputError("Its rows were reordered or edited. Load the file as it was saved.")

    def fetch(entry: Any) -> np.ndarray:
        cells, dims = columns[entry["variable"]], all_dims[entry["variable"]]
        if entry["dtype"] == "str":
            cells = [cell.removeprefix("'") for cell in cells]
        whole = np.array(cells).reshape(tuple(sizes.values()))
        values = whole[tuple(slice(None) if dim in dims else 0 for dim in sizes)]
        values = np.transpose(values, [[d for d in sizes if d in dims].index(d) for d in dims])
        if entry["dtype"].startswith("complex"):
            return values.astype(complex)
        return documents.as_array(values == "True" if entry["dtype"] == "bool" else values, entry)

    return documents.from_document(document, fetch)


def _varies_only_along(dims: list[str], sizes: dict[str, int], cells: list[str]) -> bool:
    whole = np.array(cells).reshape(tuple(sizes.values()))
    first = whole[tuple(slice(None) if dim in dims else slice(1) for dim in sizes)]
    return bool((whole == first).all())
