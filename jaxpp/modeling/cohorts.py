"""A warning where pulses remove a whole population in step with the lag that refills it."""

import warnings

import numpy as np

from jaxpp.errors import JaxppWarning, callers_level
from jaxpp.modeling.delays import lags_at
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, is_traced

_WHOLE = 1e-6  # a lag that is nearer to a whole number of intervals is one


def warn_if_emptied_in_step(model: Model, varied: Params) -> None:
    """Each interval then starts from 0 and is fed by one that did too, ever more slowly.

    The population dies out faster than any exponential, while an error in it can grow.
    """
    if not (delays := model.delays) or not delays.are_fixed or is_traced((model.constants, varied)):
        return
    given = (0.0, np.ones(len(model.species)), model.constants, varied)
    for number, jump in enumerate(model.jumps, 1):
        if not (jump.times and jump.endless and jump.values and delays.lags):
            continue
        lags = lags_at(delays, 0.0, model.constants, varied)[..., : delays.lags]
        turns = lags / values_for(jump.times, *given)[..., :1]
        is_in_step = ((turns > 0.5) & (abs(turns - np.round(turns)) < _WHOLE)).any(-1)
        is_emptied = is_in_step[..., None] & (values_for(jump.values, *given) == 0)
        emptied = np.compress(is_emptied.reshape(-1, len(jump.targets)).any(0), jump.targets)
        own = model.dynamics(varied).delays if len(emptied) else None
        if own and (refilled := np.intersect1d(emptied, own.refilled)).size:
            warnings.warn(
                f"Event {number} removes all of {model.species[refilled[0]]}, and the lag that "
                "refills it is a whole number of the event's intervals. What follows then hangs "
                "on the least remainder, so a long run or a rate cannot be trusted. Let the event "
                "leave a share, such as a millionth.",
                JaxppWarning,
                stacklevel=callers_level(),
            )
