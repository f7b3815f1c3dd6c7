"""The members and the times of a simulation, from the arguments that several calls share."""

from typing import Any, NamedTuple

import numpy as np

from jaxpp.engine import draws as drawing
from jaxpp.engine.ensemble import Ensemble
from jaxpp.engine.options import Plan
from jaxpp.engine.replicates import prepared, prepared_with_draws
from jaxpp.engine.support import with_its_history, with_its_members
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.simulation.times import checked_start, checked_times


class Members(NamedTuple):
    """As the user gave them."""

    model: Model
    y0: Any
    params: Any
    draws: Any = None


class Checked(NamedTuple):
    ensemble: Ensemble
    plan: Plan
    t0: float
    times: np.ndarray


def checked(call: str, members: Members, t: Any, t0: Any, options: Any, paths: int = 1) -> Checked:
    """`paths` is the least number of replicates, where the user has named none."""
    (model, y0, params, draws), t0 = members, None if t0 is None else checked_start(t0)
    if draws is None:
        if paths > 1 and options.get("replicates") is None:
            options = {**options, "replicates": paths}
        ensemble, plan = prepared(call, model, y0, params, options, t0 := t0 or 0.0)
        return Checked(ensemble, plan, t0, checked_times(ensemble.model, t, t0))
    model, params = with_its_members(call, with_its_history(call, model), params)
    batch = drawing.batch_of(model, y0, params, t0, draws, options, paths)
    if batch.is_resumed and t0 is None and t is not None:
        first = finite_numbers(t, "The times t").min(initial=np.inf)
        if first < batch.t0:
            raise InputError(
                f"The draws start from the last count, at t = {batch.t0:.10g}, and the times are "
                f"on the data's clock, so t = {first:g} is in the past. Give later times, as in "
                f"t={batch.t0 + abs(first or 10):.10g}."
            )
    ensemble, plan = prepared_with_draws(call, batch)
    return Checked(ensemble, plan, batch.t0, checked_times(ensemble.model, t, batch.t0))
