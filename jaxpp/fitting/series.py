"""`Series`: observations over time, from a file, a data frame or arrays."""

import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxpp.errors import InputError, JaxppWarning, unknown
from jaxpp.modeling.parameters import as_numbers, finite_numbers
from jaxpp.results.base import Result, counted, table

_TIME = re.compile(
    r"t|d|(time|date|datetime|timestamp|year|yr|month|week|wk|day|hour|hr|minute|second|generation)s?"
    r"|doy|zeit|datum|jahr|tag|woche|temps|annee|jour|semaine|tiempo|fecha|ano|anno|dia|jaar"
)


def words(name: Any) -> list[str]:
    """A name's words, without case, accents or punctuation."""
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", str(name)) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W_]+", plain.casefold())


def names_time(name: Any) -> bool:
    """Whether a name, such as "time (days)" or "Sampling date", is that of a time column."""
    parts = words(name)
    if not parts or (
        len(parts[0]) == 1 and len(parts) > 1 and not re.match(r"\w\s*[(\[/]", str(name))
    ):
        return False
    return bool(_TIME.fullmatch(parts[0])) or (
        parts[-1] in ("time", "date", "year")
        and "per" not in parts
        and not re.search(r"[(/]", str(name))
    )


def find_column(names: Any, wanted: Any) -> int:
    """A column by its position or its name; case and spacing do not matter."""
    names = list(names)
    if isinstance(wanted, int | np.integer) and 0 <= wanted < len(names):
        return int(wanted)
    for same in (
        lambda a: a == wanted,
        lambda a: words(a) == words(wanted),
        lambda a: words(re.split(r"[(\[]", a)[0]) == words(wanted),
    ):
        found = [i for i, name in enumerate(names) if same(name)]
        if len(found) == 1 or (found and names_time(wanted)):
            return found[0]
        if found:
            raise InputError(
                f"{wanted!r} could be the columns at positions {found}. Give the position, "
                "counted from 0."
            )
    if str(wanted).isdecimal() and int(wanted) < len(names):
        return int(wanted)
    raise unknown("column", wanted, names)


def warn(message: str) -> None:
    warnings.warn(message, JaxppWarning, stacklevel=4)


class Series(Result):
    """Observations: `t` of shape `(time,)`, `y` of shape `(time, column)` with NaN where missing.

    `names` label the columns; without them a fit takes the columns in the order of the species.
    If the times were dates, `t` counts days from `origin`.
    """

    t: np.ndarray
    y: np.ndarray
    names: tuple[str, ...] = ()
    origin: str | None = None

    dims: ClassVar = {"y": ("t", "column")}

    def __post_init__(self) -> None:
        t, y = np.array(finite_numbers(self.t, "The times t")), np.array(as_numbers(self.y, "y"))
        y = y[:, None] if y.ndim == 1 else y
        if t.ndim != 1 or y.ndim != 2 or len(y) != len(t) or not y.size:
            raise InputError(
                f"t has shape {t.shape} and y {y.shape}; they must be (time,) and (time, column)."
            )
        given = (
            []
            if self.names is None
            else [self.names]
            if isinstance(self.names, str)
            else list(self.names)
        )
        names = tuple(map(str, given or range(y.shape[1])))
        if len(set(names)) != y.shape[1] or len(names) != y.shape[1]:
            raise InputError(
                f"y has {y.shape[1]} columns, so it needs as many different names, not {names}."
            )
        if np.isinf(y).any():
            raise InputError("y holds infinity. Use NaN for a missing value.")
        if (back := np.flatnonzero(np.diff(t) < 0)).size:
            warn(
                f"The rows are out of order (time {t[back[0] + 1]:g} follows {t[back[0]]:g}), "
                "so they were sorted by time."
            )
            order = np.argsort(t, kind="stable")
            t, y = t[order], y[order]
        vars(self).update(t=t, y=y, names=names)
        super().__post_init__()

    def coordinates(self) -> dict[str, Any]:
        return {"t": (("t",), self.t), "column": (("column",), np.array(self.names))}

    def summary(self) -> str:
        since = f" days from {self.origin}" if self.origin else ""
        ranges = zip(
            self.names, np.isfinite(self.y).sum(0), np.fmin.reduce(self.y), np.fmax.reduce(self.y)
        )
        rows = [(name, count, f"{low:g}", f"{high:g}") for name, count, low, high in ranges]
        return "\n".join(
            [
                f"{counted(len(self.t), 'row')}, t from {self.t[0]:g} to {self.t[-1]:g}{since}",
                *table(("column", "values", "lowest", "highest"), rows),
            ]
        )


def _from_frame(frame: Any) -> Series:
    if len(candidates := [name for name in frame.columns if names_time(name)]) > 1 or (
        not candidates and type(frame.index).__name__ == "RangeIndex" and not frame.index.name
    ):
        raise InputError(
            f"The frame's time is unclear: its columns are {list(frame.columns)}. Settle it "
            "with frame.set_index(name)."
        )
    if candidates and not names_time(frame.index.name or ""):
        frame = frame.set_index(candidates[0])
    frame, t, origin = frame.select_dtypes("number"), frame.index, None
    if not frame.index.is_unique:
        raise InputError(
            "The frame repeats times. Filter or pivot it, pass a list of frames for "
            "replicates, or build a pp.Series."
        )
    if t.dtype.kind in "Mm":
        origin = str(t.min()) if t.dtype.kind == "M" else None
        t = (t - t.min()).total_seconds() / 86400
    return Series(
        np.asarray(t), frame.to_numpy(float, na_value=np.nan), tuple(frame.columns), origin
    )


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
