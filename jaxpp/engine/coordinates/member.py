"""One member's position inside a kernel, and the densities that the model sees for it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine import arithmetic
from jaxpp.engine.coordinates import groups
from jaxpp.engine.coordinates.positions import true_logs
from jaxpp.modeling import domains
from jaxpp.modeling.dynamics import Dynamics, Level, Role
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing.marks import once

# Up to this many variables the state is a tuple of scalars, which vmap turns into one contiguous
# vector per species. Beyond it, it is a tuple of one array, which compiles in constant time.
LARGEST_UNROLLED = 8
FAINTEST = 1e-12  # of its start, or of its group: a density below it has an absolute tolerance
GONE = -1e12  # the logarithm of a population that has been removed
_WIDEST_GAP = 60.0  # between the logarithms of vanishing densities, as a model sees them
_SLACK = 1e-6  # by this share, the solver's error may take a member past the edge of its domain

Vector = tuple[Array, ...]


class Sides(NamedTuple):
    """The truth at which each comparison is held: first the equations', then the events'.

    Where `a` and `b` differ, the state slides along that threshold, between those two sides.
    """

    a: Array
    b: Array


class Losses(NamedTuple):
    """What has fallen under `extinct_below`. It is a piece of the carry too."""

    populations: Array
    coordinates: Vector  # that therefore rest
    times: Array  # for each variable; infinite until it is lost


class Member(NamedTuple):
    """What stays fixed during one member's solve."""

    params: Params
    present: Vector  # false for an absent species
    ceiling: Vector  # on the log density that the model sees; the lowest for an absent species
    floor: Vector  # below this size, a variable that is not a species has an absolute tolerance
    extra: Any = None  # an analysis's own inputs
    sides: Sides | None = None  # these change between segments
    stream: Array | None = None  # of its noise; see `stepping.noise.spacing.Stream`
    level: Level | None = None  # of its conserved totals, if those are held
    past: Any = None  # a `past.Past`; without one, the past is taken to be like the present
    losses: Losses | None = None


