"""A model with its variational equations, for derivatives by the start and the parameters."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.engine.system import Member, State, System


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
    directions). Tangents and directions have one leading axis of equal length.
    """

    inner: System

    def field(self, t: Array, state: State, member: Member) -> State:
        (extra, tangents), (inputs, directions) = state.extra, member.extra
        own = member._replace(extra=inputs)

        def inner(state: State, varied: Any) -> State:
            return self.inner.field(t, state, own._replace(params={**member.params, **varied}))

        point = (State(state.position, extra), {name: member.params[name] for name in directions})
        slope, change = jax.vmap(lambda *d: jax.jvp(inner, point, d), out_axes=(None, 0))(
            tangents, directions
        )
        return State(slope.position, (slope.extra, change))

    def extra_errors(self, error: Any, before: Any, after: Any) -> list[Array]:
        return relative_errors(error, before, after)
