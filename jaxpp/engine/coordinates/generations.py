"""One step of a map, from a position to the next, with every density exact at any depth."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.coordinates.groups import CUSHION, layout_of
from jaxpp.engine.coordinates.member import GONE, Coordinates, Member, Vector
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing import magnitudes
from jaxpp.modeling.tracing.magnitudes import Magnitude

_EMPTY = 1e-10  # of its cushioned size; a smaller stage cannot be told from none
_CUSHION_TURNS = 3  # each gains the digits of the cushion
_BOUNDLESS = 300.0  # the gain of an invader whose growth per head has no limit


def _scaled(dynamics: Dynamics) -> np.ndarray:
    return dynamics.having(Role.SPECIES, Role.GROUPED)[: dynamics.equations.size]


def _orders(dynamics: Dynamics, present: Array) -> Array:
    """In how many absent sets each variable is. An infection is rare among its rare hosts."""
    size = dynamics.equations.size
    orders = jnp.where(dynamics.is_species[:size] & ~present[:size], 1.0, 0.0)
    for members, _ in dynamics.groups:
        orders += dynamics.mask(members)[:size] & ~jnp.any(present[np.array(members)])
    return orders


def _state(system: Coordinates, position: Array, present: Array) -> Magnitude:
    dynamics, size = system.dynamics, system.dynamics.equations.size
    own, scaled = position[:size], _scaled(dynamics)
    factor, log = jnp.where(scaled, 1, own), jnp.where(scaled, own, 0)
    if dynamics.in_shares:
        layout = layout_of(dynamics)
        factor = jnp.where(layout.grouped, own, factor)
        log = jnp.where(layout.grouped, layout.scales(jnp, position[size:]), log)
    elif dynamics.groups:
        layout, cushioned = layout_of(dynamics), dynamics.having(Role.GROUPED) & present
        share = 1 - CUSHION * jnp.exp(_scales(dynamics, own, present) - own)
        is_empty = abs(share) < _EMPTY if system.is_exact else share < _EMPTY
        share -= lax.stop_gradient(jnp.where(is_empty, share, 0))
        factor = jnp.where(cushioned, share, factor)
    order = _orders(dynamics, present).astype(own.dtype)
    return Magnitude.of(
        factor, log, jnp.where(scaled & present[:size] & (log < GONE / 2), 1, order)
    )


def _scales(dynamics: Dynamics, logs: Array, present: Array) -> Array:
    layout = layout_of(dynamics)
    return layout.scales(jnp, layout.totals(jnp, jnp.where(present[: len(logs)], logs, GONE)))


def in_magnitudes(
    equations: Equations, t: Array, state: Magnitude, p: Params, snaps: bool = True
) -> Magnitude:
    values = [jnp.asarray(p[name], t.dtype) for name in equations.shapes]
    return magnitudes.evaluate(equations.program(t.dtype), [t, state, *values], snaps)


def _following(
    system: Coordinates, t: Array, state: Magnitude, at: Vector, member: Member
) -> Magnitude:
    """Where magnitudes cannot follow a formula, it is linear in what is rare."""
    dynamics, following = system.dynamics, system.dynamics.next
    assert following is not None
    try:
        new = in_magnitudes(following, t, state, member.params, not system.is_exact)
        floored = dynamics.mask(i for members in dynamics.cancelling for i in members)
    except magnitudes.NoRuleError:
        new, floored = state, np.ones(dynamics.size, bool)
    if not floored.any():
        return new
    x = system.densities(at, member)
    sizes = system.seen(at, member).size if dynamics.groups else x
    plain = dynamics.exactly(lambda x: following(t, x, member.params), x)
    linear = state._replace(plain=plain, factor=plain / jnp.where(_scaled(dynamics), sizes, 1))
    return Magnitude(*(jnp.where(floored[: len(x)], a, b) for a, b in zip(linear, new)))


def _on_the_level(dynamics: Dynamics, new: Magnitude, member: Member) -> Magnitude:
    """With a conserved total's miss shrunk as the pull would shrink it in a unit of time."""
    assert member.level is not None
    level = member.level._replace(pull=-jnp.expm1(-member.level.pull))
    pull, x = dynamics.pull(new.plain, level), new.plain
    relative = jnp.where(dynamics.is_species, pull, pull / jnp.where(x == 0, jnp.inf, x))
    scaled = _scaled(dynamics)
    return new._replace(plain=x - pull, factor=new.factor * jnp.where(scaled, 1 - relative, 1))


