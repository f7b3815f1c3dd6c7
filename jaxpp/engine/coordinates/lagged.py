"""The earlier densities that a model with delays sees, and the chains of its memories.

A very rare or absent population is seen at a floor. Its earlier densities are raised by as much, so
that delayed births per head, exp(u(t - lag) - u(t)), are exact at any depth.

A memory is the last link of a chain, in which each link relaxes toward the one before. The links of
a population's memory are logarithms, and those of any other variable's are plain.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine import arithmetic
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import Coordinates, Member, Vector
from jaxpp.modeling.delays import Delays
from jaxpp.modeling.dynamics import Role
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.parameters import Params

_RAISED_UP_TO = 0.7  # of the logarithm that is seen now; what was less rare is seen as it was
_LEAST_LINK = 1e-10  # of its variable, since a logarithm cannot start from an empty past
_LEAST_SHARE = 1e-14
_PANELS, _NODES = 128, 8  # of the quadrature for a memory's start


class Sizes(NamedTuple):
    """Each density is `factor * exp(log)`. A variable that is no population has only a factor."""

    factor: Array
    log: Array


def _delays(system: Coordinates) -> Delays:
    assert system.dynamics.delays is not None
    return system.dynamics.delays


def _scaled(system: Coordinates) -> np.ndarray:
    return system.dynamics.having(Role.SPECIES, Role.GROUPED)[: system.dynamics.equations.size]


def sizes_of(system: Coordinates, position: Vector, member: Member) -> Sizes:
    dynamics, scaled = system.dynamics, _scaled(system)
    own = system.unpack(position)[: len(scaled)]
    factor, log = jnp.where(scaled, 1, own), jnp.where(scaled, own, 0)
    if not dynamics.groups:
        return Sizes(factor, log)
    layout = layout_of(dynamics)
    if dynamics.in_shares:
        scales = layout.scales(jnp, system.unpack(position)[len(scaled) :])
        return Sizes(jnp.where(layout.grouped, own, factor), jnp.where(layout.grouped, scales, log))
    seen = system.seen(position, member)
    return Sizes(jnp.where(layout.grouped, seen.x / seen.size, factor), log)


def _with_history(system: Coordinates, sizes: Sizes, time: Array, member: Member) -> Sizes:
    """An absent population has been absent, whatever the history says."""
    delays, scaled = _delays(system), _scaled(system)
    places = np.searchsorted(delays.given, np.arange(len(scaled))).clip(max=len(delays.given) - 1)
    values = delays.history_at(time, member.params)[places]
    in_logs = scaled & (values != 0)
    given = system.dynamics.mask(delays.given) & system.unpack(member.present)
    own = Sizes(jnp.where(in_logs, 1, values), jnp.log(jnp.where(in_logs, values, 1)))
    return arithmetic.select(given[: len(scaled)], own, sizes)


def _of_lag(system: Coordinates, lag: int, t: Array, earlier: Array, member: Member) -> Sizes:
    delays, past = _delays(system), member.past
    side = lax.stop_gradient(past.side_of(lag, t, earlier))
    entry = past.entry_at(side, past.cursors[lag], not delays.are_fixed)
    sizes = sizes_of(system, past.state_at(earlier, side, entry).position, member)
    if delays.history is None:
        return sizes
    time = earlier + lax.stop_gradient(jnp.minimum(side, past.t0) - earlier)
    return arithmetic.select(side < past.t0, _with_history(system, sizes, time, member), sizes)


def _of_memories(system: Coordinates, t: Array, now: Sizes, member: Member) -> list[Sizes]:
    delays, past, scaled = _delays(system), member.past, _scaled(system)
    if not delays.chains:
        return []
    links = past.latest_at(t).extra if past.links is None else past.links
    lasts = np.cumsum([chain.shape for chain in delays.chains]) - 1
    found = []
    for chain, last, mean in zip(delays.chains, lasts, delays.mean_times(member.params, t.dtype)):
        one, link = jnp.ones_like(t), links[last]
        own = Sizes(one, link) if scaled[chain.variable] else Sizes(link, 0 * one)
        is_own = (np.arange(len(scaled)) == chain.variable) & (mean > 0)
        # One of mean 0 is its variable, and changes with that mean as a lag would.
        back = sizes_of(system, past.latest_at(lax.stop_gradient(t) - mean).position, member)
        here = sizes_of(system, past.latest_at(lax.stop_gradient(t)).position, member)
        brief = Sizes(*(a + jnp.where(mean > 0, 0, b - c) for a, b, c in zip(now, back, here)))
        found.append(arithmetic.select(is_own, own, brief))
    return found


def params_at(system: Coordinates, t: Array, position: Vector, member: Member) -> Params:
    """The member's parameters, with the earlier states among them."""
    dynamics, delays, scaled = system.dynamics, _delays(system), _scaled(system)
    if member.past is None:
        return dynamics.with_past(member.params, system.densities(position, member))
    now, floor = sizes_of(system, position, member), dynamics.log_floor(t.dtype)
    if dynamics.groups:
        seen = jnp.log(system.seen(position, member).size)
    else:
        seen = system.unpack(system.seen_logs(position, member))
    present = system.unpack(member.present)[: len(scaled)]

    def raised(sizes: Sizes) -> Array:
        log = jnp.minimum(sizes.log + (seen - now.log), _RAISED_UP_TO * seen)
        log = jnp.where(present & ~(sizes.log < log), sizes.log, log)
        log = jnp.where(
            log < 2 * floor,
            2 * floor,
            jnp.where(log > arithmetic.OVERFLOW, arithmetic.OVERFLOW, log),
        )
        return sizes.factor * jnp.where(scaled, arithmetic.exp(log), 1)

    earlier = enumerate(delays.earlier(t, member.params))
    rows = [_of_lag(system, lag, t, time, member) for lag, time in earlier]
    rows += _of_memories(system, t, now, member)
    return {**member.params, PAST: jnp.stack(list(map(raised, rows)))}


