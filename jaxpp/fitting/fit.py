"""`fit`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxpp.engine.options import Options, whole
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError
from jaxpp.fitting import preparation
from jaxpp.fitting.data.series import warn
from jaxpp.fitting.description import described
from jaxpp.fitting.estimation import optimum_of
from jaxpp.fitting.result import Fit
from jaxpp.fitting.setups import Setup
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.results.provenance import recorded

_MOST_PARTICLES = 10**6


@recorded
def fit(
    model: Model,
    series: Any,
    free: Any = None,
    observe: Mapping[str, Any] | None = None,
    noise: str | Mapping[str, str] = "lognormal",
    *,
    bounds: Mapping[str, Any] | None = None,
    y0: Any = None,
    t0: Any = None,
    params: Params | None = None,
    known: Mapping[str, Any] | None = None,
    separate: Any = None,
    events: Any = None,
    spread: str = "shared",
    errors: Any = None,
    zeros: Any = None,
    detection_limit: Any = None,
    before_events: Any = False,
    process_noise: bool = False,
    particles: int = 2000,
    starts: int = 24,
    seed: int = 0,
    **options: Unpack[Options],
) -> Fit:
    """Maximum-likelihood estimates of the parameters and of the state at the start.

    Args:
        model: its values are only a first guess.
        series: a `Series`, a pandas frame or `(t, y)` with `y` of shape `(time, column)`. A list or
            dict of them are replicates: they share the parameters, and each has a start of its own.
            `y0`, `t0`, `params` and `events` may then have a value for each.
        free: the parameters to fit; by default every constant one.
        observe: the column of each observed species or expression, such as "juvenile + adult" or
            "q*prey"; by default species are matched by name.
        noise: "lognormal", "normal", "poisson" or "negative_binomial"; or a dict of them by
            observed quantity, in which one that is left out is lognormal.
        bounds: `(low, high)` by parameter or species, with None for no limit. Without one, a
            parameter stays positive, unless its first guess is negative.
        y0: starts that are known: all, or a dict of some, whose values may name columns. With
            "equilibrium", each series starts at the stable equilibrium of its parameters.
        t0: the time or date of the start. By default it is that of the first observation, or with
            `y0` that of the first row.
        params: known values, or drivers.
        known: the column that holds a parameter's known value. One that changes is a driver.
        separate: fitted parameters that each series has of its own. In a dict, each may name the
            column whose equal values share it.
        events: a list for each series, which adds to the model's.
        spread: whether the noise's size is "shared" by the columns, or "separate".
        errors: known standard errors: a number, an array like the data's, or a dict by quantity.
            Under lognormal noise they are those of the logarithms. In the dict, the name of a
            column gives them in the data's own units.
        zeros: under lognormal noise, "drop" or the value to put in their place.
        detection_limit: a number, or a dict by observed quantity. A value under it, such as 0, says
            only that the count was under it.
        before_events: whether a count at an event's time was made just before the event; or the
            observed quantities for which that is so.
        process_noise: fit the model's own noise too, beside the errors of counting.
        particles: in the filter that checks the likelihood of such a fit; 0 leaves that out.
        starts: sets the size of each round of the search.
        seed: of the search, and of the particles.
        **options: those of the solver, such as `rtol`; see `Options`.

    Returns:
        A `Fit`, with the estimates and their 95% intervals. It prints them, with any doubts.

    Method:
        Levenberg-Marquardt from many starts at once, with Jacobians from the variational equations.
        The intervals are those of the profile likelihood (Venzon and Moolgavkar 1988), or from the
        curvature where the profile confirms that to a tenth. With process
        noise, the likelihood is that of the truncated second-order filter (Jazwinski 1970).

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: p["r"] * (1 - x / 100), species=["N"], params={"r": 1})
        >>> counts = pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"])
        >>> round(pp.fit(model, counts).params["r"], 1)
        0.5
    """
    if not isinstance(process_noise, bool | np.bool_):
        raise InputError(f"process_noise must be True or False, not {process_noise!r}.")
    if whole(particles, "particles", 0) > _MOST_PARTICLES:
        raise InputError(f"particles must be at most {_MOST_PARTICLES:,}.")
    if isinstance(y0, str) and y0 != "equilibrium":
        raise InputError(f"y0 must be numbers, a dict of them, or 'equilibrium', not {y0[:40]!r}.")
    at_equilibrium = isinstance(y0, str)
    given = dict(
        free=free, observe=observe, noise=noise, bounds=bounds, y0=None if at_equilibrium else y0,
        t0=t0, params=params, known=known, separate=separate, events=events, spread=spread,
        errors=errors, zeros=zeros, detection_limit=detection_limit, before_events=before_events,
        at_equilibrium=at_equilibrium,
    )  # fmt: skip
    idle = set() if process_noise else preparation.only_in_the_noise(model)
    taken = preparation.with_process_noise(model) if process_noise else admitted("fit", model)
    experiment = preparation.experiment_of(taken, series, given)
    for own in dict.fromkeys(experiment.design.models):  # with each series' events and values
        (preparation.with_process_noise if process_noise else _admitted)(own)
        if at_equilibrium:
            preparation.require_an_equilibrium(own)
    names = {column: kind.name for column, kind in experiment.noises.items()}
    kind = next(iter(experiment.noises.values()))
    setup = Setup(
        models=tuple(experiment.design.models),
        data=experiment.data,
        noise=kind.name if len(set(names.values())) == 1 else names,
        sizes=kind.sizes,
        settings=preparation.settings_of(experiment, given, idle),
        options=options,
        process_noise=bool(process_noise),
    )
    rng = np.random.default_rng(whole(seed, "seed", 0))
    optimum = optimum_of(setup, max(whole(starts, "starts"), 4), rng)
    result = described(optimum, experiment.replicates, int(particles), rng)
    if model.noise is not None and not process_noise:
        result = replace(result, internals=replace(result.internals, noisy=model))
    for doubt in result.internals.doubts:
        warn(doubt)
    return result


def _admitted(model: Model) -> Model:
    return admitted("fit", model)
