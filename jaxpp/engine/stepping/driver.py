"""Taking any stepper, segment by segment, to the times that a kernel asks for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.interface import Carry, Flag, Goal, Scalar, Setting, Stepper
from jaxpp.engine.system import State, System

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

    def start(self, t: Any, state: State, horizon: Any, seen: PyTree = None) -> Carry:
        """A member at time `t`, whose job ends at `horizon`. `seen` is the observer's record."""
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
            pieces=(),
        )
        return self.stepper.init(blank)

    def segment(self, carry: Carry, t: Scalar, land: Flag = True) -> Carry:
        """One run of the hot loop toward `t`, and the work at the stop where it ends."""
        most = self.setting.accuracy.max_steps
        budget = jnp.clip(most - carry.steps, 1, SEGMENT).astype(jnp.int32)
        carry = self.stepper.look_ahead(carry._replace(paused=jnp.array(False)))
        carry, effort = self.stepper.step(carry, Goal(t, jnp.asarray(land), budget))
        carry = self.stepper.at_stop(carry, t, effort)
        return carry.failing((carry.steps >= most) & (carry.t < carry.horizon), Status.MAX_STEPS)

    def advance(self, carry: Carry, t: Scalar, land: Flag = True) -> Carry:
        """Go to `t`; if not `land`, only as far as whole steps stay short of it."""

        def on_the_way(carry: Carry) -> Array:
            reach = jnp.where(land, carry.t, self.stepper.reach(carry))
            return carry.ok & (reach < t) & (carry.t < t)

        return lax.while_loop(on_the_way, lambda carry: self.segment(carry, t, land), carry)

    def visit(
        self,
        carry: Carry,
        times: Array,
        count: Any,
        read: Callable[[Carry], PyTree],
        leave: Callable[[Carry, Array], Carry] | None = None,
        exact: Array | None = None,
    ) -> tuple[Carry, PyTree]:
        """`read(carry)` at the first `count` of `times`; `leave(carry, row)` follows each.

        Each time is reached by a side step from the last whole step before it. That is dense
        output at the solver's full order, and it leaves the trajectory itself untouched. Where
        `exact` is false, that last step is read instead.
        """

        # Whole steps and the side step take turns, so that the hot loop is compiled only once.
        def turn(i: Array, visited: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
            main, readings = visited
            row = i // 2
            aside = i % 2 == 1
            moved = self.advance(main, times[row], aside if exact is None else aside & exact[row])
            main = main._replace(status=moved.status)
            if self.stepper.tallies:  # at the very end, what happens in the side step counts too
                main = select(times[row] >= main.horizon, moved, main)
            main = select(aside, leave(main, row) if leave else main, moved)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            return main, jax.tree.map(write, readings, read(moved))

        blank = jax.tree.map(lambda a: jnp.zeros((len(times), *a.shape), a.dtype), read(carry))
        return lax.fori_loop(0, 2 * count, turn, (carry, blank))
