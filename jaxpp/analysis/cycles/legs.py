"""One leg of an orbit, with one tangent pushed along it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane, scalar_names
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.retries import with_stiff_fallback
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.stepping.step_size import with_step
from jaxpp.engine.system import Invading, State
from jaxpp.modeling.dynamics import Dynamics


class Leg(Solved):
    # (members, 4, species): the end, the motion at the start and at the end, and the tangent there
    values: np.ndarray


@Kernel
def _leg(lane: Lane, own: tuple[tuple[Array, Array], Array, Array], _: object) -> Leg:
    system, ((t0, t1), seed, direction) = lane.system, own
    driver, position = lane.begin((None, dict(zip(scalar_names(system.dynamics), direction))))
    first = driver.start(t0, State(position, (None, State(system.pack(seed)))), t1)
    first = with_step(first, jnp.minimum((t1 - t0) / 8, lane.accuracy.max_dt))
    last = driver.advance(first, t1)
    parts = (last.state, first.slope, last.slope, last.state.extra[1])
    return Leg.traced(
        values=jnp.stack([system.unpack(a.position) for a in parts]), status=last.status
    )


def push_forward(
    dynamics: Dynamics,
    plan: Plan,
    members: Members,
    times: Any,
    seed: np.ndarray,
    direction: np.ndarray,
) -> Leg:
    """Solve between two `times`, with a tangent from `seed` that is driven by `direction`."""

    def compute(members: Members, plan: Plan, own: Any) -> Leg:
        return _leg(Sensitive(dynamics, Invading(dynamics)), plan, members, own, width=64)

    return with_stiff_fallback(compute, members, plan, (times, seed, direction))
