"""The coordinates of a group, which keep it as exact at 1e-300 as a species is.

A stage may be 0 while its group is not, so it cannot have a logarithm of its own. Each has a
scale: its group's total or, if it is in several, about the smallest of their totals.

Trajectories integrate each group's log total and each variable's share of its scale. That keeps
an empty patch exactly empty. Analyses need one coordinate for each variable, in which Newton's
method and shooting work as they do for species. They take log(x + CUSHION * scale).
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine import arithmetic
from jaxpp.modeling.dynamics import Dynamics, Role

CUSHION = 2.0**-20
# In units of the lowest log density that a model sees, which is about -345.
_OUTERMOST, _PER_NESTING, _WIDEST_GAP, _NARROWER_GAP = 0.58, 0.145, 0.174, 0.116


def _padded(rows: Sequence[Iterable[int]], blank: int) -> np.ndarray:
    lists = [sorted(row) for row in rows]
    width = max(1, *map(len, lists))
    return np.array([row + [blank] * (width - len(row)) for row in lists])


def _taken(xp: Any, values: Any, places: np.ndarray, blank: Any) -> Any:
    """Entries of the last axis, and `blank` for the places past its end."""
    count = values.shape[-1]
    picked = values[..., np.minimum(places, count - 1)]
    return xp.where(places < count, picked, blank) if places.max() >= count else picked


class Sets:
    """Sets of variables as lists of places, so that work grows with their sizes alone."""

    def __init__(self, sets: Sequence[Iterable[int]], size: int) -> None:
        sets = [set(one) for one in sets]
        self.places = _padded(sets, size)
        homes = [[k for k, one in enumerate(sets) if i in one] for i in range(size)]
        self.homes = _padded(homes, len(sets))

    def gather(self, xp: Any, values: Any, blank: Any) -> Any:
        """From shape (..., variables) to (..., sets, members)."""
        return _taken(xp, values, self.places, blank)

    def spread(self, xp: Any, values: Any, blank: Any) -> Any:
        """From shape (..., sets) to (..., variables, the sets that each is in)."""
        return _taken(xp, values, self.homes, blank)


class _Layer(NamedTuple):
    """The sets that are nested equally deep."""

    members: Sets
    parents: Sets  # the group that holds each; empty for none
    floor: np.ndarray


class GroupLayout:
    """`members` and `own` are those of each `Group`."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.size = size = dynamics.equations.size
        self.members, self.own = (Sets([g[k] for g in dynamics.groups], size) for k in (0, 1))
        self.single = self.own.homes.shape[1] == 1  # no variable has two groups of its own
        self.grouped = dynamics.having(Role.GROUPED)[:size]
        self.species = dynamics.is_species[:size]
        self.scaled = self.grouped | self.species
        # In shares: the coordinate that is absent whenever each one is, its own or its total.
        self.scale_places = np.arange(size + len(dynamics.groups))
        if self.single:
            self.scale_places[:size][self.grouped] = size + self.own.homes[self.grouped, 0]
        sets = list(map(frozenset, dynamics.sets))
        self.overlap = any(a & b and not (a <= b or b <= a) for a in sets for b in sets)
        self.layers = [] if self.overlap else _layers(sets, size)
        # Variables that are never far apart in size.
        together = [] if self.overlap else [group.own for group in dynamics.groups]
        alone = np.flatnonzero(self.scaled if self.overlap else self.species)
        self.units = Sets([*together, *alone[:, None].tolist()], size)

    def scales(self, xp: Any, totals: Any) -> Any:
        """Each variable's log scale, from the log totals along the last axis; else 0."""
        if self.single:
            return self.own.spread(xp, totals, 0)[..., 0]
        return -xp.where(self.grouped, log_sum(xp, self.own.spread(xp, -totals, -np.inf), -1), 0)

    def totals(self, xp: Any, logs: Any) -> Any:
        """Each group's log total, from the logarithms along the last axis."""
        return log_sum(xp, self.members.gather(xp, logs[..., : self.size], -np.inf), -1)

    def sums(self, values: Array) -> Array:
        return self.members.gather(jnp, values, 0).sum(1)


@functools.lru_cache(maxsize=256)
def layout_of(dynamics: Dynamics) -> GroupLayout:
    return GroupLayout(dynamics)


def _layers(sets: list[frozenset[int]], size: int) -> list[_Layer]:
    outer = {one: [other for other in sets if one < other] for one in sets}
    layers = []
    for depth in range(max(map(len, outer.values())) + 1):
        here = [one for one in sets if len(outer[one]) == depth]
        parents = [min(outer[one], key=len, default=frozenset()) for one in here]
        floor = [max(_OUTERMOST + _PER_NESTING * depth, len(one) == 1) for one in here]
        layers.append(_Layer(Sets(here, size), Sets(parents, size), np.minimum(floor, 1.9)))
    return layers


