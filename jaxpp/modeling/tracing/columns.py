"""Arrays that a traced program holds as constants, and that compiled code takes as arguments.

They are the values of tables. So code that was compiled for one year's weather serves the next.
Such a column is known by its address: another array may have equal entries by chance.
"""

import hashlib
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

_COLUMNS: weakref.WeakValueDictionary[Any, np.ndarray] = weakref.WeakValueDictionary()


def _key(array: np.ndarray) -> tuple[np.dtype, bytes]:
    return array.dtype, hashlib.sha256(array.tobytes()).digest()


def column_of(numbers: np.ndarray) -> np.ndarray:
    """The one read-only array with these entries, since equal programs must hold the same."""
    column = np.array(numbers)
    column.flags.writeable = False
    return _COLUMNS.setdefault(_key(column), column)


def is_column(array: Any, column: np.ndarray) -> bool:
    array = np.asarray(array)
    return array.__array_interface__ == column.__array_interface__


def is_kept_column(array: np.ndarray) -> bool:
    column = _COLUMNS.get(_key(array)) if array.ndim == 1 and not array.flags.writeable else None
    return column is not None and is_column(array, column)


def place_among(array: Any, columns: Sequence[np.ndarray]) -> int | None:
    """That of the first column with its entries, whether it is that column or a copy."""
    for place, column in enumerate(columns):
        is_like = (np.shape(array), array.dtype) == (column.shape, column.dtype)
        if is_like and np.array_equal(array, column):
            return place
    return None
