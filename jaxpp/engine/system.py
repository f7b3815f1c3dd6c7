"""The equations that the solver sees: log densities, plus whatever an analysis adds."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.stepping import arithmetic
from jaxpp.engine.stepping.arithmetic import once, total
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.parameters import Params

# Up to this many variables the state is a tuple of scalars, which vmap turns into one contiguous
# vector per species. Beyond it, it is a tuple of one array, which compiles in constant time.
LARGEST_UNROLLED = 8
_WIDEST_GAP = 60.0

Vector = tuple[Array, ...]


class Member(NamedTuple):
    """What stays fixed during one member's solve."""

    params: Params
    present: Vector  # false for an absent species
    ceiling: Vector  # on the log density that the model sees; the lowest for an absent species
    floor: Vector  # below this size, a variable that is not a species has an absolute tolerance
    extra: Any = None  # an analysis's own inputs


class State(NamedTuple):
    """`position` holds the logs of species and the plain values of other variables."""

    position: Vector
    extra: Any = None


@dataclass(frozen=True)
class System:
    """A model in the solver's coordinates. An analysis subclasses it to add equations."""

    dynamics: Dynamics

    # If true, an absent species' position moves from 0 at its invasion rate, instead of resting.
    tracks_absent = False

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
            for species, a, b in zip(self.pack(self.dynamics.is_species), if_species, otherwise)
        )

    def member(self, position: Array, params: Params, share: Any) -> tuple[Vector, Member]:
        """The start of a solve. An absent species is given as -inf; `share` is atol / rtol."""
        present = position != -jnp.inf
        size = jax.lax.stop_gradient(jnp.max(jnp.where(self.dynamics.is_species, 0, abs(position))))
        # Densities keep their relative accuracy in deep troughs; signed values must cross zero.
        usual = np.where(self.dynamics.is_non_negative, 1e-12, 1e-3).astype(position.dtype)
        floor = jnp.where(share > 0, share, usual * jnp.where(size > 0, jnp.minimum(size, 1), 1))
        lowest = self.dynamics.log_floor(position.dtype)
        ceiling = jnp.where(present, arithmetic.OVERFLOW, lowest).astype(position.dtype)
        member = Member(params, self.pack(present), self.pack(once(ceiling)), self.pack(floor))
        return self.pack(jnp.where(present, position, 0)), member

    def located(self, position: Vector, member: Member) -> Array:
        """The position as an array, with -inf for absent species."""
        return self.unpack(tuple(map(_or_absent, member.present, position)))

    def densities(self, position: Vector, member: Member) -> Array:
        """The model's state, with absent and extremely rare species at a tiny positive floor."""
        floor = self.dynamics.log_floor(position[0].dtype)
        logs = _narrowed(position, member) if self.dynamics.ratio_dependent else position
        raised = (jnp.where(u < floor, floor, u) for u in logs)
        kept = (jnp.where(u > top, top, u) for u, top in zip(raised, member.ceiling))
        return self.unpack(self.by_role(tuple(map(arithmetic.exp, kept)), position))

    def motion(self, t: Array, position: Vector, member: Member) -> Vector:
        """The time derivative of the position."""
        rates = self.dynamics.rates(t, self.densities(position, member), member.params)
        return tuple(
            once(rate if self.tracks_absent else jnp.where(here, rate, 0))
            for rate, here in zip(self.pack(rates), member.present)
        )

    def field(self, t: Array, state: State, member: Member) -> State:
        """The time derivative of the whole state."""
        return State(self.motion(t, state.position, member))

    def scales(self, before: Vector, after: Vector, member: Member) -> Vector:
        """What each entry's error is relative to. For a logarithm that is 1."""
        sizes = map(lambda a, b, f: f + jnp.maximum(abs(a), abs(b)), before, after, member.floor)
        ones = tuple(map(jnp.ones_like, before))
        if self.tracks_absent:  # the integral of an invasion rate can become enormous
            ones = tuple(jnp.where(on, 1, 1 + abs(u)) for on, u in zip(member.present, after))
        return self.by_role(ones, tuple(sizes))

    def squared_error(self, error: State, before: State, after: State, member: Member) -> Array:
        """The mean square of a step's relative error."""
        scales = self.scales(before.position, after.position, member)
        squares = total([(e / scale) ** 2 for e, scale in zip(error.position, scales)])
        squares = squares * (1 / min(self.dynamics.size, LARGEST_UNROLLED))
        if extra := self.extra_errors(error.extra, before.extra, after.extra):
            count = sum(e.size for e in extra)
            squares += total([e * e for e in extra]) * (1 / count)
        return squares

    def extra_errors(self, error: Any, before: Any, after: Any) -> list[Array]:
        """The scaled errors of the added equations: absolute, unless a subclass knows better."""
        return jax.tree.leaves(error)

    def observe(self, seen: Any, t: Array, state: State, member: Member) -> tuple[Any, Any]:
        """Called after each accepted step: the new record, and whether to pause there."""
        return seen, False

    def across(
        self, state: State, times: tuple[Array, ...], member: Member, jumped: Array
    ) -> State:
        """The state after a switch; `times` are well before, just before and just after it."""
        return state

    def tidy(self, state: State) -> State:
        """Called every few thousand steps, to remove numerical drift."""
        return state


def _or_absent(present: Array, value: Array) -> Array:
    return jnp.where(present, value, -jnp.inf)


def _narrowed(logs: Vector, member: Member) -> Vector:
    """Shrink the huge gaps between log densities, so that ratios outlive the floor."""
    levels = [jnp.where(here, jnp.minimum(u, 0), -1e30) for u, here in zip(logs, member.present)]
    gaps = []
    for j, level in enumerate(levels):
        above = (
            jnp.where((u >= level) if k < j else (u > level), u, 0) for k, u in enumerate(levels)
        )
        gaps.append(jnp.minimum(functools.reduce(jnp.minimum, above) - level, _WIDEST_GAP))
    return tuple(
        jnp.where(u > -_WIDEST_GAP, u, -sum(jnp.where(v >= u, g, 0) for v, g in zip(levels, gaps)))
        for u in logs
    )


def to_position(dynamics: Dynamics, y: np.ndarray) -> np.ndarray:
    """States of shape (..., species) in the solver's coordinates, with -inf for absent species."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (
            np.log(y) if dynamics.is_species.all() else np.where(dynamics.is_species, np.log(y), y)
        )


def to_state(dynamics: Dynamics, position: np.ndarray) -> np.ndarray:
    """The inverse of `to_position`."""
    with np.errstate(over="ignore"):
        if dynamics.is_species.all():
            return np.exp(position)
        plain = np.where(dynamics.is_non_negative, np.maximum(position, 0), position)
        return np.where(dynamics.is_species, np.exp(position), plain)
