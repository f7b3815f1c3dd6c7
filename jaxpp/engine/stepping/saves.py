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


def _holds(step: Step, t: Scalar) -> Array:
    return step.accepted & (t < step.t1 - same_moment(step.t1))


class Saved(NamedTuple):
    """The piece of the carry."""

    row: Scalar  # the next to be filled
    t: Scalar  # its time; infinite once there is none
    table: PyTree
    status: Scalar  # at the last time that was read


class Saves(NamedTuple):
    """Fills the rows before `stop`. `read(t, state)` gives a row, and the status there."""

    times: Array
    stop: Scalar
    read: Callable[[Scalar, State], tuple[PyTree, Scalar]]

    def own(self, carry: Carry) -> Saved:
        return carry.of(Saved)

    def at_row(self, row: Scalar, table: PyTree, status: Scalar) -> Saved:
        is_wanted = (row < self.stop) & (status == Status.OK)
        t = jnp.where(is_wanted, row_of(self.times, row), jnp.inf)
        return Saved(row=row, t=t, table=table, status=status)

    def update(self, seen: Saved, step: Step) -> tuple[Saved, Halt]:
        def all_in_step(saved: Saved) -> Saved:
            state_at = step.interpolant()

            def one(saved: Saved) -> Saved:
                values, status = self.read(saved.t, state_at(jnp.maximum(saved.t, step.t0)))
                return self.at_row(saved.row + 1, with_row(saved.table, saved.row, values), status)

            return lax.while_loop(lambda saved: _holds(step, saved.t), one, saved)

        saved = when(_holds(step, seen.t), all_in_step, seen)
        return saved, Halt(before=saved.t == jnp.inf)


class Sighting(NamedTuple):
    """The piece of the carry."""

    state: State
    is_made: Scalar


class OneSave(NamedTuple):
    """For XLA, where a table in the hot loop would be copied at every step."""

    t: Scalar

    def own(self, carry: Carry) -> Sighting:
        return carry.of(Sighting)

    def update(self, seen: Sighting, step: Step) -> tuple[Sighting, Halt]:
        holds = _holds(step, self.t)

        def interpolated(state: State) -> State:
            return select(holds, step.interpolant()(jnp.maximum(self.t, step.t0)), state)

        return Sighting(when(holds, interpolated, seen.state), holds), Halt(before=holds)
