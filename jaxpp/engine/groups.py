"""The coordinates of a group, which keep it as exact at 1e-300 as a species is.

A stage may be 0 while its group is not, so it cannot have a logarithm of its own. Each has a
scale: its group's total or, if it is in several, about the smallest of their totals.

Trajectories integrate each group's log total and each variable's share of its scale. That keeps
an empty patch exactly empty. Analyses need one coordinate for each variable, in which Newton's
method and shooting work as they do for species. They take log(x + CUSHION * scale).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.stepping import arithmetic
from jaxpp.modeling.dynamics import Dynamics, Role

CUSHION = 2.0**-20
# In units of the lowest log density that a model sees, which is about -345.
_OUTERMOST, _PER_NESTING, _WIDEST_GAP, _NARROWER_GAP = 0.58, 0.145, 0.174, 0.116


class _Layer(NamedTuple):
    """The sets that are nested equally deep."""

    members: np.ndarray  # (sets, variables)
    parents: np.ndarray  # the same for the group that holds each; all false for none
    floor: np.ndarray


class Layout:
    """`members` and `own` have shape (groups, variables); see `Group`."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.size = size = dynamics.equations.size
        self.members, self.own = (
            np.array([dynamics.mask(group[k])[:size] for group in dynamics.groups]) for k in (0, 1)
        )
        self.grouped, self.species = (
            dynamics.having(Role.GROUPED)[:size],
            dynamics.is_species[:size],
        )
        self.scaled = self.grouped | self.species
        sets = list(map(frozenset, dynamics.sets))
        self.overlap = any(a & b and not (a <= b or b <= a) for a in sets for b in sets)
        self.layers = [] if self.overlap else _layers(sets, size)

    def scales(self, xp: Any, totals: Any) -> Any:
        """Each variable's log scale, from the log totals along the last axis; else 0."""
        inverse = xp.where(self.own, -totals[..., None], -np.inf)
        if self.own.sum(0).max() == 1:
            return -xp.where(self.grouped, inverse.max(-2), 0)
        return -xp.where(self.grouped, log_sum(xp, inverse, -2), 0)

    def totals(self, xp: Any, logs: Any) -> Any:
        """Each group's log total, from the logarithms along the last axis."""
        return log_sum(xp, xp.where(self.members, logs[..., None, :], -np.inf), -1)

    def sums(self, values: Array) -> Array:
        return jnp.where(self.members, values, 0).sum(1)

    def of_own(self, values: Array) -> Array:
        """For each variable, the sum of `values`, (groups, variables), over its groups."""
        return jnp.where(self.own, values, 0).sum(0)


@functools.lru_cache(maxsize=256)
def layout_of(dynamics: Dynamics) -> Layout:
    return Layout(dynamics)


def _layers(sets: list[frozenset[int]], size: int) -> list[_Layer]:
    def masks(chosen: list[frozenset[int]]) -> np.ndarray:
        return np.array([np.isin(np.arange(size), list(one)) for one in chosen])

    outer = {one: [other for other in sets if one < other] for one in sets}
    layers = []
    for depth in range(max(map(len, outer.values())) + 1):
        here = [one for one in sets if len(outer[one]) == depth]
        parents = [min(outer[one], key=len, default=frozenset()) for one in here]
        floor = [max(_OUTERMOST + _PER_NESTING * depth, len(one) == 1) for one in here]
        layers.append(_Layer(masks(here), masks(parents), np.minimum(floor, 1.9)))
    return layers


def log_sum(xp: Any, logs: Any, axis: int) -> Any:
    top = logs.max(axis)
    top = xp.where(xp.isfinite(top), top, 0)
    return top + xp.log(xp.exp(logs - xp.expand_dims(top, axis)).sum(axis))


def _lifted(layout: Layout, logs: Array, present: Array, lowest: float) -> Array:
    """Raise each set that is too rare as a whole, the outer ones first, so that ratios stay."""
    for members, parents, floor in layout.layers:
        top = jnp.where(members, logs, -jnp.inf).max(1)
        # An absent set's coordinates follow its invasion, and say nothing about its size.
        hidden = ~(members & present).any(1) & (~parents.any(1) | (parents & present).any(1))
        wanted = (floor * lowest).astype(logs.dtype)
        shift = jnp.where(hidden | (top < wanted), wanted - top, 0)
        logs = logs + jnp.where(members, shift[:, None], 0).sum(0)
    return logs


