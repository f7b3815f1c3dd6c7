"""What kind of variable each one is, and the rates at which they change.

`structure` derives a `Dynamics` from a model's program.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.modeling.delays import Delays
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Jump
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.noise import Noise
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.thresholds import Thresholds
from jaxpp.modeling.tracing import differences


class Role(enum.Enum):
    """How a variable behaves at zero."""

    SPECIES = "species"  # zero stays zero
    GROUPED = "grouped"  # zero stays zero only if the rest of its group is zero too
    SUPPLIED = "supplied"  # flows in at zero, so it never turns negative
    DRAINED = "drained"  # a density that can be pushed below zero, as by a fixed quota
    SIGNED = "signed"  # not a density


class Group(NamedTuple):
    """Several variables whose common zero is invariant. The others are in smaller groups."""

    members: tuple[int, ...]
    own: tuple[int, ...]


class Level(NamedTuple):
    """Conserved totals at fixed values, to which any other state returns at the rate `pull`."""

    weights: np.ndarray  # (totals, variables)
    values: np.ndarray
    pull: Any


class Diffusion(NamedTuple):
    """A model's noise, and how it acts on each variable."""

    noise: Noise
    relative: tuple[int, ...]  # it multiplies these, and is added to the others
    demographic: tuple[int, ...]  # per head it has no bound near 0, so it can take them there
    varying: bool  # its size, per head where it is relative, depends on the state
    totals: tuple[tuple[float, ...], ...]  # conserved totals among whose variables it only moves