def log_sum(xp: Any, logs: Any, axis: int) -> Any:
    top = logs.max(axis)
    top = xp.where(xp.isfinite(top), top, 0)
    return top + xp.log(xp.exp(logs - xp.expand_dims(top, axis)).sum(axis))


def _lifted(layout: GroupLayout, logs: Array, present: Array, lowest: float) -> Array:
    """Raise each set that is too rare as a whole, the outer ones first, so that ratios stay."""
    for members, parents, floor in layout.layers:
        # An absent set's coordinates follow its invasion, and say nothing about its size.
        here = members.gather(jnp, present, False)
        hidden = ~here.any(1)
        top = jnp.where(here | hidden[:, None], members.gather(jnp, logs, -jnp.inf), -jnp.inf).max(
            1
        )
        hidden &= (parents.places[:, 0] == layout.size) | parents.gather(jnp, present, False).any(1)
        wanted = (floor * lowest).astype(logs.dtype)
        old, new = (jnp.where(hidden | (top < wanted), level, 0) for level in (top, wanted))
        logs = (logs - members.spread(jnp, old, 0)[:, 0]) + members.spread(jnp, new, 0)[:, 0]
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
        units = layout.units
        tops, here = (
            units.gather(jnp, logs, -jnp.inf).max(1),
            units.gather(jnp, present, True)[:, 0],
        )
        moved = narrowed(tops, here, np.ones(len(tops), bool), -gap * lowest)
        logs = (logs - units.spread(jnp, tops, 0)[:, 0]) + units.spread(jnp, moved, 0)[:, 0]
    elif dynamics.in_shares and len(layout.layers) == 1:  # each set has just one logarithm
        members, _, floors = layout.layers[0]
        least = members.spread(np, floors * lowest, lowest)[:, 0].astype(logs.dtype)
        top = jnp.where(present, ceiling, least)
        raised = jnp.where(logs < least, least, logs)
        return arithmetic.exp(jnp.where(raised > top, top, raised))
    else:
        logs = _lifted(layout, logs, present, lowest)
    top = jnp.where(present, ceiling, 0)
    return arithmetic.exp(
        jnp.where(logs < 2 * lowest, 2 * lowest, jnp.where(logs > top, top, logs))
    )


def cushioned(dynamics: Dynamics, scale: Array, present: Array) -> Array:
    """The scales that have a cushion. A map's absent group has none, and keeps its empty stages."""
    return jnp.where(present, scale, 0) if dynamics.next else scale


class Seen(NamedTuple):
    """A member with groups, as its model sees it."""

    x: Array
    size: Array  # what each scaled variable's coordinate is relative to
    weights: Array  # the part that each of a variable's groups has in its scale
    totals: Array
    cushion: Array


def seen(dynamics: Dynamics, position: Array, present: Array, ceiling: Array, exact: bool) -> Seen:
    """Unless `exact`, a density that rounding has taken below 0 is seen as 0."""
    layout, count = layout_of(dynamics), dynamics.equations.size
    own, here, weights = position[:count], present[:count], jnp.ones((), position.dtype)
    if dynamics.in_shares:
        scales = layout.scales(jnp, position[count:])
        size = _sizes(dynamics, jnp.where(layout.grouped, scales, own), here, ceiling[:count])
        x = jnp.where(layout.grouped & here, own * size, jnp.where(layout.scaled, size, own))
        if not layout.single:
            weights = jnp.exp(scales[:, None] - layout.own.spread(jnp, position[count:], jnp.inf))
        return Seen(x, size, weights, layout.sums(x), jnp.zeros_like(x))
    size = _sizes(dynamics, own, here, ceiling)
    totals = layout.sums(size)
    scale = layout.own.spread(jnp, totals, 0)[:, 0]
    if not layout.single:
        each = layout.own.spread(jnp, totals, jnp.inf)
        least = lax.stop_gradient(jnp.where(layout.grouped, each.min(1), 0))
        parts = least[:, None] / layout.own.spread(jnp, totals, 1) * (each < jnp.inf)
        whole = jnp.where(layout.grouped, parts.sum(1), 1)
        scale, weights = least / whole, parts / whole[:, None]
    scale = cushioned(dynamics, scale, here)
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
        return (state.weights * layout.own.spread(jnp, growth, 0)).sum(1)

    if dynamics.in_shares:
        shares = slopes / state.size - position[: layout.size] * of_scales(growth)
        return jnp.concatenate([jnp.where(layout.grouped, shares, rates), growth])
    # The totals hold the cushions too. One correction leaves an error of CUSHION**3.
    cushion = jnp.where(layout.grouped, state.cushion, 0)
    growth = growth + layout.sums(cushion * of_scales(growth)) / state.totals
    return jnp.where(layout.grouped, (slopes + cushion * of_scales(growth)) / state.size, rates)