def with_the_present(system: Coordinates, t: Array, x: Array, params: Params) -> Params:
    """`params`, with `x` itself for each lag or memory of length 0. Only then can a state slide."""
    if not (delays := system.dynamics.delays):
        return params
    lengths = jnp.append(t - delays.earlier(t, params), delays.mean_times(params, t.dtype))
    return {**params, PAST: jnp.where(lengths[:, None] == 0, x, params[PAST])}


def are_in_logs(system: Coordinates) -> np.ndarray:
    """For each link."""
    variables, shapes = np.transpose(_delays(system).chains)
    return np.repeat(_scaled(system)[variables], shapes)


def link_rates(system: Coordinates, member: Member) -> Array:
    """For each memory. One whose mean is 0 is its variable, and needs no chain."""
    delays = _delays(system)
    means = delays.mean_times(member.params, member.floor[0].dtype)
    return np.array([chain.shape for chain in delays.chains]) / jnp.where(means > 0, means, jnp.inf)


def _first_link(system: Coordinates, sizes: Sizes, i: int) -> Array:
    """What a chain relaxes toward."""
    if not _scaled(system)[i]:
        return sizes.factor[i]
    if system.dynamics.is_species[i]:
        return sizes.log[i]
    return sizes.log[i] + jnp.log(jnp.maximum(sizes.factor[i], _LEAST_SHARE))


def link_motion(
    system: Coordinates, position: Vector, links: Any, member: Member
) -> tuple[Array, ...]:
    now, rest, slopes = sizes_of(system, position, member), iter(links), []
    for chain, rate in zip(_delays(system).chains, link_rates(system, member)):
        before = _first_link(system, now, chain.variable)
        for link in (next(rest) for _ in range(chain.shape)):
            gap, before = before - link, link
            slopes.append(rate * (jnp.expm1(gap) if _scaled(system)[chain.variable] else gap))
    return tuple(slopes)


def first_links(
    system: Coordinates, t0: Array, position: Vector, member: Member
) -> tuple[Array, ...]:
    """Link j is the mean of the history under the gamma density of shape j."""
    delays, now, links = _delays(system), sizes_of(system, position, member), list[Array]()
    for chain, rate in zip(delays.chains, link_rates(system, member)):
        i, own = chain.variable, _first_link(system, now, chain.variable)
        if i not in delays.given:
            links += [own] * chain.shape
            continue
        means = _means_of_history(delays, chain, t0, jnp.where(rate > 0, rate, 1), member.params)
        if _scaled(system)[i]:
            means = jnp.maximum(
                jnp.log(jnp.where(means == 0, 1e-300, means)), own + math.log(_LEAST_LINK)
            )
        links += list(jnp.where(system.unpack(member.present)[i], means, own))
    return tuple(links)


def _means_of_history(delays: Delays, chain: Any, t0: Array, rate: Array, p: Params) -> Array:
    """By Gauss's rule on panels, which widen toward the density's tail."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    edges = (36 + 3 * chain.shape) * np.linspace(0, 1, _PANELS + 1) ** 2
    ages = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    shapes = np.arange(chain.shape)
    densities = np.exp(
        np.log(ages)[:, None] * shapes - ages[:, None] - list(map(math.lgamma, shapes + 1))
    )
    densities *= (np.diff(edges)[:, None] * weights / 2).reshape(-1, 1)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        value = delays.history_at(t0 - node[0] / rate, p)[delays.given.index(chain.variable)]
        return total + node[1] * value, None

    table = (ages.astype(t0.dtype), densities.astype(t0.dtype))
    return lax.scan(add, jnp.zeros(chain.shape, t0.dtype), table)[0]