@dataclass(frozen=True)
class Dynamics:
    """Equations and structure. A kernel is compiled for the fields that are compared."""

    equations: Equations
    roles: tuple[Role, ...]
    cancelling: tuple[tuple[int, ...], ...] = ()  # sets whose rates lose digits, as 1 - exp(-x)
    ratio_dependent: bool = False  # ratios of vanishing densities still matter
    groups: tuple[Group, ...] = ()  # the smallest first
    guarded: tuple[int, ...] = ()  # drained variables that stop at 0
    unsure: bool = False  # some densities are not proven to stay positive
    tops: tuple[tuple[int, float], ...] = ()  # traits' upper extremes, where they are invariant
    domain: Equations | None = None
    jumps: tuple[Jump, ...] = ()
    switches: Thresholds | None = None  # the equations' comparisons of the state
    ending: tuple[int, ...] = ()  # species that can reach 0 in finite time
    diffusion: Diffusion | None = None
    held: int = 0  # the number of totals in `level`
    in_shares: bool = False  # then the groups' log totals follow the variables
    delays: Delays | None = None
    next: Equations | None = None  # of a map, whose `equations` are its change in one step

    populations: dict[str, tuple[int, ...]] = field(default_factory=dict, compare=False, repr=False)
    traits: dict[int, tuple[float, float]] = field(default_factory=dict, compare=False, repr=False)
    replenished: tuple[int, ...] = field(
        default=(), compare=False, repr=False
    )  # inflow never stops
    unread: tuple[int, ...] = field(default=(), compare=False, repr=False)  # in opaque code
    noisy: tuple[int, ...] = field(default=(), compare=False, repr=False)  # their noise is not 0
    safe: "Dynamics | None" = field(default=None, compare=False, repr=False)  # if unsure
    level: Level | None = field(default=None, compare=False, repr=False)
    inexact: tuple[int, ...] = field(default=(), compare=False, repr=False)  # see `digits`
    cautions: tuple[str, ...] = field(default=(), compare=False, repr=False)  # to warn of

    @property
    def size(self) -> int:
        return len(self.roles)

    @property
    def is_hybrid(self) -> bool:
        """Whether the motion has moments at which the state or its equations jump."""
        return bool(self.jumps or self.switches)

    @property
    def is_a_flow(self) -> bool:
        """Whether these are differential equations in the present state alone."""
        return not (self.delays or self.next)

    @property
    def can_remove(self) -> bool:
        """Whether a population that is present can become absent."""
        return bool(self.jumps or self.ending or self.demographic or self.next)

    @property
    def demographic(self) -> tuple[int, ...]:
        return self.diffusion.demographic if self.diffusion else ()

    @property
    def doomed(self) -> list[int]:
        """The populations' variables that have demographic noise."""
        counted = {i for own in self.populations.values() for i in own}
        return [i for i in self.demographic if i in counted]

    @property
    def driven(self) -> list[Equations]:
        """The equations; and the sizes of the noise and the lags, if those change with time."""
        sizes = self.diffusion and self.diffusion.noise.sizes
        lags = self.delays and self.delays.changing_lags
        return [self.equations, *(part for part in (sizes, lags) if part and part.depends_on_time)]

    @property
    def depends_on_time(self) -> bool:
        parts: list[Equations | Jump] = [*self.driven, *self.jumps]
        return any(part.depends_on_time for part in parts)

    def mask(self, variables: Any) -> np.ndarray:
        return np.isin(np.arange(self.size), list(variables))

    def having(self, *roles: Role) -> np.ndarray:
        return np.array([role in roles for role in self.roles])

    @property
    def is_species(self) -> np.ndarray:
        return self.having(Role.SPECIES)

    @property
    def is_log(self) -> np.ndarray:
        """Whether the solver's coordinate is a logarithm."""
        return self.is_species if self.in_shares else self.having(Role.SPECIES, Role.GROUPED)

    @property
    def is_non_negative(self) -> np.ndarray:
        kept = self.having(Role.SPECIES, Role.GROUPED, Role.SUPPLIED)
        return kept | self.mask(self.guarded) if self.guarded else kept

    @property
    def takes_either_sign(self) -> np.ndarray:
        """The signed variables, and the traits that no domain and no rest at 0 keeps above it."""
        unbounded = self.mask(i for i, (low, _) in self.traits.items() if low < 0)
        plain = self.having(Role.SUPPLIED, Role.DRAINED) & ~self.mask(self.guarded)
        return self.having(Role.SIGNED) | (unbounded & plain)

    @property
    def is_density(self) -> np.ndarray:
        """Whether a variable has a fate."""
        return self.is_non_negative & ~self.mask(self.traits)

    @cached_property
    def sets(self) -> tuple[tuple[int, ...], ...]:
        """Those that can be absent: each species, then each group."""
        species = np.flatnonzero(self.is_species[: self.equations.size]).tolist()
        return (*((i,) for i in species), *(group.members for group in self.groups))

    def whole(self, chosen: np.ndarray) -> np.ndarray:
        """The chosen variables, of shape (..., variables), that make up whole sets."""
        kept = chosen & self.is_species
        for members, _ in self.groups:
            kept[..., members] |= chosen[..., members].all(-1, keepdims=True)
        return kept

    def missing(self, absent: np.ndarray) -> dict[str, list[int]]:
        """The populations whose variables are all absent."""
        return {k: list(v) for k, v in self.populations.items() if absent[list(v)].all()}

    @property
    def cautious(self) -> "Dynamics | None":
        """The safe form, for a call that has no second try, if an ordinary start may need it."""
        if self.unsure or not self.delays:
            return self.safe
        emptied = {i for jump in self.jumps for i in jump.targets} & set(self.delays.refilled)
        return self.safe if emptied else None

    def plain(self) -> "Dynamics":
        """With the groups' variables integrated as they are, and nothing assumed."""
        if self.cautious or not self.groups:
            return self.cautious or self
        roles = tuple(Role.SUPPLIED if role is Role.GROUPED else role for role in self.roles)
        single = tuple(members for members in self.cancelling if len(members) == 1)
        return replace(self, roles=roles, groups=(), cancelling=single)

    def shared_out(self) -> "Dynamics":
        """With each group integrated as its log total and its shares."""
        if not self.groups or self.in_shares:
            return self
        return replace(self, roles=self.roles + (Role.SPECIES,) * len(self.groups), in_shares=True)

    def forms(self, starts: np.ndarray) -> list["Dynamics"]:
        """Those to try in turn: the safe one follows if this is not proven."""
        if not self.safe:
            return [self]
        safe = self.safe.on(self.level)
        return [safe] if ((starts < 0) & self.is_non_negative).any() else [self, safe]

    def on(self, level: Level | None) -> "Dynamics":
        return replace(self, level=level, held=len(level.weights) if level else 0)

    def log_floor(self, dtype: Any) -> float:
        """Rarer species are evaluated at this log density, where slopes and f/x are finite."""
        lowest = 0.975 * float(np.log(np.finfo(dtype).tiny))
        divides = self.groups or self.jumps or self.diffusion or not self.equations.per_capita
        return lowest / 2 if divides or self.delays else lowest

    def with_past(self, p: Params, x: Array) -> Params:
        """The parameters, with a past that is like the present unless they have one."""
        if self.delays is None or PAST in p:
            return p
        return {**p, PAST: jnp.broadcast_to(x, (self.delays.rows, len(x)))}

    def _given(self, t: Any, x: Array, p: Params, sides: Array | None) -> Array:
        if sides is None or self.switches is None:
            return (self.delays or self).equations(t, x, self.with_past(p, x))
        return self.switches(t, x, self.with_past(p, x), sides)[0]

    def _with_all_digits(self, t: Any, x: Array, p: Params, sides: Array | None) -> Array:
        if not (self.cancelling and PAST in p):
            return self.exactly(lambda x: self._given(t, x, p, sides), x)

        def of_all_times(states: Array) -> Array:
            now, *past = states.reshape(-1, len(x))
            return self._given(t, now, {**p, PAST: jnp.stack(past)}, sides)

        return self.exactly(of_all_times, jnp.append(x, p[PAST]))

    def derivatives(self, t: Any, x: Array, p: Params, sides: Array | None = None) -> Array:
        result = self._given(t, x, p, sides)
        return result * x if self.equations.per_capita else result

    def rates(
        self, t: Any, x: Array, p: Params, sides: Array | None = None, level: Level | None = None
    ) -> Array:
        """Per-capita rates of species, which must be positive, and derivatives of the rest.

        `sides` holds each of the `switches` at true or false. `level` is the member's own, and
        is needed where totals are held.
        """
        species = self.is_species[: len(x)]
        result = self._with_all_digits(t, x, p, sides)
        if self.equations.per_capita and not species.all():
            result = result * jnp.where(species, 1, x)
        if species.any() and not self.equations.per_capita:
            result = result / (x if species.all() else jnp.where(species, x, 1))
        return result - self.pull(x, level) if self.held else result

    def exactly(self, function: Callable[[Array], Array], x: Array) -> Array:
        """A value for each variable, with all its digits where the variable's own set is rare."""
        result = function(x)
        for members in self.cancelling:
            inside = self.mask(members)[: len(result)]
            without = jnp.where(np.resize(inside, len(x)), 0, x)
            result = jnp.where(inside, differences.near(function, x, without), result)
        return result

    def pull(self, x: Array, level: Level | None) -> Array:
        """What takes the totals to their levels. It is 0 on them, and keeps every face."""
        assert level is not None
        weights, levels, rate = level
        sizes = jnp.where(self.is_non_negative, abs(x), 1)
        response = (weights * sizes) @ weights.T
        response += jnp.diag(1e-12 * jnp.diag(response) + 1e-100)
        miss = weights @ x - levels
        push = miss / response[0] if self.held == 1 else jnp.linalg.solve(response, miss)
        return rate * (push @ weights) * jnp.where(self.is_species, 1, sizes)
