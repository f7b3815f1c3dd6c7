"""`simulate`: trajectories of a whole batch."""

from typing import Any, Unpack

import numpy as np

from jaxpp.engine.ensemble import Ensemble, make_ensemble
from jaxpp.engine.jobs import Job
from jaxpp.engine.memory import require_memory
from jaxpp.engine.options import Options, Plan, make_plan
from jaxpp.engine.simulation import Simulation
from jaxpp.engine.times import checked_start, checked_times
from jaxpp.engine.trajectories import Trajectories
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, compact


def described(ensemble: Ensemble, plan: Plan, **settings: Any) -> dict[str, Any]:
    """The fields of a `BatchResult` that say how it was made."""
    recipe = ensemble.recipe
    cloud = {} if recipe is None else {"cloud": recipe.record(), "seed": recipe.seed}
    params = {k: np.broadcast_to(compact(v).copy(), v.shape) for k, v in ensemble.varied.items()}
    return dict(model=ensemble.model, params=params, settings=plan.record() | cloud | settings)


def simulate(
    model: Model,
    y0: Any = None,
    t: Any = None,
    params: Params | None = None,
    *,
    t0: float = 0.0,
    **options: Unpack[Options],
) -> Simulation:
    """Integrate a batch of members from `t0` and return them at the times `t`.

    Args:
        y0: starts of shape `(*batch, species)`; by default `model.initial`.
        t: one time or an array of increasing times. They do not affect the steps taken.
        params: values per member, by name; they broadcast against the batch of `y0`.
        options: see `Options`; `rtol` (default 1e-8) is the one most often needed.

    Returns:
        A `Simulation` whose `y` and `log_y` have shape `(*batch, *shape(t), species)`. A member
        that fails has its own `status` and NaN from then on; the others finish.
    """
    ensemble, plan = make_ensemble(model, y0, params), make_plan(options)
    t0, dynamics = checked_start(t0), ensemble.dynamics
    times = checked_times(model, t, t0)
    member_bytes = (2 * times.size + 4) * dynamics.size * plan.dtype.itemsize
    job = Job(Trajectories(dynamics, times.ravel(), t0), ensemble, plan, member_bytes)
    densities = [name for name, is_one in zip(model.species, dynamics.is_non_negative) if is_one]
    fields = described(ensemble, plan, t0=t0, densities=densities)
    fields["t"] = times
    require_memory(
        member_bytes * ensemble.size,
        f"The result ({ensemble.size:,} members at {times.size:,} times)",
        "Save fewer times, use fewer members, or write to disk with store=.",
    )
    arrays = job.run()
    starts = arrays["y0"] = np.array(ensemble.starts(0, ensemble.size)).reshape(*ensemble.shape, -1)
    arrays["y"][..., times.ravel() == t0, :] = starts[..., None, :]
    for name in ("y", "log_y"):
        arrays[name] = arrays[name].reshape(*ensemble.shape, *times.shape, dynamics.size)
    return Simulation(**fields, **arrays)
