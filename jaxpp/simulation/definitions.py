"""The values of a model's definitions along trajectories."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.equations import Equations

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
