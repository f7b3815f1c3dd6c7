"""One leg of an orbit, with one tangent pushed along it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpp.analysis.linearization import Invading
from jaxpp.engine.ensemble import Members
from jaxpp.engine.jobs import Arrays, with_stiff_fallback
from jaxpp.engine.kernels import Kernel, Lane, scalar_names
from jaxpp.engine.options import Plan
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.system import State
from jaxpp.modeling.dynamics import Dynamics


@Kernel
def _leg(lane: Lane, own: Any, _: Any) -> Any:
    system, ((t0, t1), seed, direction) = lane.system, own
    stepper, position = lane.begin((None, dict(zip(scalar_names(system.dynamics), direction))))
    first = stepper.start(t0, State(position, (None, State(system.pack(seed)))), t1)
    pace = first.pace._replace(dt=jnp.minimum((t1 - t0) / 8, lane.accuracy.max_dt))
    last = stepper.advance(first._replace(pace=pace), t1)
    parts = (last.state, first.slope, last.slope, last.state.extra[1])
    return dict(values=jnp.stack([system.unpack(a.position) for a in parts]), status=last.status)


def push_forward(
    dynamics: Dynamics,
    plan: Plan,
    members: Members,
    times: Any,
    seed: np.ndarray,
    direction: np.ndarray,
) -> Arrays:
    """Solve between two `times`, with a tangent that starts as `seed` and is driven by `direction`.

    "values" has shape (members, 4, species): the end, the motion at the start and at the end,
    and the tangent at the end.
    """

    def compute(members: Members, plan: Plan, own: Any) -> Arrays:
        return _leg(Sensitive(dynamics, Invading(dynamics)), plan, members, own, width=64)

    return with_stiff_fallback(compute, members, plan, (times, seed, direction))