def _position(
    system: Coordinates, new: Magnitude, state: Magnitude, old: Array, present: Array
) -> Array:
    dynamics, size = system.dynamics, system.dynamics.equations.size
    here, own_order = present[:size], _orders(dynamics, present)
    factor = jnp.where(new.order > own_order, 0, new.factor)
    log = jnp.where(new.order < own_order, state.log + _BOUNDLESS, new.log)
    logs = jnp.log(jnp.where(factor == 0, 1, abs(factor))) + log
    logs = jnp.where(factor == 0, GONE + jnp.where(here, 0, old[:size]), logs)
    logs = jnp.where(here & (logs < GONE / 2), GONE, logs)
    position = jnp.where(_scaled(dynamics), logs, new.plain)
    if not dynamics.groups:
        return position
    # Any scale will do, so the shares carry the whole derivative: that of an empty stage too.
    layout = layout_of(dynamics)
    totals = layout.totals(jnp, lax.stop_gradient(jnp.where(here, logs, GONE)))
    scales = layout.scales(jnp, totals)
    shares = factor * jnp.exp(jnp.minimum(log - scales, _BOUNDLESS))
    if dynamics.in_shares:
        shares = jnp.where(here & (scales < GONE / 2), old[:size], shares)
        return jnp.concatenate([jnp.where(layout.grouped, shares, position), totals])
    cushioned, cushion = layout.grouped & here, jnp.full_like(shares, CUSHION)
    for turn in range(_CUSHION_TURNS):
        if turn:
            cushion = CUSHION * jnp.exp(_scales(dynamics, position, here) - scales)
        lifted = scales + jnp.log(jnp.where(cushioned, shares + cushion, 1))
        position = jnp.where(cushioned, lifted, position)
    return position


def shocks_of(dynamics: Dynamics, draws: Array, t: Array, x: Array, p: Params) -> Array:
    """The logarithm of each variable's random factor, for standard normal `draws`."""
    assert dynamics.diffusion is not None
    noise = dynamics.diffusion.noise
    places = np.searchsorted(np.sort(noise.variables), np.arange(len(x)))
    places = np.argsort(noise.variables)[places.clip(max=len(noise.variables) - 1)]
    shocks = noise.sizes(t, x, p) * noise.mixed(draws, t, x, p)[places]
    return jnp.where(dynamics.mask(noise.variables)[: len(x)], shocks, 0)


def advanced(
    t: Array, shocks: Any, system: Coordinates, position: Vector, member: Member
) -> tuple[Vector, Array]:
    """The position at `t + 1`, and whether a density would be negative there.

    `shocks(x)` gives the logarithm of a factor for each variable, if there is noise.
    """
    dynamics, size = system.dynamics, system.dynamics.equations.size
    old, present = system.unpack(position), system.unpack(member.present)
    state = _state(system, old, present)
    new = _following(system, t, state, position, member)
    if shocks is not None:
        gains = shocks(system.densities(position, member), member.params)
        # An absent species' own luck averages to 0, and would only blur its invasion rate.
        gains = jnp.where(present[:size] | ~dynamics.is_species[:size], gains, 0)
        new = new._replace(plain=new.plain * jnp.exp(gains), log=new.log + gains)
    if dynamics.held:
        new = _on_the_level(dynamics, new, member)
    counted = ~dynamics.takes_either_sign[:size] & (present[:size] | system.tracks_absent)
    counts = new.order <= _orders(dynamics, present)
    is_negative = jnp.any(counted & counts & (new.factor < 0))
    after = _position(system, new, state, old, present)
    if system.is_exact:  # a root search must not take a negative density for its size
        after = jnp.where(dynamics.is_species & counts & (new.factor < 0) & present, jnp.nan, after)
    return system.pack(
        after if system.tracks_absent else jnp.where(present, after, old)
    ), is_negative


def change(system: Coordinates, t: Array, position: Vector, member: Member) -> Vector:
    """What stands for a map's motion: 0 at a fixed point, and an absent species' log growth."""
    after, _ = advanced(t, None, system, position, member)
    return tuple(new - old for new, old in zip(after, position))
