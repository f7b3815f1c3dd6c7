"""What a user may expect of the start of a run, and does not get."""

import warnings

import numpy as np

from jaxpp.errors import JaxppWarning, callers_level
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params

_SAME_TIME = 1e-14  # relatively


def warn_of_skipped(
    model: Model, t0: float, y0: np.ndarray | None, varied: Params, of_times: bool = True
) -> bool:
    """Of a listed time that is `t0`, or a condition that holds at a start; and whether it did."""
    anywhere, found = np.ones(len(model.species)), []
    for number, (event, jump) in enumerate(zip(model.events, model.jumps), 1):
        if jump.at_start:
            continue
        if of_times and jump.times and (event.at or event.first is not None):
            times = values_for(jump.times, t0, anywhere, model.constants, varied)
            times = times[..., 1] if jump.periodic else times
            if (abs(times - t0) <= _SAME_TIME * abs(t0)).any():
                found.append(
                    f"Event {number} is due at the start, t0 = {t0:g}, and is skipped there."
                )
        elif jump.condition and y0 is not None:
            holds = values_for(jump.condition.program, t0, y0, model.constants, varied) != 0
            if holds.any():
                found.append(
                    f"The condition of event {number} holds at the start"
                    f"{'' if holds.all() else ' for some members'}, so it does not act until it "
                    "has been false, which may be never."
                )
    if found:
        advice = "To have an event act at t0, give it on_start = true."
        warnings.warn(" ".join([*found, advice]), JaxppWarning, stacklevel=callers_level())
    return bool(found)


def warn_of_another_clock(model: Model, t0: float) -> None:
    """Of a run from the model's own start, at another time than that start belongs to."""
    t0 += model.history_origin * model.autonomous
    if (own := model.initial_time) is not None and not np.isclose(t0, own, 1e-11, 1e-9):
        warnings.warn(
            f"The start of {model.name} is its state at t = {own:.10g}, and this run begins at "
            f"t0 = {t0:g}, so the times, and any seasons, tables and events, are out of step with "
            f"that state. Pass a y0 of your own, or t0={own:.10g} if the call takes one.",
            JaxppWarning,
            stacklevel=callers_level(),
        )
