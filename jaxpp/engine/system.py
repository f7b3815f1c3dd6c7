"""The equations that the solver sees: a model in its coordinates, plus what an analysis adds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.arithmetic import total, uneven_weights
from jaxpp.engine.coordinates import generations, groups, lagged
from jaxpp.engine.coordinates.member import GONE, LARGEST_UNROLLED, Coordinates, Member, Vector
from jaxpp.modeling.dynamics import Role
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing.marks import once

_PULL = 3.0  # times the jump in the rates at a threshold


class Slide(NamedTuple):
    """Filippov's motion. Each push is how fast that side moves the state toward side b."""

    motion: Vector
    push_a: Array
    push_b: Array
    pull: Array  # the rate at which the state returns to the threshold


class State(NamedTuple):
    """`extra` is for the links of a model's memories, or the equations that an analysis adds."""

    position: Vector
    extra: Any = None


@dataclass(frozen=True)
class System(Coordinates):
    """A model's motion. An analysis subclasses it to add equations."""

    @property
    def draws_noise(self) -> bool:
        """Whether a member follows one random path, if the model has noise."""
        return True

    @property
    def holds_matrices(self) -> bool:
        """Whether the added equations are for several vectors."""
        return False

    @property
    def has_tangents(self) -> bool:
        return False

    def motion(self, t: Array, position: Vector, member: Member) -> Vector:
        """The time derivative of the position; for a map, its change in one step."""
        if self.dynamics.next:
            return generations.change(self, t, position, member)
        if member.sides is None or not self.dynamics.switches:
            return self.on_side(t, position, member, None)
        return self.sliding(t, position, member).motion

    def on_side(self, t: Array, position: Vector, member: Member, sides: Array | None) -> Vector:
        """The motion with the equations' comparisons held at `sides`."""
        x, seen = self._seen_at(position, member)
        rates = self.dynamics.rates(t, x, self.params_at(t, position, member), sides, member.level)
        return self._motion_of(rates, seen, position, member)

    def params_at(self, t: Array, position: Vector, member: Member) -> Params:
        """The member's parameters, with the earlier states if the model looks back."""
        return (
            lagged.params_at(self, t, position, member) if self.dynamics.delays else member.params
        )

    def _seen_at(self, position: Vector, member: Member) -> tuple[Array, groups.Seen | None]:
        if not self.dynamics.groups:
            return self.densities(position, member), None
        seen = self.seen(position, member)
        return self._stopped(seen.x), seen

    def _gone(self, position: Vector) -> Array:
        return self.dynamics.mask(self.dynamics.ending) & (self.unpack(position) < GONE / 2)

    def _motion_of(
        self, rates: Array, seen: groups.Seen | None, position: Vector, member: Member
    ) -> Vector:
        if seen is not None:
            rates = groups.motion(self.dynamics, seen, rates, self.unpack(position))
        if self.dynamics.ending:
            rates = jnp.where(self._gone(position), 0, rates)
        moving = member.present
        if member.losses:
            moving = tuple(here & ~lost for here, lost in zip(moving, member.losses.coordinates))
        return tuple(
            once(rate if self.tracks_absent else jnp.where(here, rate, 0))
            for rate, here in zip(self.pack(rates), moving)
        )

    def sliding(self, t: Array, position: Vector, member: Member) -> Slide:
        """The two sides are mixed in the model's own variables, where that is the least work."""
        dynamics, switches, sides = self.dynamics, self.dynamics.switches, member.sides
        assert switches is not None and sides is not None
        a, b = (side[: len(switches)] for side in sides)
        first = np.arange(len(a)) == jnp.argmax(a != b) if len(a) > 1 else True
        x, seen = self._seen_at(position, member)
        is_species, moves = dynamics.is_species[: len(x)], self.unpack(member.present)[: len(x)]
        if dynamics.ending:
            moves &= ~self._gone(position)[: len(x)]

        def gap(t: Array, x: Array) -> Array:
            params = self.params_at(t, position, member)
            gaps = switches(t, x, lagged.with_the_present(self, t, x, params), a)[1]
            return total(list(jnp.where(first & (a != b), jnp.where(b, gaps, -gaps), 0)))

        params = self.params_at(t, position, member)
        on_a, on_b = (dynamics.rates(t, x, params, side, member.level) for side in (a, b))
        off, change = jax.linearize(gap, t, x)
        push_a, push_b = (
            change(jnp.ones_like(t), jnp.where(moves, rates * jnp.where(is_species, x, 1), 0))
            for rates in (on_a, on_b)
        )
        # A pull toward the threshold undoes drift, and makes the direction across it contract.
        sizes = jnp.where(is_species, x, self.units(member)[: len(x)] + abs(x))
        if seen is not None:
            sizes = jnp.where(dynamics.having(Role.GROUPED)[: len(x)], seen.size, sizes)
        extent = abs(change(jnp.zeros_like(t), uneven_weights(x) * sizes))
        pull = jax.lax.stop_gradient(
            _PULL * abs(push_a - push_b) / jnp.where(extent > 0, extent, jnp.inf)
        )
        slides = jnp.any(a != b) & (push_a != push_b)
        share = (push_a + pull * off) / jnp.where(slides, push_a - push_b, 1)
        rates = jnp.where(slides, on_a + share * (on_b - on_a), on_a)
        return Slide(self._motion_of(rates, seen, position, member), push_a, push_b, pull)

    def field(self, t: Array, state: State, member: Member) -> State:
        """The time derivative of the whole state."""
        if state.extra is None or not self.dynamics.delays:
            return State(self.motion(t, state.position, member))
        member = member._replace(past=member.past._replace(links=state.extra))
        links = lagged.link_motion(self, state.position, state.extra, member)
        return State(self.motion(t, state.position, member), links)

    def squared_error(self, error: State, before: State, after: State, member: Member) -> Array:
        """The mean square of a step's relative error."""
        scales = self.scales(before.position, after.position, member)
        squares = total([(e * (1 / scale)) ** 2 for e, scale in zip(error.position, scales)])
        squares = squares * (1 / min(self.dynamics.size, LARGEST_UNROLLED))
        if extra := self.extra_errors(error.extra, before.extra, after.extra):
            count = sum(e.size for e in extra)
            squares += total([e * e for e in extra]) * (1 / count)
        return squares

    def extra_errors(self, error: Any, before: Any, after: Any) -> list[Array]:
        """The scaled errors of the added equations: absolute, unless a subclass knows better."""
        if error is not None and self.dynamics.delays:
            sizes = (jnp.maximum(abs(a), abs(b)) + 1e-100 for a, b in zip(before, after))
            return [
                e if in_logs else e / size
                for e, size, in_logs in zip(error, sizes, lagged.are_in_logs(self))
            ]
        return jax.tree.leaves(error)

    def across(
        self, state: State, times: tuple[Array, ...], member: Member, jumped: Array
    ) -> State:
        """The state after a breakpoint; `times` are well before, just before and just after it."""
        return state

    def jumped(self, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        """The state after a moment. `jump(system, position, member)` gives (position, facts)."""
        position, facts = jump(self, state.position, member)
        return State(position, state.extra), facts

    def advanced(self, t: Array, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        """As `jumped`, for the step of a map from `t`, which also takes a unit of time."""
        return self.jumped(state, member, jump)

    def changed(self, state: State, member: Member, change: Any) -> State:
        """As `jumped`, where `change(system, state, member)` gives the model's whole state."""
        return change(self, state, member)

    def tidy(self, state: State) -> State:
        """Called every few thousand steps, to remove numerical drift."""
        return state


@dataclass(frozen=True)
class Invading(System):
    """The model, with each absent species' position integrating its invasion rate."""

    tracks_absent = True
