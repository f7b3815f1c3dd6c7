"""The observers that read a member at the save times, from the interpolants of its steps.

A time belongs to the step that it lies in, or begins. So a save at the time of an event shows the
state after it. When all the rows that were asked for are filled, the step in hand is held back, for
it may hold later times too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.branching import when
from jaxpp.engine.stepping.interface import Carry, Halt, Scalar, Step, same_moment
from jaxpp.engine.system import State


def row_of(table: Array, row: Scalar) -> Array:
    return lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)


def with_row(table: PyTree, row: Scalar, values: PyTree) -> PyTree:
    write = functools.partial(
        lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(write, table, values)


def blank_table(row: PyTree, rows: int) -> PyTree:
    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), row)


def _holds(step: Step, t: Scalar) -> Array:
    return step.accepted & (t < step.t1 - same_moment(step.t1))


class Ledger(NamedTuple):
    """What an observer saw in each part of a run."""

    parts: Scalar  # that have ended
    records: PyTree  # with a row for each


class Parts(NamedTuple):
    """The observer's record begins anew, as `blank`, after each of the rows `ends`."""

    ends: Array  # and last, one that is never reached
    blank: PyTree

    def ledger(self) -> Ledger:
        return Ledger(jnp.int32(0), blank_table(self.blank, len(self.ends) - 1))

    def closed(self, row: Scalar, ledger: Ledger, seen: PyTree) -> tuple[Ledger, PyTree]:
        """With the parts that end before `row` entered."""

        def one(before: tuple[Ledger, PyTree]) -> tuple[Ledger, PyTree]:
            (parts, records), seen = before
            return Ledger(parts + 1, with_row(records, parts, seen)), self.blank

        return lax.while_loop(
            lambda now: row_of(self.ends, now[0].parts) < row, one, (ledger, seen)
        )


class Saved(NamedTuple):
    """The piece of the carry."""

    row: Scalar  # the next to be filled
    t: Scalar  # its time; infinite once there is none
    table: PyTree
    status: Scalar  # at the last time that was read
    ledger: Ledger | None


class Saves(NamedTuple):
    """Fills the rows before `stop`. `read(t, state)` gives a row, and the status there."""

    times: Array
    stop: Scalar
    read: Callable[[Scalar, State], tuple[PyTree, Scalar]]
    parts: Parts | None

    def own(self, carry: Carry) -> Saved:
        return carry.of(Saved)

    def at_row(self, row: Scalar, table: PyTree, status: Scalar, ledger: Ledger | None) -> Saved:
        is_wanted = (row < self.stop) & (status == Status.OK)
        t = jnp.where(is_wanted, row_of(self.times, row), jnp.inf)
        return Saved(row=row, t=t, table=table, status=status, ledger=ledger)

    def update(self, own: Saved, seen: PyTree, step: Step) -> tuple[Saved, PyTree, Halt]:
        def all_in_step(before: tuple[Saved, PyTree]) -> tuple[Saved, PyTree]:
            state_at = step.interpolant()

            def one(saved: Saved) -> Saved:
                values, status = self.read(saved.t, state_at(jnp.maximum(saved.t, step.t0)))
                table = with_row(saved.table, saved.row, values)
                return self.at_row(saved.row + 1, table, status, saved.ledger)

            saved = lax.while_loop(lambda saved: _holds(step, saved.t), one, before[0])
            if self.parts is None or saved.ledger is None:
                return saved, before[1]
            ledger, seen = self.parts.closed(saved.row, saved.ledger, before[1])
            return saved._replace(ledger=ledger), seen

        saved, seen = when(_holds(step, own.t), all_in_step, (own, seen))
        return saved, seen, Halt(before=saved.t == jnp.inf)


class Sighting(NamedTuple):
    """The piece of the carry."""

    state: State
    is_made: Scalar


class OneSave(NamedTuple):
    """For XLA, where a table in the hot loop would be copied at every step."""

    t: Scalar

    def own(self, carry: Carry) -> Sighting:
        return carry.of(Sighting)

    def update(self, own: Sighting, seen: PyTree, step: Step) -> tuple[Sighting, PyTree, Halt]:
        holds = _holds(step, self.t)

        def interpolated(state: State) -> State:
            return select(holds, step.interpolant()(jnp.maximum(self.t, step.t0)), state)

        return Sighting(when(holds, interpolated, own.state), holds), seen, Halt(before=holds)
