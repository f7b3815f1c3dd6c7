"""From the user's arguments to a `Problem`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.engine.ensemble import split_overrides
from jaxpp.engine.options import exact_plan
from jaxpp.errors import InputError, TooLargeError
from jaxpp.fitting.noise import Noise
from jaxpp.fitting.observations import Observations
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.unknowns import free_names, make_unknowns
from jaxpp.modeling.model import Model
from jaxpp.modeling.tables import warn_if_past

MAX_UNKNOWNS = 200
FIT_RTOL = 1e-10


def with_treatments(
    model: Model, params: Any, replicates: int
) -> tuple[Model, dict[str, np.ndarray]]:
    """The model with the known values that all series share, and those that differ between them."""
    model, varied = split_overrides(model, params)
    for name, values in varied.items():
        if values.shape != (replicates, *model.equations.shapes[name]):
            raise InputError(f"{name} needs one value, or one for each of the {replicates} series.")
    return model, varied


def make_problem(
    model: Model,
    data: Observations,
    noise: Noise,
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Problem:
    """`settings` holds free, bounds, y0 and params, as `fit` takes them."""
    model, treatments = with_treatments(model, settings["params"], len(data.t))
    free = free_names(model, settings["free"], list(settings["params"] or ()))
    # A free parameter may take any value, so a term that is switched off now may not stay off.
    moved = {name: np.multiply.outer([1, 1.37], model.constants[name]) + 0.013 for name in free}
    # Counts are never so rare that a group's own coordinates would gain anything.
    dynamics = model.dynamics(moved | treatments).plain()
    warn_if_past(model.tables, data.t.min(), data.t.max())
    unknowns = make_unknowns(model, dynamics, data, free, settings["bounds"], settings["y0"])
    count = int((~unknowns.fixed).sum())
    if count > MAX_UNKNOWNS:
        raise TooLargeError(
            f"The fit has {count} unknowns; the limit is {MAX_UNKNOWNS}. Name fewer in free=."
        )
    if not 0 < count < len(data.values):
        raise InputError(
            f"The fit has {count} unknowns (free parameters and starts) and "
            f"{len(data.values)} observations. "
            "It needs at least one unknown, and more observations than unknowns: change free=."
        )
    return Problem(
        model, dynamics, exact_plan(options, FIT_RTOL), data, noise, unknowns, treatments, 5.0
    )
