"""The persistence integral over the cycle of a predator-prey plane, as a pure JAX function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.crossings import Marked, Marks, member_events
from jaxpp.engine.kernels import Lane
from jaxpp.engine.options import make_plan
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model

_HALVINGS = 30


def mean_on_cycle(
    model: Model, p: Any, centre: Array, prey: Any, predator: int, capacity: Any, exists: Any
) -> Array:
    """The mean growth rate of the absent species round the cycle that circles `centre`.

    The cycle is the fixed point of the return map on the ray from the equilibrium toward the
    prey's capacity, found by bisection. Where `exists` is false the result is NaN, at no cost.
    No derivative passes through it.
    """
    p, centre, capacity = lax.stop_gradient((p, centre, capacity))
    dynamics = Dynamics(model.equations, model.dynamics().roles)
    plan = make_plan({"rtol": 1e-10, "max_steps": 200_000, "solver": None})
    accuracy = jax.tree.map(jnp.asarray, plan.accuracy._replace(yields_if_stiff=False))
    middle, absent = jnp.log(jnp.where(exists, centre, 1)), centre == 0
    marks = Marks(jnp.zeros(3), -1.0 * (jnp.arange(3) == predator), jnp.where(absent, 0, middle))

    def halve(_: Any, search: Any) -> Any:
        low, high, _ = search
        start = middle.at[prey].set((low + high) / 2)
        lane = Lane(Marked(dynamics), plan.solver, start, p, accuracy)
        times = (jnp.zeros(()), jnp.zeros(()), jnp.where(exists, 1e7, 0.0))
        _, period, *back = member_events.function(
            lane, (times, marks), (np.zeros(1), jnp.int32(1))
        )["events"][0]
        position = jnp.stack(back)
        inside = position[prey] > start[prey]
        return (
            jnp.where(inside, start[prey], low),
            jnp.where(inside, high, start[prey]),
            jnp.sum(jnp.where(absent, position, 0)) / period,
        )

    return lax.fori_loop(
        0, _HALVINGS, halve, (middle[prey], jnp.log(capacity) + 0.01, jnp.zeros(()))
    )[2]
