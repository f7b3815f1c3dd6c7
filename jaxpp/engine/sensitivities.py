"""A model with its variational equations, for derivatives by the start and the parameters."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.engine.coordinates.member import Member, Vector
from jaxpp.engine.stepping import breakpoints
from jaxpp.engine.system import State, System
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing.marks import once


def relative_errors(error: Any, before: Any, after: Any) -> list[Array]:
    """Errors of entries that are about 1 in size, or else much larger."""
    scaled = jax.tree.map(
        lambda e, a, b: e / (1 + jnp.maximum(abs(a), abs(b))), error, before, after
    )
    return jax.tree.leaves(scaled)


def _inner_member(member: Member) -> tuple[Member, Any]:
    """The member as the inner system knows it, and the tangents of its past."""
    own = member._replace(extra=member.extra[0])
    if member.past is None:
        return own, None
    values, tangents = (
        jax.tree.map(part, member.past.values, is_leaf=lambda one: isinstance(one, State))
        for part in (lambda one: State(one.position, one.extra[0]), lambda one: one.extra[1])
    )
    return own._replace(past=member.past._replace(values=values)), tangents


@dataclass(frozen=True)
class Sensitive(System):
    """`inner` plus tangents, which share its error control.

    `state.extra` is (the inner extra, tangents) and `member.extra` is (the inner extra, parameter
    directions). If `stacked`, tangents and directions have a leading axis; in a batch it is
    faster, and compiles sooner, to make each direction a member of its own.
    """

    inner: System
    stacked: bool = False

    @property
    def holds_matrices(self) -> bool:
        return self.stacked or self.inner.holds_matrices

    @property
    def has_tangents(self) -> bool:
        return True

    @property
    def draws_noise(self) -> bool:
        return self.inner.draws_noise

    def pushed(self, function: Any, state: State, member: Member, has_aux: bool = False) -> Any:
        """`jax.jvp` of `function(state, member)` of the inner system, along the tangents."""
        (extra, tangents), directions = state.extra, member.extra[1]
        own, remembered = _inner_member(member)

        def inner(state: State, varied: Any, values: Any) -> Any:
            past = own.past and own.past._replace(values=values)
            return function(state, own._replace(params={**member.params, **varied}, past=past))

        varied = {name: member.params[name] for name in directions}
        point = (State(state.position, extra), varied, own.past and own.past.values)
        push = functools.partial(jax.jvp, inner, point, has_aux=has_aux)
        push = jax.vmap(push, out_axes=(None, 0, None)[: 2 + has_aux]) if self.stacked else push
        return push((tangents, directions, remembered))

    def params_at(self, t: Array, position: Vector, member: Member) -> Params:
        return self.inner.params_at(t, position, _inner_member(member)[0])

    def field(self, t: Array, state: State, member: Member) -> State:
        state = State(state.position, (state.extra[0], jax.tree.map(once, state.extra[1])))
        slope, change = self.pushed(functools.partial(self.inner.field, t), state, member)
        return State(slope.position, (slope.extra, jax.tree.map(once, change)))

    def across(
        self, state: State, times: tuple[Array, ...], member: Member, jumped: Array
    ) -> State:
        """A parameter that brings a jump forward has the new field for that much longer.

        It is nudged both ways, and each time only what has then come earlier counts. So a season's
        edge is told from a table's step that falls on it and stays.
        """
        (extra, tangents), directions = state.extra, member.extra[1]
        own = _inner_member(member)[0]
        point = self.inner.across(State(state.position, extra), times, own, jumped)
        before = self.inner.field(times[1], point, own)
        precision = float(jnp.finfo(times[0].dtype).eps) ** 0.5

        def moved(tangent: State, direction: Any) -> State:
            shares = [
                abs(d / jnp.where(member.params[k] == 0, 1, member.params[k])).max()
                for k, d in direction.items()
            ]
            step = precision / jnp.maximum(
                jnp.max(jnp.stack([*shares, jnp.zeros_like(times[0])])), 1e-30
            )

            def gain(sign: Array) -> State:
                nudged = {k: member.params[k] + sign * step * d for k, d in direction.items()}
                params = {**member.params, **nudged}
                lead = times[1] - breakpoints.next_of_any(self.dynamics, times[0], params, jumped)
                is_earlier = jumped & (lead > breakpoints.margin(times[1]))
                after = self.inner.field(times[1], point, own._replace(params=params))
                return jax.tree.map(
                    lambda a, b: jnp.where(
                        is_earlier & (a != b), (a - b) * (sign * lead / step), 0
                    ),
                    after,
                    before,
                )

            gains = jax.vmap(gain)(jnp.array([-1, 1], times[0].dtype))
            return jax.tree.map(lambda v, both: v + both.sum(0), tangent, gains)

        tangents = (jax.vmap(moved) if self.stacked else moved)(tangents, directions)
        return State(point.position, (point.extra, tangents))

    def _through(self, jump: Any, state: State, member: Member) -> tuple[State, Any]:
        after, change, facts = self.pushed(jump, state, member, has_aux=True)
        return State(after.position, (after.extra, change)), facts

    def jumped(self, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        return self._through(functools.partial(self.inner.jumped, jump=jump), state, member)

    def advanced(self, t: Array, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        return self._through(functools.partial(self.inner.advanced, t, jump=jump), state, member)

    def changed(self, state: State, member: Member, change: Any) -> State:
        inner = functools.partial(self.inner.changed, change=change)
        after, tangents = self.pushed(inner, state, member)
        return State(after.position, (after.extra, tangents))

    def extra_errors(self, error: Any, before: Any, after: Any) -> list[Array]:
        return relative_errors(error, before, after)
