"""Taking any stepper, segment by segment, to the times that a kernel asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.interface import Carry, Flag, Goal, Saving, Scalar, Setting, Stepper
from jaxpp.engine.stepping.saves import (
    Ledger,
    OneSave,
    Parts,
    Saved,
    Saves,
    Sighting,
    blank_table,
    with_row,
)
from jaxpp.engine.system import State, System

Read = Callable[[Carry], PyTree]
SEGMENT = 4096  # steps, at most, between two looks at a member's health


@dataclass(frozen=True)
class Driver:
    """What a kernel moves its member with. It knows nothing of what the stepper is made of."""

    setting: Setting
    stepper: Stepper

    @property
    def system(self) -> System:
        return self.setting.system

    @property
    def member(self) -> Member:
        return self.setting.member

    def start(
        self, t: Any, state: State, horizon: Any, seen: PyTree = None, pieces: tuple[Any, ...] = ()
    ) -> Carry:
        """A member at time `t`, whose job ends at `horizon`.

        `seen` is the observer's record, and `pieces` are those that a stepper keeps only if asked.
        """
        dtype = state.position[0].dtype
        blank = Carry(
            t=jnp.asarray(t, dtype),
            state=state,
            slope=state,
            sides=None,
            status=jnp.int32(Status.OK),
            steps=jnp.zeros((), int),
            horizon=jnp.asarray(horizon, dtype),
            seen=seen,
            paused=jnp.array(False),
            pieces=pieces,
        )
        return self.stepper.init(blank)

    def segment(
        self, carry: Carry, t: Scalar, land: Flag = True, saves: Saving | None = None
    ) -> Carry:
        """One run of the hot loop toward `t`, and the work at the stop where it ends."""
        most = self.setting.accuracy.max_steps
        budget = jnp.clip(most - carry.steps, 1, SEGMENT).astype(jnp.int32)
        carry = self.stepper.look_ahead(carry._replace(paused=jnp.array(False)))
        carry = self.stepper.step(carry, Goal(t, land, budget, saves=saves))
        carry = self.stepper.at_stop(carry)
        return carry.failing((carry.steps >= most) & (carry.t < carry.horizon), Status.MAX_STEPS)

    def advance(self, carry: Carry, t: Scalar, land: Flag = True) -> Carry:
        """Go to `t`; if not `land`, only as far as whole steps stay short of it."""

        def on_the_way(carry: Carry) -> Array:
            reach = carry.t if land is True else select(land, carry.t, self.stepper.reach(carry))
            return carry.ok & (reach < t) & (carry.t < t)

        return lax.while_loop(on_the_way, lambda carry: self.segment(carry, t, land), carry)

    def visit(self, carry: Carry, times: Array, count: Any, read: Read) -> tuple[Carry, PyTree]:
        """A table of `read(carry)` at the first `count` of `times`; see `save`."""
        return self.save(carry, times, count, read, blank_table(read(carry), len(times)))[:2]

    def save(
        self,
        carry: Carry,
        times: Array,
        count: Any,
        read: Read,
        table: PyTree,
        exact: Array | None = None,
        parts: Parts | None = None,
    ) -> tuple[Carry, PyTree, Ledger | None]:
        """As `visit`, into `table`, and with what the observer saw in each of the `parts`.

        `read` may use the time, the state, the slope and the status. The times, which go no further
        than the horizon, do not affect the steps: the carry that comes back has taken the whole
        steps before the last one. Where `exact` is false, the end of those steps will do.
        """
        if self.stepper.interpolates and self.setting.in_lanes:
            return self._save_in_steps(
                carry, times, jnp.asarray(count, jnp.int32), read, table, parts
            )

        def one(row: Scalar, saved: tuple[Carry, PyTree, Any]) -> tuple[Carry, PyTree, Any]:
            carry, there = self.look(saved[0], times[row], True if exact is None else exact[row])
            carry, ledger = _closed(parts, row + 1, saved[2], carry)
            return carry, with_row(saved[1], row, read(there)), ledger

        return lax.fori_loop(0, count, one, (carry, table, parts and parts.ledger()))

    def look(self, carry: Carry, t: Scalar, exact: Flag = True) -> tuple[Carry, Carry]:
        """The carry after the whole steps before `t`, and the member as it is at `t`."""
        if not self.stepper.interpolates:
            return self._look_aside(carry, t, exact)

        def on_the_way(carry: Carry) -> Array:
            return carry.ok & (carry.t < t) & ~carry.of(Sighting).is_made

        carry = lax.while_loop(
            on_the_way,
            lambda carry: self.segment(carry, _never(t), saves=OneSave(t)),
            carry.with_piece(Sighting(carry.state, is_made=jnp.array(False))),
        )
        state, is_made = carry.of(Sighting)
        carry = carry.without(Sighting)
        there = select(is_made, self._at(carry, t, state), carry)
        return carry._replace(status=there.status), there

    def _at(self, carry: Carry, t: Scalar, state: State) -> Carry:
        return self.stepper.screened(self.stepper.restart(carry._replace(t=t, state=state)))

    def _save_in_steps(
        self,
        carry: Carry,
        times: Array,
        stop: Scalar,
        read: Read,
        table: PyTree,
        parts: Parts | None,
    ) -> tuple[Carry, PyTree, Ledger | None]:
        """All the rows within the hot loop, each member at its own pace."""

        def saves_for(carry: Carry) -> Saves:
            def read_at(t: Scalar, state: State) -> tuple[PyTree, Scalar]:
                there = self._at(carry.without(Saved), t, state)
                return read(there), there.status

            return Saves(times, stop, read_at, parts)

        def on_the_way(carry: Carry) -> Array:
            return carry.ok & (carry.t < times[stop - 1]) & (carry.of(Saved).t < jnp.inf)

        def onward(carry: Carry) -> Carry:
            carry = self.segment(carry, _never(carry.t), saves=saves_for(carry))
            status = carry.of(Saved).status
            return carry._replace(status=jnp.where(status == Status.OK, carry.status, status))

        saved = saves_for(carry).at_row(
            jnp.int32(0), table, jnp.int32(Status.OK), parts and parts.ledger()
        )
        carry = lax.while_loop(on_the_way, onward, carry.with_piece(saved))
        saved, carry = carry.of(Saved), carry.without(Saved)
        last = read(carry)  # right at the last time, or after a stop or a failure
        table = lax.fori_loop(saved.row, stop, lambda i, t: with_row(t, i, last), saved.table)
        carry, ledger = _closed(parts, stop, saved.ledger, carry)
        return carry, table, ledger

    def _look_aside(self, carry: Carry, t: Scalar, exact: Flag) -> tuple[Carry, Carry]:
        """For a path without an interpolant, such as a noisy one: by a step that is not kept."""

        # Whole steps and the side step take turns, so that the hot loop is compiled only once.
        def turn(i: Scalar, carries: tuple[Carry, Carry]) -> tuple[Carry, Carry]:
            moved = self.advance(carries[1], t, (i == 1) & exact)
            return carries[1], moved

        main, there = lax.fori_loop(0, 2, turn, (carry, carry))
        if self.stepper.tallies:  # at the very end, what happens in the side step counts too
            main = select(t >= main.horizon, there, main)
        return main._replace(status=there.status), there


def _never(t: Scalar) -> Scalar:
    return jnp.full_like(t, jnp.inf)


def _closed(parts: Parts | None, row: Scalar, ledger: Any, carry: Carry) -> tuple[Carry, Any]:
    if parts is None:
        return carry, None
    ledger, seen = parts.closed(row, ledger, carry.seen)
    return carry._replace(seen=seen), ledger
