"""Invasion rates: the time means of per-capita growth along a trajectory."""

from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.analysis.exponents import windows
from jaxpp.engine.coordinates.groups import log_sum
from jaxpp.engine.ensemble import Members
from jaxpp.engine.forms import by_form, job_of
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.replicates import prepared
from jaxpp.engine.streams import NoisyOptions
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, estimate_table
from jaxpp.results.provenance import described, recorded


class InvasionRates(BatchResult):
    """`rates` and `error` have shape `(*batch, species)`; NaN for a variable of no population.

    Each variable holds the rate of the smallest group that it is in. A resident that persists has
    the rate 0, within the error. `history` holds the running means.
    """

    rates: np.ndarray
    error: np.ndarray
    history: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        "rates": ("*batch", "species"),
        "error": ("*batch", "species"),
        "history": ("*batch", "window", "species"),
    }

    def summary(self) -> str:
        title = (
            f"{self.model.name}: mean growth rates of {counted(self.status.size, 'member')} over "
            f"t = {self.settings['t']:g}"
        )
        return "\n".join(
            [title, *estimate_table("species", self.species, self.rates, self.error), *self.notes()]
        )


class _Means(Solved):
    rates: np.ndarray
    error: np.ndarray
    history: np.ndarray


def _of_populations(dynamics: Dynamics, position: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """At each variable, the log total of the smallest population that it is in; else NaN."""
    logs = np.full_like(position, np.nan)
    for own in map(list, sorted(dynamics.populations.values(), key=len, reverse=True)):
        counted = ~absent[:, None, own] | absent[:, None, own].all(-1, keepdims=True)
        parts = np.where(counted, position[..., own], -np.inf)
        logs[..., own] = parts if len(own) == 1 else log_sum(np, parts, -1)[..., None]
    return logs


def _means(dynamics: Dynamics, transient: float, t: float, members: Members, plan: Plan) -> _Means:
    run = windows.run_windows(dynamics, plan, members, 0.0, transient, t)
    position = _of_populations(dynamics, run.position, np.isneginf(members.position))
    rates, error = windows.time_mean(position, t, bool(dynamics.diffusion))
    error = np.hypot(error, windows.step_error(dynamics, members, error, t))
    # Errors of single steps add up no faster than the steps themselves.
    error += plan.rtol * run.steps[:, None] / (transient + t)
    history = windows.running_mean(position, t)
    return _Means(rates=rates, error=error, history=history, status=run.status, stiff=run.stiff)


@recorded
def invasion_rates(
    model: Model,
    y0: Any = None,
    t: float | None = None,
    params: Params | None = None,
    transient: float | None = None,
    **options: Unpack[NoisyOptions],
) -> InvasionRates:
    """Each species' mean per-capita growth rate over the time `t` after `transient`.

    Give a species, or a whole group, the start 0 to learn whether it can invade the others: it can
    if its rate is positive by more than a few errors. `y0` and `params` are as for `simulate`. By
    default `t` is some thousands of the model's typical times, and `transient` is a quarter of `t`.

    With noise, `error` is a standard error: the truth is within two of them 19 times in 20.
    """
    ensemble, plan = prepared("invasion_rates", model, y0, params, options)
    transient, t = windows.spans(ensemble, plan, t, transient, turns=4000, share=0.25)
    make = by_form(_means, transient, t)
    job = job_of(make, ensemble, plan, 8 * (windows.WINDOWS + 2) * len(model.species), heavy=True)
    return InvasionRates(
        **described(ensemble, plan, t=t, transient=transient), **job.run().arrays()
    )
