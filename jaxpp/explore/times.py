"""The times at which the pictures see a run."""

from collections.abc import Mapping

import numpy as np

from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model
from jaxpp.simulation.times import even_times

MOST_PULSES = 1000  # of one event; with more, no picture could tell them apart
_GOLDEN = (5**0.5 - 1) / 2
_JUST_BEFORE = 1e-7  # of the run


def uneven_times(model: Model, start: float, end: float, count: int) -> np.ndarray:
    """Even ones could all fall on one day of the year, and so show a season as a flat line."""
    times = even_times(model, start, end, count)
    if model.autonomous and not model.is_map:
        return times
    shifts = (np.arange(1, len(times) - 1) * _GOLDEN % 1) * np.diff(times[1:])
    times[1:-1] += np.floor(shifts) if model.is_map else shifts
    return times


def beside_pulses(
    model: Model, values: Mapping[str, float], start: float, end: float
) -> np.ndarray:
    """The time of each timed event, and one just before it."""
    found, constants = [np.zeros(0)], model.constants | dict(values)
    for jump in () if model.is_map else model.jumps:
        if not jump.times:
            continue
        times = values_for(jump.times, 0.0, np.ones(jump.times.size), constants, {})
        if jump.periodic:
            every, first, last = times
            if not every > 0:  # the run itself says what is wrong
                continue
            last = end if jump.endless else min(end, last)
            turns = np.floor((np.array([max(start, first), last]) - first) / every)
            count = turns[1] - turns[0] + 1
            times = first + every * (turns[0] + np.arange(count if count <= MOST_PULSES + 1 else 0))
        found += [times, times - _JUST_BEFORE * (end - start)] * (len(times) <= MOST_PULSES + 1)
    times = np.concatenate(found)
    return times[(times > start) & (times < end)]
