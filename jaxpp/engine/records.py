"""What kernels and jobs return: named arrays, each with a leading member axis."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


@dataclass_transform(eq_default=False, field_specifiers=(field,))
class Record:
    """Subclasses become dataclasses and pytrees. A field may be None where it does not apply."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(eq=False)(cls))

    @classmethod
    def traced(cls, **arrays: jax.Array) -> Self:
        """One member's record, inside a kernel."""
        return cls(**arrays)

    def arrays(self) -> dict[str, Any]:
        """The fields that apply, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(**{name: change(values) for name, values in self.arrays().items()})

    def pick(self, rows: np.ndarray | slice | int | np.integer) -> Self:
        """Some of the members, or with a number, one of them without the member axis."""
        return self.map(lambda values: values[rows])

    def put(self, rows: np.ndarray | slice, part: Self) -> None:
        for name, values in part.arrays().items():
            getattr(self, name)[rows] = values


class Solved(Record):
    """The record of members that were integrated."""

    status: np.ndarray
    stiff: np.ndarray = field(default_factory=lambda: np.zeros((), bool), kw_only=True)


def fields_of(result: Record | dict[str, Any]) -> dict[str, Any]:
    """The fields themselves, to read or to set. Users' kernels and jobs may return a dict."""
    return result if isinstance(result, dict) else vars(result)
