"""The kernel of `survey`: the means and variances of a member's variables over a window."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.communities.studies import populations_of
from jaxpp.engine.coordinates.member import Losses, Member, Vector
from jaxpp.engine.coordinates.positions import state_of
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.stepping import methods
from jaxpp.engine.stepping.branching import when
from jaxpp.engine.stepping.interface import Carry, Halt, Scalar, Step
from jaxpp.engine.stepping.saves import row_of
from jaxpp.engine.system import State, System
from jaxpp.modeling.dynamics import Dynamics

_NODES, _NODES_IN_LONG_STEPS = 4, 8  # of Gauss's rule


class Sums(NamedTuple):
    """Integrals of the departures from the window's first state, so that no digits cancel.

    Each has an entry for each variable, then for each group, and last one for the total.
    """

    first: Array
    departures: Array
    squares: Array


def _groups(dynamics: Dynamics, size: int) -> list[np.ndarray]:
    """The variables of each population that has several."""
    populations = populations_of(dynamics, size)
    firsts, counts = np.unique(populations[populations >= 0], return_counts=True)
    return [np.flatnonzero(populations == first) for first in firsts[counts > 1]]


class _Moments(NamedTuple):
    system: System
    counted: Array  # the variables in the total
    start: Scalar
    nodes: int

    def state(self, position: Vector, member: Member) -> Array:
        y = state_of(jnp, self.system.dynamics, self.system.located(position, member))
        y = y[: len(self.counted)]
        counted = jnp.where(self.counted, y, 0)
        groups = [counted[members].sum() for members in _groups(self.system.dynamics, len(y))]
        return jnp.append(y, jnp.stack([*groups, counted.sum()]))

    def begun(self, position: Vector, member: Member) -> Sums:
        first = self.state(position, member)
        return Sums(first, 0 * first, 0 * first)

    def update(self, seen: Sums, step: Step) -> tuple[Sums, Halt]:
        if step.t0 is step.t1:
            return seen, Halt()
        places, weights = np.polynomial.legendre.leggauss(self.nodes)
        rule = jnp.asarray(np.column_stack([places + 1, weights]) / 2, step.t0.dtype)
        needed, h = step.accepted & (step.t1 > self.start) & (step.t1 > step.t0), step.t1 - step.t0

        def added(sums: Sums) -> Sums:
            state_at = step.interpolant()

            def one(node: Array, sums: Sums) -> Sums:
                place, weight = row_of(rule, node)
                departure = (
                    self.state(state_at(step.t0 + place * h).position, step.member) - sums.first
                )
                part = jnp.where(needed, weight * h * departure, 0)
                squares = jnp.where(needed, part * departure, 0)
                return Sums(sums.first, sums.departures + part, sums.squares + squares)

            return lax.fori_loop(jnp.int32(0), jnp.int32(self.nodes), one, sums)

        return when(needed, added, seen), Halt()


class Surveyed(Solved):
    y: np.ndarray
    mean: np.ndarray  # it and the variance have the entries of `Sums`
    variance: np.ndarray
    extinct_at: np.ndarray


@Kernel
def _surveyed(lane: Lane, _: object, shared: tuple[Array, Array]) -> Surveyed:
    """The times are the start of the run, and the two ends of the window."""
    (times, counted), dynamics = shared, lane.system.dynamics
    nodes = _NODES_IN_LONG_STEPS if isinstance(lane.solver, methods.TaylorMethod) else _NODES
    observer = _Moments(lane.system, counted, times[1], 1 if dynamics.next else nodes)
    driver, position = lane.begin(observer=observer)

    def leg(number: Array, carry: Carry) -> Carry:
        carry = carry._replace(seen=observer.begun(carry.state.position, driver.member))
        return driver.advance(carry, row_of(times, number))

    carry = driver.start(
        times[0], State(position), times[2], observer.begun(position, driver.member)
    )
    carry = lax.fori_loop(jnp.int32(1), jnp.int32(3), leg, carry)
    (first, departures, squares), span = carry.seen, times[2] - times[1]
    losses, size = carry.find(Losses), len(counted)
    return Surveyed.traced(
        status=carry.status.astype(np.int8),
        y=observer.state(carry.state.position, driver.member)[:size],
        mean=first + departures / span,
        variance=jnp.maximum(squares / span - (departures / span) ** 2, 0),
        extinct_at=losses.times[:size] if losses else jnp.full(size, jnp.inf, span.dtype),
    )


def moments(
    dynamics: Dynamics, times: np.ndarray, chosen: np.ndarray, members: Members, plan: Plan
) -> dict[str, np.ndarray]:
    populations = np.where(chosen, populations_of(dynamics, len(chosen)), -1).astype(np.int16)
    found = _surveyed(System(dynamics), plan, members, (), (times, populations >= 0))
    failed = found.status[:, None] != 0
    y, mean, variance = (
        np.where(failed, np.nan, a).astype(float) for a in (found.y, found.mean, found.variance)
    )
    size, deviation = len(chosen), np.sqrt(variance)
    own = np.arange(size)
    for place, group in enumerate(_groups(dynamics, size), size):
        own[group] = place
    return {
        "status": found.status,
        "y": y,
        "population": np.tile(populations, (members.size, 1)),
        "mean": mean[:, :size],
        "deviation": deviation[:, :size],
        "population_deviation": deviation[:, own],
        "total_deviation": deviation[:, -1],
        "extinct_at": np.where(
            failed & np.isinf(found.extinct_at), np.nan, found.extinct_at
        ).astype(float),
    }
