"""A model near a point: rates, Jacobians, and Newton's method for equilibria in a face."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.analysis.equilibria import delayed, invaders
from jaxpp.analysis.equilibria.faces import MAX_VARIABLES
from jaxpp.analysis.equilibria.matrices import jacobian_of, least_squares
from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.engine.coordinates.member import GONE, Member, Sides
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.support import refusal
from jaxpp.engine.system import Invading
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.features import Feature

_LOG_RANGE = (-300.0, 100.0)
_LAG_IN_TYPICAL_TIMES = 4.0
_AT_REST = 1e-3  # of the slowest eigenvalue
OF_THE_FLOOR = 1e-120  # a smaller rate is what an absent species does, from the floor under it
_ARTEFACT = 1e20  # such a rate comes from the floor under an absent species, as in 1/sqrt(x)


@dataclass(frozen=True)
class _Exact(Invading):
    """`member.extra` is the number of the switch that the state slides along, or -1."""

    is_exact = True

    def placed(self, t: Any, position: Array, member: Member) -> Member:
        if not (switches := self.dynamics.switches):
            return member
        x = self.densities(self.pack(position), member)
        gaps = switches(t, x, self.dynamics.with_past(member.params, x))[1]
        chosen = jnp.sum(jnp.where(jnp.arange(len(gaps)) == member.extra, gaps, 0))
        along, truths = (abs(gaps) == abs(chosen)) & (member.extra >= 0), switches.truths(gaps)
        return member._replace(sides=Sides(truths, truths ^ along))

    def rates(self, t: Any, position: Array, member: Member) -> Array:
        """`motion` on arrays."""
        return self.unpack(self.motion(t, self.pack(position), self.placed(t, position, member)))


class Local(Record):
    """Where Newton's method ended, and the model there."""

    position: np.ndarray
    rates: np.ndarray  # per capita for species; invasion rates for those that are absent
    jacobian: np.ndarray  # of the rates by the position; absent species' rows and columns are 0
    scale: np.ndarray  # how large the terms of each rate are
    converged: np.ndarray
    outside: np.ndarray  # the model's domain
    pull: np.ndarray | None = None  # in a slide, the eigenvalue across it, less its sign; else 0
    by_state: np.ndarray | None = None  # the Jacobian in the user's variables, unless they are many
    block: np.ndarray | None = None  # the same, only with groups
    matrices: np.ndarray | None = None  # these two as in `delayed.Linearized`
    lags: np.ndarray | None = None


