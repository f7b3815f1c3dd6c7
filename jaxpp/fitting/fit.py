"""`fit`."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from jaxpp.engine.options import Options, whole
from jaxpp.engine.stepping import methods
from jaxpp.fitting import preparation
from jaxpp.fitting.data.series import warn
from jaxpp.fitting.internals import Internals
from jaxpp.fitting.observation import kinds, sizes
from jaxpp.fitting.result import Fit
from jaxpp.fitting.search.multistart import Search, SearchResult
from jaxpp.fitting.uncertainty import estimates
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.results.provenance import recorded


@recorded
def fit(
    model: Model,
    series: Any,
    free: Any = None,
    observe: Mapping[str, Any] | None = None,
    noise: str = "lognormal",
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
        noise: "lognormal", "normal", "poisson" or "negative_binomial".
        bounds: `(low, high)` by parameter or species, with None for no limit. Without one, a
            parameter stays positive, unless its first guess is negative.
        y0: starts that are known: all, or a dict of some, whose values may name columns.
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
        starts: sets the size of each round of the search.
    """
    given = dict(
        free=free, observe=observe, bounds=bounds, y0=y0, t0=t0, params=params, known=known,
        separate=separate, events=events, errors=errors, zeros=zeros,
    )  # fmt: skip
    kind = kinds.named(noise, spread, errors)
    model, idle = preparation.only_in_the_noise(model, "fit")
    experiment = preparation.experiment_of(model, series, kind, given)
    settings, models = preparation.settings_of(experiment, given, idle), experiment.design.models
    problem = preparation.make_problem(models, experiment.data, kind, settings, options)
    rng = np.random.default_rng(whole(seed, "seed", 0))
    search = Search(problem, max(whole(starts, "starts"), 4), rng)
    result = _described(search.run(), experiment, settings, search.baseline)
    for doubt in result.internals.doubts:
        warn(doubt)
    return result


def _described(
    outcome: SearchResult,
    experiment: preparation.Experiment,
    settings: dict[str, Any],
    baseline: float,
) -> Fit:
    models = experiment.design.models
    problem, best = outcome.problem, outcome.best
    unknowns, data, noise, theta = problem.unknowns, problem.data, problem.noise, best.theta[0]
    scatter = estimates.scatter_at(problem, theta)
    found, (mean, log_mean) = (
        estimates.intervals_at(problem, theta, scatter),
        problem.trajectories(best.theta),
    )
    values, errors = unknowns.values(theta), found.errors * unknowns.slopes(theta)
    low, high = map(unknowns.bounded_values, (found.low, found.high))
    y0, labels = problem.starts(theta), np.array(unknowns.labels)

    def by_name(entries: np.ndarray) -> dict[str, Any]:
        each = unknowns.by_name(problem.model, entries[unknowns.entries])
        each = {k: v if k in settings["separate"] else v[0] for k, v in each.items()}
        return {name: value if value.ndim else float(value) for name, value in each.items()}

    first = unknowns.by_name(problem.model, values[unknowns.entries[0]])
    first |= {name: each[0] for name, each in problem.treatments.items()}
    model, tied = problem.model, {i for own in problem.variants for i in own.system.tied}
    ties = {name: formula for name, formula in model.ties.items() if model.index(name) in tied}
    model = model.with_params(first).with_initial(dict(zip(model.species, y0[0])) | ties)
    means = mean[0, data.seen], log_mean[0, data.seen]
    likelihood = float(noise.log_likelihood(data.values, *means, scatter.likeliest))
    cost, spread = float(best.cost[0]), scatter.spread
    if np.ndim(spread):
        spread = {problem.columns[i]: float(spread[i]) for i in np.unique(data.column)}
    residuals, moving, one = np.full(data.y.shape, np.nan), ~unknowns.fixed, len(data.t) == 1
    residuals[data.seen] = scatter.residuals
    spreads = len(spread) if isinstance(spread, dict) else spread is not None
    plain = noise.has_sigma and noise.sizes == "separate"
    return Fit(
        model=model,
        params=model.constants | by_name(values),
        y0=y0[0] if one else y0,
        t0=float(data.t[0, 0]) if one else data.t[:, 0],
        sum_of_squares=float(noise.linearized(data.values, *means, 1)[0].sum()) if plain else cost,
        standard_errors=by_name(errors),
        converged=bool(best.converged[0]),
        noise=noise.name,
        spread=spread,
        log_likelihood=likelihood,
        aic=2 * (int(moving.sum()) + spreads) - 2 * likelihood,
        estimates={
            unknowns.labels[i]: dict(zip(("value", "error", "low", "high"), row))
            for i, row in enumerate(np.transpose([values, errors, low, high]).tolist())
            if moving[i]
        },
        unidentifiable=tuple(labels[found.open].tolist()),
        at_bounds=tuple(
            labels[moving & ((theta <= unknowns.low) | (theta >= unknowns.high))].tolist()
        ),
        starts=outcome.starts,
        starts_at_best=outcome.starts_at_best,
        t=data.t,
        observed=data.y,
        fitted=mean[0],
        residuals=residuals,
        expressions=data.expressions,
        errors=data.errors,
        series_names=experiment.replicates.names,
        origin=experiment.replicates.calendar.origin,
        internals=Internals(
            settings=settings,
            models=tuple(models) if len(set(models)) > 1 else None,
            baseline=baseline,
            theta=theta,
            cost=cost,
            covariance=scatter.curvature.covariance,
            blind=scatter.curvature.blind,
            variance=scatter.variance,
            aliased=outcome.aliased,
            alias_cost=outcome.alias_cost,
            freedom=len(data.values) - scatter.curvature.rank,
            column_freedom=scatter.column_freedom,
            profiled=tuple(labels[found.profiled].tolist()),
            doubts=tuple(
                sizes.doubts(
                    data, noise, problem.columns, scatter.residuals, scatter.column_freedom
                )
            ),
            guess=problem.model.constants,
            initial=problem.model.initial,
            absent=data.absent,
            rtol=problem.plan.rtol,
            max_steps=problem.plan.max_steps,
            stiff=problem.plan.solver == methods.IMPLICIT,
        ),
    )
