"""Measured drivers: linear between their rows, and constant outside them."""

import math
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

    If its times were dates, they count days from `origin`.
    """

    def __init__(
        self, t: Any, values: Any, what: str = "A table", origin: str | None = None
    ) -> None:
        self.origin = origin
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

    def column(self, dtype: Any) -> np.ndarray:
        """The values, as programs hold them."""
        known = vars(self).setdefault("_columns", {})
        if (dtype := np.dtype(dtype)) not in known:
            known[dtype] = column_of(self.values.astype(dtype))
        return known[dtype]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def __call__(self, t: Any) -> Array:
        t = jnp.asarray(t, jnp.result_type(t, 0.0))
        return table_value(t, self.t.astype(t.dtype), self.column(t.dtype))

    def next_knot(self, t: Array) -> Array:
        """The first after t; infinite past the last."""
        return first_after(t, self.t)

    def retimed(self, origin: float, sign: int) -> "Table":
        """The same table on a clock that starts at `origin`, and runs either way."""
        return Table((sign * (self.t - origin))[::sign], self.values[::sign])

    def record(self) -> dict[str, list[float]]:
        return {"t": self.t.tolist(), "values": self.values.tolist()}

    def __repr__(self) -> str:
        return f"a table of {len(self.t):,} rows from t = {self.t[0]:g} to {self.t[-1]:g}"


def warn_if_past(params: Mapping[str, Any], start: float, end: float) -> None:
    """One warning for all the tables that do not cover the times from `start` to `end`."""
    start, end = sorted((start, end))
    slack = 1e-9 * (end - start) if end < math.inf else 0
    short = [
        f"{name} (t = {table.t[0]:g} to {table.t[-1]:g})"
        for name, table in params.items()
        if isinstance(table, Table)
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
