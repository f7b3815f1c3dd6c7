"""What a user may expect of the start of a run, and does not get."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxpp.errors import JaxppWarning, callers_level
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, is_traced

_SAME_TIME = 1e-14  # relatively
_SAMPLED_TIMES = 257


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
    if (own := model.initial_time) is not None and not np.isclose(t0, own, 1e-11, 1e-9):
        warnings.warn(
            f"The start of {model.name} is its state at t = {own:.10g}, and this run begins at "
            f"t0 = {t0:g}, so the times, and any seasons, tables and events, are out of step with "
            f"that state. Pass a y0 of your own, or t0={own:.10g} if the call takes one.",
            JaxppWarning,
            stacklevel=callers_level(),
        )


def warn_if_out_of_step(call: str, model: Model, varied: Params) -> None:
    """For the calls on the long run, which start at 0 whatever the model's own `t0`."""
    if model.initial_time and not _repeats_after(model, model.initial_time, varied):
        warnings.warn(
            f"{call} starts at t = 0, where the seasons, tables or events of {model.name} are not "
            f"as they are at its t0 = {model.initial_time:.10g}. If the end depends on the start, "
            "as with year classes, it may be another one. Count the time from 0 to be sure.",
            JaxppWarning,
            stacklevel=callers_level(),
        )


def _repeats_after(model: Model, span: float, varied: Params) -> bool:
    """Whether all that depends on the time is the same so much later, as far as samples tell."""
    if model.autonomous or is_traced((model.constants, varied)):
        return True
    anywhere = np.ones(len(model.species))
    for jump in model.jumps:
        if jump.times and not jump.endless:
            return False
        if jump.times:
            every, first, _ = values_for(jump.times, 0.0, anywhere, model.constants, varied).T
            is_whole = np.allclose(span / every, np.round(span / every), 0, 1e-9)
            if not is_whole or np.any(first > span + every):
                return False
    scalars = {name: own.max() for name, own in varied.items() if not model.equations.shapes[name]}
    t = np.logspace(-2, 3, _SAMPLED_TIMES)
    t, lags = np.round(t) if model.is_map else t, model.delays and model.delays.changing_lags
    noise = model.noise_programs.programs if model.noise_programs else ()
    of_events = (program for jump in model.jumps for program in jump.programs)
    for program in filter(None, (model.equations, lags, *noise, *of_events)):
        if program.depends_on_time:
            at: Any = jax.vmap(program, (0, None, None))
            now, later = (at(t + gap, anywhere, model.constants | scalars) for gap in (0, span))
            if not np.allclose(now, later, 1e-7, 1e-7 * np.nanmax(abs(now)), equal_nan=True):
                return False
    return True
