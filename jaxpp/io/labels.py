"""Putting saved numbers back by their labels, since other programs sort and transpose files."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpp.errors import DamagedFileError
from jaxpp.results import documents
from jaxpp.results.base import Result

_ROUNDED = 1e-8  # a spreadsheet keeps about ten digits


def changed(how: str) -> DamagedFileError:
    return DamagedFileError(
        f"It is damaged, or was edited after it was saved: {how}. Load the file as it was saved."
    )


def checksum(values: np.ndarray) -> int:
    """It changes with the order of the values, but not with their last digits."""
    array = np.asarray(values)
    if array.dtype.kind == "U":
        return zlib.crc32("\0".join(array.ravel().tolist()).encode(errors="replace"))
    with np.errstate(all="ignore"):
        short = np.array(array, np.complex64 if array.dtype.kind == "c" else np.float32, ndmin=1)
        short += 0  # the zeros' signs
    short[np.isnan(short)] = np.nan
    return zlib.crc32(short.astype(short.dtype.newbyteorder("<"), "C", copy=False).ravel().data)


def described(result: Result, only: Iterable[str] | None = None) -> dict[str, Any]:
    """The document of a result whose own arrays are stored beside it, with their checksums."""
    document, variables = (
        documents.to_document(result, documents.keep_variables(result, only)),
        result.variables(),
    )
    for entry in document["layout"].values():
        if "variable" in entry:
            entry["checksum"] = checksum(variables[entry["variable"]][1])
    return document


def is_intact(values: np.ndarray, entry: Mapping[str, Any]) -> bool:
    return "checksum" not in entry or checksum(values) == entry["checksum"]


def same(found: np.ndarray, saved: np.ndarray) -> np.ndarray:
    if saved.dtype.kind != "f" or found.dtype.kind not in "fiu":
        return np.asarray(found == saved)
    rounded = max(_ROUNDED, float(np.finfo(saved.dtype).eps))
    return np.isclose(found, saved, rounded, 0, equal_nan=True)


def are_distinct(labels: np.ndarray) -> bool:
    ordered = np.sort(labels)
    return not same(ordered[1:], ordered[:-1]).any()


class Finder:
    """Finds labels among those that were saved, which must be distinct."""

    def __init__(self, name: str, saved: np.ndarray) -> None:
        self.name, self.order = name, np.argsort(saved)
        self.ordered = saved[self.order]

    def places(self, found: np.ndarray) -> np.ndarray:
        above = np.minimum(np.searchsorted(self.ordered, found), len(self.ordered) - 1)
        nearest = np.where(same(found, self.ordered[above]), above, np.maximum(above - 1, 0))
        if not (known := same(found, self.ordered[nearest])).all():
            raise changed(
                f"{found[known.argmin()].item()!r} is no value of {self.name} that was saved"
            )
        return self.order[nearest]
