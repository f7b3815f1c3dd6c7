"""A model with its variational equations, for derivatives by the start and the parameters."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping import breakpoints
from jaxpp.engine.system import State, System
from jaxpp.modeling.tracing.marks import once


def relative_errors(error: Any, before: Any, after: Any) -> list[Array]:
    """Errors of entries that are about 1 in size, or else much larger."""
    scaled = jax.tree.map(
        lambda e, a, b: e / (1 + jnp.maximum(abs(a), abs(b))), error, before, after
    )
    return jax.tree.leaves(scaled)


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
    def draws_noise(self) -> bool:
        return self.inner.draws_noise

    def field(self, t: Array, state: State, member: Member) -> State:
        (extra, tangents), (inputs, directions) = state.extra, member.extra
        own = member._replace(extra=inputs)

        def inner(state: State, varied: Any) -> State:
            return self.inner.field(t, state, own._replace(params={**member.params, **varied}))

        point = (State(state.position, extra), {name: member.params[name] for name in directions})
        push = functools.partial(jax.jvp, inner, point)
        push = jax.vmap(push, out_axes=(None, 0)) if self.stacked else push
        slope, change = push((jax.tree.map(once, tangents), directions))
        return State(slope.position, (slope.extra, jax.tree.map(once, change)))

    def across(
        self, state: State, times: tuple[Array, ...], member: Member, jumped: Array
    ) -> State:
        """A parameter that brings a jump forward has the new field for that much longer.

        It is nudged both ways, and each time only what has then come earlier counts. So a season's
        edge is told from a table's step that falls on it and stays.
        """
        (extra, tangents), (inputs, directions) = state.extra, member.extra
        own = member._replace(extra=inputs)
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

    def jumped(self, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        (extra, tangents), (inputs, directions) = state.extra, member.extra
        own = member._replace(extra=inputs)

        def inner(state: State, varied: Any) -> tuple[State, Any]:
            return self.inner.jumped(state, own._replace(params={**member.params, **varied}), jump)

        point = (State(state.position, extra), {name: member.params[name] for name in directions})
        push = functools.partial(jax.jvp, inner, point, has_aux=True)
        push = jax.vmap(push, out_axes=(None, 0, None)) if self.stacked else push
        after, change, facts = push((tangents, directions))
        return State(after.position, (after.extra, change)), facts

    def extra_errors(self, error: Any, before: Any, after: Any) -> list[Array]:
        return relative_errors(error, before, after)
