"""Measured drivers: linear or in steps between their rows, and constant or repeated outside."""

import functools
import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.errors import InputError, JaxppWarning, TooLargeError, callers_level
from jaxpp.modeling.tracing.columns import column_of

MAX_ROWS = 500_000
LOOK_UP = "table_value"  # the name by which a traced program shows a table


class TableWarning(JaxppWarning):
    """A call goes past the end of a table."""


def _rows_up_to(t: Array, knots: Array) -> Array:
    """How many of the knots are at or before t, by bisection."""

    def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = lax.shift_right_logical(span[0] + span[1], jnp.int32(1))
        passed = (_entry(knots, middle) <= t) & (middle < span[1])
        return jnp.where(passed, middle + 1, span[0]), jnp.where(passed, span[1], middle)

    everything = (jnp.int32(0), jnp.int32(len(knots)))
    return lax.fori_loop(0, len(knots).bit_length(), halve, everything)[0]


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def first_after(t: Array, times: np.ndarray) -> Array:
    """Of times that are sorted; infinite past the last."""
    knots = jnp.asarray(np.append(times, math.inf).astype(t.dtype))
    return _entry(knots, _rows_up_to(lax.stop_gradient(t), knots))


@jax.jit
def table_value(t: Array, knots: Array, values: Array) -> Array:
    row = jnp.clip(_rows_up_to(lax.stop_gradient(t), knots) - 1, 0, len(knots) - 2)
    start, end, low, high = (_entry(a, row + i) for a in (knots, values) for i in (0, 1))
    between = low + (high - low) * ((t - start) / (end - start))
    return jnp.where(t < start, low, jnp.where(t >= end, high, between))


