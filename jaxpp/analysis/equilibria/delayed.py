"""A model with delays, linearised in the densities at given present and earlier states."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.analysis.equilibria.matrices import jacobian_of
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.parameters import Params


class Linearized(Record):
    derivatives: np.ndarray
    matrices: (
        np.ndarray
    )  # (1 + rows, variables, variables): by the present, and by each earlier state
    lags: np.ndarray  # and then the memories' means


def linearized(dynamics: Dynamics, t: Array, states: Array, p: Params) -> Linearized:
    """Inside a kernel. `states` has the present one, and then a row for each lag and memory."""
    delays = dynamics.delays
    assert delays is not None

    def derivatives(flat: Array) -> Array:
        now, *past = flat.reshape(states.shape)
        return dynamics.derivatives(t, now, {**p, PAST: jnp.stack(past)})

    jacobian, values = jacobian_of(derivatives, states.ravel())
    now = jnp.zeros_like(t) if delays.are_fixed else t  # a far time would round the lags
    return Linearized.traced(
        derivatives=values,
        matrices=jacobian.reshape(-1, *states.shape).swapaxes(0, 1),
        lags=jnp.append(now - delays.earlier(now, p), delays.mean_times(p, t.dtype)),
    )


@Kernel
def _at_states(lane: Lane, own: tuple[Array, Array], _: object) -> Linearized:
    return linearized(lane.system.dynamics, *own, lane.params)


def at_states(
    dynamics: Dynamics, plan: Plan, one: Members, t: np.ndarray, states: np.ndarray
) -> Linearized:
    """For one member's parameters, at each of some times with its `states`."""
    members = one.pick(np.zeros(len(states), int))
    return _at_states(System(dynamics), plan.explicit(), members, (t, states))
