"""The values of a model's definitions along trajectories."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.interface import Carry
from jaxpp.engine.stepping.saves import row_of, with_row
from jaxpp.engine.system import State, System
from jaxpp.modeling.delays import with_past
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.equations import Equations
from jaxpp.simulation.trajectories import table_length

_TIMES = 32  # per launch


class _Values(Record):
    values: np.ndarray  # (times, definitions)


@Kernel
def _defined(lane: Lane, y: Array, times: Array) -> _Values:
    readout = lane.system.dynamics.equations
    values = jax.lax.map(lambda at: readout(at[0], at[1], lane.params), (times, y))
    return _Values.traced(values=jnp.where(jnp.isnan(y).any(1, keepdims=True), jnp.nan, values))


def values_along(
    readout: Equations, plan: Plan, members: Members, times: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Shape (members, times, definitions), from `y` of shape (members, times, species)."""
    system = System(Dynamics(readout, (Role.SIGNED,) * readout.size))
    members, parts = members.at(y[:, 0]), []
    for first in range(0, len(times), _TIMES):
        rows = np.minimum(first + np.arange(_TIMES), len(times) - 1)
        parts.append(_defined(system, plan.explicit(), members, y[:, rows], times[rows]).values)
    return np.concatenate(parts, 1)[:, : len(times)]


@dataclass(frozen=True)
class _Reading(System):
    readout: Equations  # which reads the past


@Kernel
def _with_the_past(lane: Lane, _: object, shared: tuple[Array, Array, Array]) -> _Values:
    system, (times, count, (t0, origin)) = lane.system, shared
    assert isinstance(system, _Reading)
    driver, position = lane.begin()

    def one(row: Array, made: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, there = driver.look(made[0], t := row_of(times, row))
        member, here = driver.setting.held(there), there.state.position
        x, p = guards.exact_state(system, here, member), system.params_at(t, here, member)
        values = jnp.where(there.ok, system.readout(t + origin, x, p), jnp.nan)
        return carry, with_row(made[1], row, values)

    blank = jnp.zeros((len(times), system.readout.outputs), times.dtype)
    first = driver.start(t0, State(position), row_of(times, count - 1))
    return _Values.traced(values=lax.fori_loop(0, count, one, (first, blank))[1])


def looks_back(readout: Equations) -> bool:
    return getattr(readout.function, "defines_by_the_past", False)


def values_with_the_past(
    readout: Equations,
    dynamics: Dynamics,
    plan: Plan,
    members: Members,
    clock: tuple[np.ndarray, float, float],
) -> np.ndarray:
    """As `values_along`, by a second run. `clock` has the times and the start, less an origin."""
    assert dynamics.delays is not None
    (times, *ends), system = clock, _Reading(dynamics, with_past(readout, dynamics.delays.rows))
    padded = np.pad(times, (0, table_length(len(times), _TIMES) - len(times)), "edge")
    shared = (padded, np.int32(len(times)), np.array(ends))
    return _with_the_past(system, plan, members, (), shared, rows={"values": len(times)}).values
