"""Invasion rates: the time means of per-capita growth along a trajectory."""

from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.analysis.exponents import windows
from jaxpp.engine.coordinates.groups import log_sum
from jaxpp.engine.coordinates.member import GONE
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
    """The mean growth rates per head of a batch of members.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        rates: shape `(*batch, species)`. A variable has the rate of the smallest group that it is
            in, and NaN if it is of no population. A resident that persists has 0, within the error.
        error: of each rate. With noise, the truth is within two of them 19 times in 20.
        history: the running means, shape `(*batch, window, species)`.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.models.rosenzweig_macarthur
        >>> (pp.invasion_rates(model, [1, 0], params={"K": [0.5, 3]}).rates[:, 1] > 0).tolist()
        [False, True]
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


def mean_rates(
    dynamics: Dynamics, transient: float, t: float, members: Members, plan: Plan
) -> _Means:
    run = windows.run_windows(dynamics, plan, members, 0.0, transient, t)
    position = _of_populations(dynamics, run.position, np.isneginf(members.position))
    rates, error = windows.time_mean(position, t, bool(dynamics.diffusion))
    error = np.hypot(error, windows.step_error(dynamics, members, error, t))
    # Errors of single steps add up no faster than the steps themselves.
    error += plan.rtol * run.steps[:, None] / (transient + t)
    history = windows.running_mean(position, t)
    if dynamics.next:  # a map can take a population to 0 in one step
        is_lost = run.position[:, -1] < GONE / 2
        is_lost = dynamics.whole(is_lost) & np.isfinite(rates)
        rates, error = np.where(is_lost, -np.inf, rates), np.where(is_lost, 0, error)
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
    """Each species' mean growth rate per head, which says whether an absent one can invade.

    Give a species, or a whole group, the start 0. It can invade the others if its rate is positive
    by more than a few errors.

    Args:
        model: a `Model`.
        y0: starts of shape `(*batch, species)`; by default the model's own.
        t: the time to average over; by default some thousands of the model's typical times.
        params: values by name, in place of the model's own. Arrays broadcast against the batch.
        transient: the time before that; by default a quarter of `t`.
        **options: those of the solver and of the noise, such as `rtol`, `seed` and `replicates`;
            see `NoisyOptions`.

    Returns:
        An `InvasionRates`.

    Method:
        The time mean along the residents' trajectory. A group's rate is the top Lyapunov exponent
        of its linearised equations (Hofbauer and Schreiber 2010).

    Example:
        >>> import jaxpp as pp
        >>> found = pp.invasion_rates(pp.models.rosenzweig_macarthur, y0=[1, 0])
        >>> round(float(found.rates[1]), 3)
        0.175
    """
    ensemble, plan = prepared("invasion_rates", model, y0, params, options)
    transient, t = windows.spans(ensemble, plan, t, transient, turns=4000, share=0.25)
    make = by_form(mean_rates, transient, t)
    job = job_of(make, ensemble, plan, 8 * (windows.WINDOWS + 2) * len(model.species), heavy=True)
    return InvasionRates(
        **described(ensemble, plan, t=t, transient=transient), **job.run().arrays()
    )