@dataclass(frozen=True)
class Coordinates:
    """How the solver holds a model's variables. A position is as `positions` describes it."""

    dynamics: Dynamics

    # If true, an absent species' position moves from 0 at its invasion rate, instead of resting.
    tracks_absent = False
    # If true, nothing is kept from crossing 0 or a trait's extreme, so that roots there are simple.
    is_exact = False

    def pack(self, array: Any) -> Vector:
        """An array of shape (species,) in the state's layout."""
        return tuple(array) if self.dynamics.size <= LARGEST_UNROLLED else (array,)

    def unpack(self, vector: Vector) -> Array:
        """The inverse of `pack`."""
        return jnp.stack(vector) if self.dynamics.size <= LARGEST_UNROLLED else vector[0]

    def by_role(self, if_species: Vector, otherwise: Vector) -> Vector:
        """Choose entry by entry, at trace time where possible."""
        return tuple(
            a if np.all(species) else b if not np.any(species) else jnp.where(species, a, b)
            for species, a, b in zip(self.pack(self.dynamics.is_log), if_species, otherwise)
        )

    def member(self, position: Array, params: Params, share: Any) -> tuple[Vector, Member]:
        """The start of a solve. An absent species is given as -inf; `share` is atol / rtol."""
        dynamics, present = self.dynamics, position != -jnp.inf
        if dynamics.in_shares:  # so that the compiler sees what a group's variables share
            present = present[groups.layout_of(dynamics).scale_places]
        grouped = dynamics.having(Role.GROUPED)
        size = jax.lax.stop_gradient(
            jnp.max(jnp.where(dynamics.is_log | grouped, 0, abs(position)))
        )
        floor = self._usual_floor.astype(position.dtype) * jnp.where(
            size > 0, jnp.minimum(size, 1), 1
        )
        floor = jnp.where(share > 0, share, floor)
        floor = jnp.where(grouped, FAINTEST, floor) if dynamics.in_shares else floor
        lowest = dynamics.log_floor(position.dtype)
        ceiling = jnp.where(present, arithmetic.OVERFLOW, lowest).astype(position.dtype)
        for i, top in () if self.is_exact else dynamics.tops:
            # Rounding must not leave a trait on its extreme, from which it could never return.
            below = np.log(top) - 8 * float(jnp.finfo(position.dtype).eps) * (1 + abs(np.log(top)))
            kept = jnp.where(position[i] == np.log(top), position[i], below)
            ceiling = jnp.where(present & dynamics.mask([i]), kept, ceiling).astype(position.dtype)
        member = Member(params, self.pack(present), self.pack(once(ceiling)), self.pack(floor))
        return self.pack(jnp.where(present, position, 0)), member

    @property
    def _usual_floor(self) -> np.ndarray:
        """Densities keep their relative accuracy in deep troughs; signed values must cross zero."""
        return np.where(self.dynamics.having(Role.DRAINED, Role.SIGNED), 1e-3, FAINTEST)

    def units(self, member: Member) -> Array:
        """For each variable, the size of the member's start if that is below 1, and else 1."""
        floor = self.unpack(member.floor)
        return jnp.minimum(floor / self._usual_floor.astype(floor.dtype), 1)

    def located(self, position: Vector, member: Member) -> Array:
        """The position as an array, with -inf for absent species."""
        here = self.unpack(tuple(map(_or_absent, member.present, position)))
        if not (self.dynamics.can_remove or member.losses):
            return here
        return jnp.where(self.dynamics.is_log & (here < GONE / 2), -jnp.inf, here)

    def densities(self, position: Vector, member: Member) -> Array:
        """The model's state, with absent and extremely rare species at a tiny positive floor."""
        dynamics = self.dynamics
        if dynamics.groups:
            return self._stopped(self.seen(position, member).x)
        kept = map(arithmetic.exp, self.seen_logs(position, member))
        return self._stopped(self.unpack(self.by_role(tuple(kept), position)))

    def seen_logs(self, position: Vector, member: Member) -> Vector:
        """The logarithms of those densities, for a model without groups."""
        dynamics = self.dynamics
        floor, logs = dynamics.log_floor(position[0].dtype), position
        if dynamics.ratio_dependent:
            here = self.unpack(member.present)
            logs = self.pack(groups.narrowed(self.unpack(logs), here, dynamics.is_log, _WIDEST_GAP))
        raised = (jnp.where(u < floor, floor, u) for u in logs)
        kept = tuple(jnp.where(u > top, top, u) for u, top in zip(raised, member.ceiling))
        if dynamics.ratio_dependent:
            return tuple(jnp.where(here, u, floor) for u, here in zip(kept, member.present))
        return kept

    def seen(self, position: Vector, member: Member) -> groups.Seen:
        here, present, ceiling = map(self.unpack, (position, member.present, member.ceiling))
        return groups.seen(self.dynamics, here, present, ceiling, self.is_exact)

    def _stopped(self, x: Array) -> Array:
        if self.is_exact or not self.dynamics.guarded:
            return x
        return jnp.where(self.dynamics.mask(self.dynamics.guarded)[: len(x)] & (x < 0), 0, x)

    def true_logs(self, position: Vector, member: Member) -> Vector:
        """The position, with the logarithm of each variable of a group in its place."""
        if not self.dynamics.groups:
            return position
        logs = true_logs(jnp, self.dynamics, self.located(position, member))
        return self.pack(jnp.concatenate([logs, self.unpack(position)[len(logs) :]]))

    @property
    def can_leave(self) -> bool:
        dynamics = self.dynamics
        return bool(
            dynamics.domain or (dynamics.unsure and dynamics.groups and not dynamics.in_shares)
        )

    def is_outside(self, t: Array, position: Vector, member: Member) -> Array:
        """Whether the member has left the domain, or the states that its coordinates can hold."""
        dynamics, outside = self.dynamics, jnp.array(False)
        if dynamics.domain:
            slack = max(_SLACK, 1e3 * float(jnp.finfo(t.dtype).eps))
            x = self.densities(position, member)
            holds = domains.holds(dynamics.domain, t, x, member.params, slack)
            outside = ~jnp.all(holds) & jnp.all(jnp.isfinite(x))
        if dynamics.unsure and dynamics.groups and not dynamics.in_shares:
            seen = self.seen(position, member)
            counted = dynamics.having(Role.GROUPED) & self.unpack(member.present)
            outside |= jnp.any(counted & (seen.x < -seen.size))
        return outside

    def scales(self, before: Vector, after: Vector, member: Member) -> Vector:
        """What each entry's error is relative to. For a logarithm that is 1."""
        sizes = map(lambda a, b, f: f + jnp.maximum(abs(a), abs(b)), before, after, member.floor)
        ones = tuple(map(jnp.ones_like, before))
        if self.tracks_absent:  # the integral of an invasion rate can become enormous
            # In a group, though, the differences between those integrals are its shares.
            exact = self.pack(self.dynamics.having(Role.GROUPED))
            strict = [on | k if np.any(k) else on for on, k in zip(member.present, exact)]
            ones = tuple(jnp.where(on, 1, 1 + abs(u)) for on, u in zip(strict, after))
        return self.by_role(ones, tuple(sizes))


def _or_absent(present: Array, value: Array) -> Array:
    return jnp.where(present, value, -jnp.inf)
