"""`Series`: observations over time, from a file, a data frame or arrays."""

import re
import unicodedata
import warnings
from dataclasses import field
from typing import Any, ClassVar

import numpy as np

from jaxpp.errors import InputError, JaxppWarning, callers_level, unknown
from jaxpp.modeling.parameters import as_numbers, finite_numbers
from jaxpp.results.base import Result, counted, table

_TIME = re.compile(
    r"t|d|(time|date|datetime|timestamp|year|yr|month|week|wk|day|hour|hr|minute|second|generation)s?"
    r"|doy|zeit|datum|jahr|tag|woche|temps|annee|jour|semaine|tiempo|fecha|ano|anno|dia|jaar"
)
SORTED = "The rows were sorted by time."
_OF_SAMPLING = ("sample", "sampling", "survey", "census", "elapsed", "calendar", "decimal")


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


def surely_time(name: Any) -> bool:
    """T may be a temperature, D a Didinium, and "Young of year" a count."""
    parts = words(name)
    unit = any(_TIME.fullmatch(part) or part in ("h", "s", "min") for part in parts[1:])
    if not names_time(name) or (len(parts[0]) == 1 and str(name).strip() != "t" and not unit):
        return False
    return bool(_TIME.fullmatch(parts[0])) or parts[-1] == "date" or parts[0] in _OF_SAMPLING


def time_word(name: Any) -> str | None:
    """What "prey_time" and "pred_time" have in common, or "t1" and "t2", or a digitiser's X."""
    parts = (part.rstrip("0123456789") for part in words(name))
    return next((part for part in parts if _TIME.fullmatch(part) or part == "x"), None)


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
    warnings.warn(message, JaxppWarning, stacklevel=callers_level())


class Series(Result):
    """Counts or measurements over time, as `fit` takes them. `read_series` makes one from a file.

    Args:
        t: the times, of shape `(time,)`.
        y: the values, of shape `(time, column)`, with NaN where one is missing.
        names: of the columns. Without them, a fit takes the columns in the order of the species.
        origin: the date from which `t` counts days, if the times were dates.
        labels: other columns that hold one value throughout, such as a treatment.
        notes: on how a file was understood.

    Example:
        >>> import jaxpp as pp
        >>> pp.Series([0, 1, 2], [[30, 4], [47, 6], [70, 10]], ["hare", "lynx"]).y.shape
        (3, 2)
    """

    t: np.ndarray
    y: np.ndarray
    names: tuple[str, ...] = ()
    origin: str | None = None
    labels: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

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
        notes = self.notes
        if (back := np.flatnonzero(np.diff(t) < 0)).size:
            warn(
                f"The rows are out of order (time {t[back[0] + 1]:g} follows {t[back[0]]:g}), "
                "so they were sorted by time."
            )
            order = np.argsort(t, kind="stable")
            t, y = t[order], y[order]
            notes = (*notes, SORTED)
        self._settle(t=t, y=y, names=names, notes=notes)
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
                *(f"{name} is {value!r} throughout." for name, value in self.labels.items()),
                *self.notes,
            ]
        )