def narrowed(logs: Array, present: Array, counted: np.ndarray, widest: float) -> Array:
    """Shrink the huge gaps between log densities, so that their ratios outlive the floor.

    The absent lie below all that are present, in the order of their own coordinates.
    """
    level = jnp.where(present, jnp.minimum(logs, 0), logs)
    rise, alike = level - level[:, None], present == present[:, None]
    earlier = np.tri(len(logs), k=-1, dtype=bool)
    above = counted & jnp.where(alike, jnp.where(earlier, rise >= 0, rise > 0), present)
    gaps = jnp.where(above & alike, rise, widest).min(1)
    gaps = jnp.minimum(gaps, jnp.where(present, jnp.minimum(-level, widest), widest))
    depth = gaps + jnp.where(above, gaps, 0).sum(1)
    return jnp.where(present & (logs > -widest), logs, -depth)


def _sizes(dynamics: Dynamics, logs: Array, present: Array, ceiling: Array) -> Array:
    """exp(logs) as the model sees it: nothing is so rare that its rate is lost."""
    layout, lowest = layout_of(dynamics), dynamics.log_floor(logs.dtype)
    if layout.overlap or dynamics.ratio_dependent:
        gap = _WIDEST_GAP if len(dynamics.sets) <= 4 else _NARROWER_GAP
        logs = narrowed(logs, present, layout.scaled, -gap * lowest)
    else:
        logs = _lifted(layout, logs, present, lowest)
    top = jnp.where(present, ceiling, 0)
    return arithmetic.exp(
        jnp.where(logs < 2 * lowest, 2 * lowest, jnp.where(logs > top, top, logs))
    )


class Seen(NamedTuple):
    """A member with groups, as its model sees it."""

    x: Array
    size: Array  # what each scaled variable's coordinate is relative to
    weights: Array  # (groups, variables): the part that each group has in each scale
    totals: Array
    cushion: Array


def seen(dynamics: Dynamics, position: Array, present: Array, ceiling: Array, exact: bool) -> Seen:
    """Unless `exact`, a density that rounding has taken below 0 is seen as 0."""
    layout, count = layout_of(dynamics), dynamics.equations.size
    own, here, single = position[:count], present[:count], layout.own.sum(0).max() == 1
    if dynamics.in_shares:
        scales = layout.scales(jnp, position[count:])
        size = _sizes(dynamics, jnp.where(layout.grouped, scales, own), here, ceiling[:count])
        x = jnp.where(layout.grouped & here, own * size, jnp.where(layout.scaled, size, own))
        weights = layout.own if single else jnp.exp(scales - position[count:, None])
        return Seen(x, size, jnp.asarray(weights, x.dtype), layout.sums(x), jnp.zeros_like(x))
    size = _sizes(dynamics, own, here, ceiling)
    totals = layout.sums(size)
    if single:
        scale, weights = layout.of_own(totals[:, None]), jnp.asarray(layout.own, size.dtype)
    else:
        least = lax.stop_gradient(jnp.where(layout.own, totals[:, None], jnp.inf).min(0))
        parts = jnp.where(layout.grouped, least, totals[:, None]) / totals[:, None]
        whole = jnp.where(layout.grouped, layout.of_own(parts), 1)
        scale, weights = jnp.where(layout.grouped, least, 0) / whole, parts / whole
    x = jnp.where(layout.scaled, size - CUSHION * scale, own)
    if not (exact or dynamics.unsure):
        x = x - lax.stop_gradient(jnp.where(layout.grouped & (x < 0), x, 0))
    return Seen(x, size, weights, totals, size - x if exact else jnp.minimum(CUSHION * scale, size))


def motion(dynamics: Dynamics, state: Seen, rates: Array, position: Array) -> Array:
    """The time derivative of the position, from `Dynamics.rates`."""
    layout = layout_of(dynamics)
    slopes = jnp.where(layout.species, rates * state.x, rates)
    growth = layout.sums(slopes) / state.totals

    def of_scales(growth: Array) -> Array:
        return layout.of_own(state.weights * growth[:, None])

    if dynamics.in_shares:
        shares = slopes / state.size - position[: layout.size] * of_scales(growth)
        return jnp.concatenate([jnp.where(layout.grouped, shares, rates), growth])
    # The totals hold the cushions too. One correction leaves an error of CUSHION**3.
    cushion = jnp.where(layout.grouped, state.cushion, 0)
    growth = growth + layout.sums(cushion * of_scales(growth)) / state.totals
    return jnp.where(layout.grouped, (slopes + cushion * of_scales(growth)) / state.size, rates)
