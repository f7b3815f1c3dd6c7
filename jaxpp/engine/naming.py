"""What a system's compiled code is found by: all that it depends on, but its tables' values."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxpp.engine.system import System
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.tables import Table


class Name(NamedTuple):
    text: str
    columns: list[np.ndarray]  # the code takes these as arguments


def is_ours(thing: Any) -> bool:
    return thing.__module__.partition(".")[0] == "jaxpp" and "<locals>" not in thing.__qualname__


def _is_built_in(system: System) -> bool:
    inner = getattr(system, "inner", None)
    return is_ours(type(system)) and (inner is None or _is_built_in(inner))


@functools.lru_cache(maxsize=64)
def name_of(system: System, dtype: np.dtype) -> Name | None:
    """None for other people's code, which can change while its name stays."""
    columns: list[np.ndarray] = []

    def place_of(table: Table) -> int:
        column = table.column(dtype)
        if not any(known is column for known in columns):
            columns.append(column)
        return [known is column for known in columns].index(True)

    def described(part: Any) -> str:
        if isinstance(part, Equations):
            return f"{part.form[0]}{list(map(place_of, part.form[1]))}"
        if dataclasses.is_dataclass(type(part)):
            part = type(part), *(getattr(part, f.name) for f in dataclasses.fields(part) if f.repr)
        return f"({', '.join(map(described, part))})" if isinstance(part, tuple) else repr(part)

    return Name(described(system), columns) if _is_built_in(system) else None