class Table:
    """A function of time. Rows without a value are left out, so a gap is bridged by a line.

    If its times were dates, they count days from `origin`. With `between="steps"` each value holds
    until the next row. With `repeat` it starts again after so long, counted from its first row.
    """

    def __init__(
        self,
        t: Any,
        values: Any,
        what: str = "A table",
        origin: str | None = None,
        *,
        between: str = "linear",
        repeat: float | None = None,
    ) -> None:
        self.origin, self.between, self.repeat = origin, between, repeat
        if between not in ("linear", "steps"):
            raise InputError(
                f'{what} must have between = "linear" or "steps", not {str(between)[:40]!r}.'
            )
        try:
            t, values = np.array(t, float), np.array(values, float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must have lists of numbers as its t and values.") from None
        if t.ndim != 1 or t.shape != values.shape:
            raise InputError(
                f"{what} has times of shape {t.shape} and values of shape {values.shape}. Give "
                "one value for each time."
            )
        if len(t) > MAX_ROWS:
            raise TooLargeError(f"{what} has {len(t):,} rows; the limit is {MAX_ROWS:,}. Thin it.")
        self.t, self.values = t[~np.isnan(values)], values[~np.isnan(values)]
        if len(self.t) < 2 or not np.isfinite([self.t, self.values]).all():
            raise InputError(f"{what} needs two or more rows, with finite times and values.")
        if (back := np.flatnonzero(np.diff(self.t) <= 0)).size:
            raise InputError(
                f"{what} has the time {self.t[back[0] + 1]:g} after {self.t[back[0]]:g}. Sort its "
                "rows, and give each time once."
            )
        self.t.flags.writeable = self.values.flags.writeable = False
        span = self.t[-1] - self.t[0]
        is_number = isinstance(repeat, numbers.Real) and not isinstance(repeat, bool)
        if repeat is not None and not (is_number and span * (1 - 1e-12) <= repeat < math.inf):
            raise InputError(
                f"{what} has rows over a time of {span:g}, so its repeat must be a number of at "
                f"least that, not {str(repeat)[:40]!r}."
            )

    @functools.cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of the polygon through it. In steps, each time is there twice."""
        t, values = self.t, self.values
        if self.repeat and t[0] + self.repeat > t[-1]:
            t, values = np.append(t, t[0] + self.repeat), np.append(values, values[0])
        if self.between == "linear":
            return t, values
        # A last piece with a length, so that no value is divided by 0.
        return np.append(t.repeat(2)[1:], 2 * t[-1] - t[0]), values.repeat(2)

    def column(self, dtype: Any) -> np.ndarray:
        """The values, as programs hold them."""
        known = vars(self).setdefault("_columns", {})
        if (dtype := np.dtype(dtype)) not in known:
            known[dtype] = column_of(self._corners[1].astype(dtype))
        return known[dtype]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def __call__(self, t: Any) -> Array:
        t = jnp.asarray(t, jnp.result_type(t, 0.0))
        knots = self._corners[0].astype(t.dtype)
        return table_value(t - self._laps(t) if self.repeat else t, knots, self.column(t.dtype))

    def _laps(self, t: Array) -> Array:
        """The time that the whole repeats before t have taken."""
        assert self.repeat
        return self.repeat * jnp.floor((t - float(self.t[0])) / self.repeat)

    def next_knot(self, t: Array) -> Array:
        """The first after t; infinite past the last."""
        if not self.repeat:
            return first_after(t, self.t)
        laps = self._laps(t)
        return laps + first_after(t - laps, np.union1d(self.t, self.t[:2] + self.repeat))

    def retimed(self, origin: float, sign: int) -> "Table":
        """A table with the same knots on a clock that starts at `origin`, and runs either way."""
        return Table((sign * (self.t - origin))[::sign], self.values[::sign], **self._form)

    def dated(self, shift: float, origin: str | None) -> "Table":
        """The same table, with its days counted from another date."""
        return Table(self.t + shift, self.values, origin=origin, **self._form)

    @property
    def _form(self) -> dict[str, Any]:
        """What is not as by default."""
        form: dict[str, Any] = {"between": self.between} if self.between != "linear" else {}
        return form | ({"repeat": float(self.repeat)} if self.repeat else {})

    def record(self) -> dict[str, Any]:
        return {"t": self.t.tolist(), "values": self.values.tolist(), **self._form}

    def __repr__(self) -> str:
        text = f"a table of {len(self.t):,} rows from t = {self.t[0]:g} to {self.t[-1]:g}"
        text += ", in steps" * (self.between == "steps")
        return text + (f", repeated every {self.repeat:g}" if self.repeat else "")


class Control(Table):
    """A table in steps whose values are the parameter `source`, so that each member has its own."""

    def __init__(self, t: Any, source: str) -> None:
        super().__init__(t, np.zeros(len(t)), between="steps")
        self.source = source

    @staticmethod
    def column_for(values: np.ndarray) -> np.ndarray:
        """That parameter, from a value for each row along the last axis."""
        return values.repeat(2, -1)

    def given(self, t: Array, constants: Mapping[str, Any]) -> Array:
        t = jnp.asarray(t, jnp.result_type(t, 0.0))
        return table_value(t, self._corners[0].astype(t.dtype), constants[self.source])


def warn_if_past(params: Mapping[str, Any], start: float, end: float) -> None:
    """One warning for all the tables that do not cover the times from `start` to `end`."""
    start, end = sorted((start, end))
    slack = 1e-9 * (end - start) if end < math.inf else 0
    short = [
        f"{name} (t = {table.t[0]:g} to {table.t[-1]:g})"
        for name, table in params.items()
        if isinstance(table, Table)
        and not table.repeat
        and not (table.between == "steps" and table.t[0] - slack <= start)
        and not table.t[0] - slack <= start <= end <= table.t[-1] + slack
    ]
    if short:
        span = f"t = {start:g} to {end:g}" if end < math.inf else "the long run"
        warnings.warn(
            f"This call covers {span}, and so goes past the end of the table {', '.join(short)}. "
            "A table keeps its first value before it begins, and its last after it ends.",
            TableWarning,
            stacklevel=callers_level(),
        )
