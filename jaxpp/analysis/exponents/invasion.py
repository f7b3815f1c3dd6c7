"""Invasion rates: the time means of per-capita growth along a trajectory."""

import functools
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.analysis.exponents import windows
from jaxpp.engine.ensemble import Members, make_ensemble
from jaxpp.engine.jobs import Job
from jaxpp.engine.options import Options, Plan, make_plan
from jaxpp.engine.records import Solved
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, estimate_table
from jaxpp.results.provenance import described, recorded


class InvasionRates(BatchResult):
    """`rates` and `error` have shape `(*batch, species)`; NaN for a variable that is no species.

    A resident that persists has the rate 0, within the error. `history` holds the running means.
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


def _means(dynamics: Dynamics, transient: float, t: float, members: Members, plan: Plan) -> _Means:
    run = windows.run_windows(dynamics, plan, members, 0.0, transient, t)
    position = np.where(dynamics.is_log, run.position, np.nan)
    rates, error = windows.time_mean(position, t)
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
    **options: Unpack[Options],
) -> InvasionRates:
    """Each species' mean per-capita growth rate over the time `t` after `transient`.

    Give a species the start 0 to learn whether it can invade the others: it can if its rate is
    positive by more than a few errors. `y0` and `params` are as for `simulate`. By default `t`
    is some thousands of the model's typical times, and `transient` is a quarter of `t`.
    """
    ensemble, plan = make_ensemble(model, y0, params), make_plan(options)
    transient, t = windows.spans(ensemble, plan, t, transient, turns=4000, share=0.25)
    compute = functools.partial(_means, ensemble.dynamics, transient, t)
    job = Job(compute, ensemble, plan, 8 * (windows.WINDOWS + 2) * len(model.species), heavy=True)
    return InvasionRates(
        **described(ensemble, plan, t=t, transient=transient), **job.run().arrays()
    )
