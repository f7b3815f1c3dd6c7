"""What a member with delays remembers: a ring of its last steps' polynomials.

Entries are counted from the start of the run, and entry i lies in row i modulo the ring's length.
Entry 0 is the constant past before the start. A kink is an entry of no length.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.modeling.tracing.hints import briefly

SMOOTH = 100  # the order of an entry that is no kink


def closeness(t: Array, other: Array) -> Array:
    """Times that differ by less are the same, in spite of the rounding in t - lag."""
    size = jnp.maximum(abs(t), jnp.where(jnp.isfinite(other), abs(other), 0))
    return (64 if t.dtype == jnp.float64 else 4) * float(jnp.finfo(t.dtype).eps) * (size + 1e-6)


def polynomial(coefficients: Sequence[PyTree], share: Array | float) -> PyTree:
    def by_horner(*terms: Array) -> Array:
        value = terms[-1]
        for term in terms[-2::-1]:
            value = value * share + term
        return value

    return jax.tree.map(by_horner, *coefficients)


class Values(NamedTuple):
    """All that has the form of the system's state, and so holds its tangents too."""

    ring: tuple[PyTree, ...]  # the coefficients, with the rows along the last axis
    ahead: tuple[PyTree, ...]  # those of the last step or try, which stand for all later times
    left: PyTree  # the state in which the last segment ended
    moment: PyTree  # in its position, a 0 with the derivative of the time of a jump since then


class Past(NamedTuple):
    """The piece of the carry. Those from `cursors` on have an entry for each lag."""

    values: Values
    starts: Array  # of the entries, by row
    paces: Array  # 1 over their lengths
    orders: Array  # of the derivative that jumps at a kink
    entries: Array
    ahead_start: Array
    ahead_pace: Array
    t0: Array
    cursors: Array  # the entry that the lag has reached
    # A lag reads only between two kinks. So both sides of a step's end see their own side of one.
    lows: Array
    highs: Array
    links: Any = None  # of the memories, where they are not to be read from `values.ahead`

    @property
    def room(self) -> int:
        return len(self.starts)

    def row(self, array: Array, entry: Array) -> Array:
        index = entry & (self.room - 1)
        return lax.dynamic_index_in_dim(
            array, index, array.ndim - 1, False, allow_negative_indices=False
        )

    def with_moment(self, moment: PyTree) -> "Past":
        return self._replace(values=self.values._replace(moment=moment))

    def entry_at(self, time: Array, cursor: Array, may_go_back: bool) -> Array:
        """The last that starts no later than `time`."""
        time = lax.stop_gradient(time)

        def is_behind(entry: Array) -> Array:
            return (entry + 1 < self.entries) & (self.row(self.starts, entry + 1) <= time)

        def is_ahead(entry: Array) -> Array:
            is_kept = (entry > 0) & (entry > self.entries - self.room)
            return is_kept & (self.row(self.starts, entry) > time)

        def found() -> Array:
            back = lax.while_loop(is_ahead, lambda i: i - 1, cursor) if may_go_back else cursor
            return lax.while_loop(is_behind, lambda i: i + 1, back)

        return briefly(found)

    def side_of(self, lag: int, t: Array, earlier: Array) -> Array:
        """The time that decides which piece of the past a lag reads."""
        high = self.highs[lag]
        return jnp.minimum(jnp.maximum(earlier, self.lows[lag]), high - closeness(t, high))

    def state_at(self, time: Array, side: Array, entry: Array) -> PyTree:
        kept = jax.tree.map(lambda array: self.row(array, entry), self.values.ring)
        kept = (kept, self.row(self.starts, entry), self.row(self.paces, entry))
        latest = (self.values.ahead, self.ahead_start, self.ahead_pace)
        coefficients, start, pace = select(side >= self.ahead_start, latest, kept)
        return polynomial(coefficients, (time - start) * pace)

    def latest_at(self, t: Array) -> PyTree:
        return polynomial(self.values.ahead, (t - self.ahead_start) * self.ahead_pace)

    def with_entry(
        self, start: Array, pace: Array, order: Any, coefficients: Sequence[PyTree], keeps: Array
    ) -> "Past":
        """The next row is written in any case, since that costs less than asking."""

        def written(array: Array, value: Any) -> Array:
            index, value = self.entries & (self.room - 1), jnp.asarray(value, array.dtype)
            return lax.dynamic_update_index_in_dim(
                array, value, index, array.ndim - 1, allow_negative_indices=False
            )

        ring = jax.tree.map(written, self.values.ring, tuple(coefficients))
        return self._replace(
            values=self.values._replace(ring=ring),
            starts=written(self.starts, start),
            paces=written(self.paces, pace),
            orders=written(self.orders, jnp.where(keeps, order, SMOOTH)),
            entries=self.entries + keeps,
        )
