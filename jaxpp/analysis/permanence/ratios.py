"""Invasion rates where they depend on the ratios of the rare: ratio-dependent predation,
frequency-dependent infection, the search for mates.

The rare are followed far below any effect on the residents, until their ratios have settled.
"""

from typing import NamedTuple

import numpy as np

from jaxpp.analysis.exponents.windows import WINDOWS, run_windows, time_mean
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import from_logs
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status

_RUNS = 16
_DEPTH = 1e6  # so far down that nothing surfaces
_SIGMAS = 3


class RatioTest(NamedTuple):
    rates: np.ndarray
    errors: np.ndarray


def settled_rates(
    bound: BoundModel, plan: Plan, position: np.ndarray, length: float, at_rest: bool
) -> list[RatioTest]:
    """The distinct long-run rates beside a point. None, if the runs fail or leave the point."""
    dynamics, absent, rng = bound.dynamics, np.isneginf(position), np.random.default_rng(0)
    spread = rng.uniform(-1, 1, (_RUNS, len(position))) * rng.choice([0.5, 2, 6], (_RUNS, 1))
    traits = dynamics.mask(dynamics.traits)
    starts = np.where(absent & ~traits, from_logs(dynamics, spread - _DEPTH), position)
    run = run_windows(dynamics, plan, bound.members(starts), 0, length, length)
    with np.errstate(invalid="ignore"):
        moved = abs(run.position[:, -1] - position) > 0.01 * np.where(dynamics.is_log, 1, position)
    fine = (run.status == Status.OK) & ~(at_rest & moved[:, ~absent].any(1))
    if 2 * fine.sum() < _RUNS:
        return []
    rare, logs = absent & ~traits, run.position[fine]
    rates, errors = time_mean(logs, length)
    errors = _SIGMAS * errors + 1e-6 * abs(rates[:, rare]).max(1, keepdims=True)
    # Where a far rarer one is catching up, the rates of the moment will not last.
    gaps, earlier = (
        a[:, rare, None] - a[:, None, rare] for a in (logs[:, -1], logs[:, WINDOWS // 2])
    )
    closing = ((earlier > 3) & (gaps > 3) & (gaps < earlier - 0.01)).any((1, 2))
    errors = np.where(closing[:, None] & (rates < 0), errors - 2 * rates, errors)
    outcomes: list[RatioTest] = []
    for new in map(RatioTest, rates, errors):
        for index, old in enumerate(outcomes):
            apart = abs(new.rates - old.rates)
            if (apart <= new.errors + old.errors + 1e-3 * abs(old.rates[rare]).max())[rare].all():
                outcomes[index] = RatioTest(old.rates, np.maximum(old.errors, new.errors + apart))
                break
        else:
            outcomes.append(new)
    return outcomes
