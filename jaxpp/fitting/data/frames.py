"""Data frames and arrays as series."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.data.series import Series, names_time, surely_time, warn


def _with_time_index(frame: Any) -> Any:
    index, columns = frame.index, list(frame.columns)
    if index.dtype.kind in "Mm" or names_time(index.name or ""):
        return frame
    sure = [k for k in columns if surely_time(k) or frame[k].dtype.kind in "Mm"]
    counts = not index.name and (type(index).__name__ == "RangeIndex" or index.dtype.kind == "O")
    maybe = [k for k in columns[:1] if names_time(k) and frame[k].is_monotonic_increasing]
    if len(candidates := sure or maybe * counts) > 1 or (counts and not candidates):
        raise InputError(
            f"The frame's time is unclear: its columns are {columns}. Settle it "
            "with frame.set_index(name)."
        )
    return frame.set_index(candidates[0]) if candidates else frame


def _from_frame(frame: Any) -> Series:
    frame = _with_time_index(frame)
    numbers, t, origin = frame.select_dtypes("number"), frame.index, None
    if not t.is_unique:
        raise InputError(
            "The frame repeats times. Filter or pivot it, pass dict(list(frame.groupby(name))) for "
            "replicates, or build a pp.Series."
        )
    texts = {str(k): set(map(str, frame[k].dropna())) for k in frame if k not in numbers}
    labels = {name: cells.pop() for name, cells in texts.items() if len(cells) == 1}
    for name in (k for k, cells in texts.items() if any(cell[:1].isdigit() for cell in cells)):
        warn(f"The frame's column {name!r} holds text, and was left out.")
    if t.dtype.kind in "Mm":
        origin = str(t.min()) if t.dtype.kind == "M" else None
        t = (t - t.min()).total_seconds() / 86400
    y = numbers.to_numpy(float, na_value=np.nan)
    return Series(np.asarray(t), y, tuple(numbers.columns), origin, labels)


def as_replicates(data: Any) -> list[Series]:
    """A Series, a frame, a pair (t, y), a table with time first, or a list or dict of those."""

    def is_one(part: Any) -> bool:
        return (
            isinstance(part, Series | tuple)
            or hasattr(part, "columns")
            or getattr(part, "ndim", 0) == 2
        )

    if isinstance(data, Series):
        return [data]
    if hasattr(data, "columns"):
        return [_from_frame(data)]
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return [Series(data[:, 0], data[:, 1:])]
    parts = list(data.values()) if isinstance(data, Mapping) else data
    if isinstance(parts, list | tuple) and parts and all(map(is_one, parts)):
        return [series for part in parts for series in as_replicates(part)]
    if isinstance(data, list | tuple) and len(data) in (2, 3):
        return [Series(*data)]
    raise InputError(
        f"Cannot fit to a {type(data).__name__}. Pass pp.read_series(path), a pp.Series, a pandas "
        "frame, a pair (t, y), or a list of those for replicates."
    )