@Kernel
def _newton(lane: Lane, own: tuple[Array, ...], iterations: Array) -> Local:
    system, dynamics = lane.system, lane.system.dynamics
    assert isinstance(system, _Exact)
    t, in_logs, unit, slide = own
    packed, member = lane.member(slide)
    species = dynamics.is_log
    present = system.unpack(member.present)

    def linearized(u: Array) -> tuple[Array, Array, Array]:
        jacobian, rates = jacobian_of(lambda u: system.rates(t, u, member), u)
        rates = jnp.where(species & present & (abs(rates) < OF_THE_FLOOR), 0, rates)
        size = jnp.where(species, 1, abs(u) + 1e-9 * unit)
        return rates, jnp.where(present & present[:, None], jacobian, 0), size

    def improve(carry: Any) -> Any:
        u, count, _ = carry
        rates, jacobian, size = linearized(u)
        # Scaled rows and columns make the step independent of units.
        rows = _or_one(jnp.max(abs(jacobian * size), 1))
        columns = _or_one(jnp.max(abs(jacobian / rows[:, None]), 0))
        scaled = jacobian / rows[:, None] / columns
        step = -least_squares(scaled, jnp.where(present, rates, 0) / rows) / columns
        reach = jnp.max(jnp.where(species, abs(step), 0))
        # Half the starts step in densities, which is exact for Lotka-Volterra terms.
        relative = jnp.where(
            in_logs, step / jnp.maximum(reach / 1.5, 1), jnp.log1p(jnp.clip(step, -0.9, 99))
        )
        moved = jnp.where(species, jnp.clip(u + relative, *_LOG_RANGE), u + step)
        return moved, count + 1, jnp.max(abs(step) / size)

    start = (system.unpack(packed), jnp.zeros((), iterations.dtype), jnp.ones((), t.dtype))
    u, _, step = lax.while_loop(lambda c: (c[1] < iterations) & (c[2] > 1e-14), improve, start)
    rates, jacobian, size = linearized(u)
    if (
        dynamics.equations.per_capita
        and dynamics.is_species.all()
        and not (dynamics.ratio_dependent or dynamics.switches or dynamics.delays)
    ):
        # The floor on densities shows in a small power such as y**0.01; a true zero does not.
        exact = dynamics.rates(
            t, jnp.where(present, jnp.exp(u), 0), member.params, level=member.level
        )
        rates = jnp.where(jnp.isfinite(exact), exact, rates)
    nudge = {
        k: v * (1 + 0.618 * i % 1) * (-1) ** i for i, (k, v) in enumerate(member.params.items())
    }
    terms = jax.jvp(
        lambda p: system.rates(t, u, member._replace(params=p)), (dict(member.params),), (nudge,)
    )[1]
    # At a double root the slope vanishes, and only a finite step shows how large the terms are.
    terms = abs(terms) + abs(system.rates(t, u + 0.1 * size, member) - rates)
    if dynamics.next:  # a map's change is the difference of two logarithms, and has their rounding
        terms += 0.1 * species
    scale = jnp.sum(abs(jacobian * size), 1) + jnp.where(jnp.isfinite(terms), terms, 0)
    # A high power magnifies rounding. A tiny step then shows that the root is well determined.
    slack = jnp.where((step > 0) & (step < 1e-9), 1e-9, 1e-12)
    balanced = jnp.all(~present | (abs(rates) <= slack * scale))
    inside = jnp.all(~species | ((u > _LOG_RANGE[0] + 1) & (u < _LOG_RANGE[1] - 1)))
    converged = balanced & inside & (step < 1e-4) & jnp.all(jnp.isfinite(jacobian))
    local = Local.traced(
        position=jnp.where(present, u, -jnp.inf),
        rates=rates,
        jacobian=jacobian,
        scale=scale,
        converged=converged,
        outside=system.is_outside(t, system.pack(u), member),
    )
    mixture: list[tuple[Any, Any]] = [(1.0, None)]  # the sides that act, each with its share
    if dynamics.switches:
        placed = system.placed(t, u, member)
        _, push_a, push_b, pull = system.sliding(t, system.pack(u), placed)
        local.converged &= (slide < 0) | ((push_a > 0) & (push_b < 0))
        local.pull = jnp.where(slide < 0, 0, pull)  # type: ignore[assignment]
        share = jnp.where(slide < 0, 0, push_a / (push_a - push_b))
        mixture = list(zip((1 - share, share), placed.sides or ()))

    def derivatives(x: Array) -> Any:
        return sum(part * dynamics.derivatives(t, x, member.params, side) for part, side in mixture)

    if dynamics.groups or dynamics.size <= MAX_VARIABLES:
        by_state: Any = jacobian_of(derivatives, system.densities(system.pack(u), member))[0]
        local.by_state, local.block = by_state, by_state if dynamics.groups else None
    if dynamics.delays:
        x = system.densities(system.pack(u), member)
        states = jnp.broadcast_to(x, (1 + dynamics.delays.rows, len(x)))
        linear = delayed.linearized(dynamics, t, states, member.params)
        local.matrices, local.lags = linear.matrices, linear.lags
    return local


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def linearize(
    dynamics: Dynamics,
    plan: Plan,
    members: Members,
    t: Any = 0.0,
    iterations: int = 0,
    unit: float = 1.0,
    slide: Any = -1,
) -> Local:
    """The model at the members' positions, after that many Newton steps within their faces.

    `slide` is the number of a switch to keep to, where both of its sides push toward it.
    """
    count = members.size
    own = (
        np.full(count, t, float),
        (np.arange(count) % 2 == 1),
        np.full(count, unit),
        np.full(count, slide, np.int32),
    )
    local = _newton(_Exact(dynamics), plan.explicit(), members, own, np.int32(iterations))
    if local.block is not None:
        absent = np.isneginf(local.position) & (local.converged | (not iterations))[:, None]
        local.rates = invaders.with_groups(dynamics, local.rates, local.block, absent)
    return local


def typical_rate(dynamics: Dynamics, plan: Plan, members: Members) -> np.ndarray:
    """A rate per member, from which default time spans are made, whatever the unit of time."""
    if any(jump.stops for jump in dynamics.jumps):  # every run toward the long term begins here
        raise refusal("This analysis", Feature.STOP)
    if dynamics.level:  # the pull toward the level is no rate of the model's
        dynamics = dynamics.on(dynamics.level._replace(pull=0.0))
        if members.levels is not None:
            members = members._replace(levels=members.levels * np.append(np.ones(dynamics.held), 0))
    alone = np.where(dynamics.is_log, -np.inf, members.position)
    here, empty = (linearize(dynamics, plan, members.at(at)) for at in (members.position, alone))
    rare = abs(empty.rates[:, dynamics.is_log])
    jacobian = here.jacobian if here.block is None else here.block
    eigenvalues = Eigenvalues.of(np.nan_to_num(jacobian, posinf=0, neginf=0)).values
    rates = np.hstack([abs(here.rates[:, dynamics.is_species]), rare, rare, abs(eigenvalues)])
    rates = np.where(rates < (-GONE / 4 if dynamics.next else _ARTEFACT), rates, 0)
    usable = rates > 1e-9 * rates.max(1, keepdims=True)
    typical = np.ma.median(np.ma.masked_array(rates, ~usable), 1).filled(1.0).astype(float)
    # Beside an equilibrium the growth rates are tiny, and only the eigenvalues tell the pace.
    sizes = np.where(usable, rates, np.inf)[:, -eigenvalues.shape[1] :].min(1)
    typical = np.where((typical < _AT_REST * sizes) & (sizes < np.inf), sizes, typical)
    if here.lags is not None:  # nothing settles in much less than its longest lag
        return np.minimum(typical, _LAG_IN_TYPICAL_TIMES / (here.lags.max(1) + 1e-300))
    return np.minimum(typical, 1) if dynamics.next else typical
