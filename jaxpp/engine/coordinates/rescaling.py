"""A position after its densities have jumped, by an event or by an increment of the noise."""

import jax.numpy as jnp
from jax import Array

from jaxpp.engine.coordinates.groups import CUSHION, cushioned, layout_of
from jaxpp.engine.coordinates.member import GONE, Coordinates, Member, Vector


def scaled(logs: Array, factor: Array, present: Array) -> Array:
    """An absent population's logarithm is a sum of its growth, and so keeps every removal."""
    gain = jnp.log(jnp.where(factor == 0, 1, abs(factor)))
    return jnp.where(
        factor > 0, logs + gain, jnp.where(factor <= 0, GONE + jnp.where(present, 0, logs), jnp.nan)
    )


def with_groups(
    system: Coordinates, after: Array, new: Array, position: Vector, member: Member
) -> Array:
    """`after`, with the groups' coordinates set for the densities `new`."""
    layout, seen = layout_of(system.dynamics), system.seen(position, member)
    u, present, size = system.unpack(position), system.unpack(member.present), layout.size
    if system.dynamics.in_shares:
        factors = layout.sums(new) / seen.totals
        totals = scaled(u[size:], factors, present[size:])
        gains = jnp.log(jnp.where(factors > 0, factors, 1))
        scale = seen.size * jnp.exp(
            layout.scales(jnp, u[size:] + gains) - layout.scales(jnp, u[size:])
        )
        if layout.single:  # without the rounding of a huge logarithm
            scale = seen.size * layout.own.spread(jnp, jnp.where(factors > 0, factors, 1), 1)[:, 0]
        shares = jnp.where(layout.scales(jnp, totals) < GONE / 2, u[:size], new / scale)
        return jnp.concatenate([jnp.where(layout.grouped, shares, after[:size]), totals])
    lifted = new
    for _ in range(3):
        totals = layout.own.spread(jnp, layout.sums(lifted), jnp.inf)
        least = jnp.where(layout.grouped, totals.min(1), 0)
        if not layout.single:
            parts = jnp.where(totals > least[:, None], least[:, None], 1) / jnp.where(
                totals > least[:, None], totals, 1
            )
            least = least / jnp.where(layout.grouped, parts.sum(1), 1)
        lifted = new + CUSHION * cushioned(system.dynamics, least, present)
    return jnp.where(layout.grouped, scaled(u, lifted / seen.size, present), after)
