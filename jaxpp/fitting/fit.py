"""`fit`, and the log-likelihood as a pure function."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxpp.engine.options import Options, whole
from jaxpp.fitting import uncertainty
from jaxpp.fitting.noise import Noise
from jaxpp.fitting.observations import line_up
from jaxpp.fitting.preparation import make_problem, with_treatments
from jaxpp.fitting.result import Fit
from jaxpp.fitting.search import Outcome, Search
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.results.provenance import quiet_model, recorded
from jaxpp.simulation.solve import solve

_VAST = np.log(1000)  # an interval that reaches this factor to either side says nothing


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
    params: Params | None = None,
    zeros: Any = None,
    starts: int = 24,
    seed: int = 0,
    **options: Unpack[Options],
) -> Fit:
    """Maximum-likelihood estimates of the parameters and of the state at the first observation.

    Args:
        model: its values are only a first guess.
        series: a `Series`, a pandas frame or `(t, y)` with `y` of shape `(time, column)`. A list of
            them are replicates: they share the parameters, and each has a start of its own.
        free: the parameters to fit; by default every constant one.
        observe: the column of each observed species; by default matched by name.
        noise: "lognormal", "normal", "poisson" or "negative_binomial".
        bounds: `(low, high)` by parameter or species, with None for no limit. Without one, a
            parameter stays positive, unless its first guess is negative.
        y0: starts that are known, as a dict by species.
        params: known values; for treatments, one per series.
        zeros: under lognormal noise, "drop" or the value to put in their place.
        starts: sets the size of each round of the search.
    """
    kind, model = Noise.named(noise), quiet_model(model, "fit")
    data = line_up(checked_model(model), series, observe, kind, zeros)
    settings = dict(free=free, bounds=bounds, y0=y0, params=params)
    problem = make_problem(model, data, kind, settings, options)
    search = Search(
        problem, max(whole(starts, "starts"), 4), np.random.default_rng(whole(seed, "seed", 0))
    )
    outcome = search.run()
    settings |= dict(
        free=problem.unknowns.free,
        params={
            **problem.treatments,
            **{
                k: problem.model.params[k]
                for k in params or ()
                if k in problem.model.constants and k not in problem.treatments
            },
        },
    )
    return _described(outcome, settings, search.baseline)


def _described(outcome: Outcome, settings: dict[str, Any], baseline: float) -> Fit:
    problem, best = outcome.problem, outcome.best
    unknowns, data, noise, theta = problem.unknowns, problem.data, problem.noise, best.theta[0]
    local, paths = problem.linearize(best.theta), problem.paths(best.theta, data.t)
    cost, size = float(local.cost[0]), len(data.values)
    unscaled, blind, rank = uncertainty.covariance(local.jacobian[0], unknowns.fixed)
    variance = 1.0 if noise.counts else cost / (size - rank)
    errors = np.where(np.diag(blind) > 1e-6, np.inf, np.sqrt(variance * np.diag(unscaled)))
    reach = uncertainty.critical_value(problem, size - rank, 0.95) * errors
    low, high = (unknowns.bounded_values(theta + sign * reach) for sign in (-1, 1))
    values, plain_errors, labels = (
        unknowns.values(theta),
        errors * unknowns.slopes(theta),
        np.array(unknowns.labels),
    )
    columns = dict(value=values, error=plain_errors, low=low, high=high)
    y0 = values[unknowns.count :].reshape(len(data.t), -1)
    model = problem.model.with_params(unknowns.by_name(problem.model, values)).with_initial(y0[0])
    model = model.with_params({name: each[0] for name, each in problem.treatments.items()})
    spread = (
        None
        if noise.name == "poisson"
        else problem.dispersion
        if noise.counts
        else float(np.sqrt(variance))
    )
    likeliest = spread if noise.counts else np.sqrt(max(cost, 1e-300) / size)
    likelihood = float(
        noise.log_likelihood(
            data.values, paths.mean[0, data.seen], paths.log_mean[0, data.seen], likeliest
        )
    )
    residuals = np.full(data.y.shape, np.nan)
    residuals[data.seen] = local.residuals[0]
    one, moving = len(data.t) == 1, ~unknowns.fixed
    return Fit(
        model=model,
        params=model.constants,
        y0=y0[0] if one else y0,
        t0=float(data.t[0, 0]) if one else data.t[:, 0],
        sum_of_squares=cost,
        standard_errors={
            k: v if v.ndim else float(v) for k, v in unknowns.by_name(model, plain_errors).items()
        },
        converged=bool(best.converged[0]),
        noise=noise.name,
        spread=spread,
        log_likelihood=likelihood,
        aic=2 * (int(moving.sum()) + (spread is not None)) - 2 * likelihood,
        estimates={
            unknowns.labels[i]: {k: float(v[i]) for k, v in columns.items()}
            for i in np.flatnonzero(moving)
        },
        unidentifiable=tuple(
            labels[
                moving & (reach > np.where(unknowns.is_log, _VAST, 1e3 * np.maximum(abs(theta), 1)))
            ].tolist()
        ),
        at_bounds=tuple(
            labels[moving & ((theta <= unknowns.low) | (theta >= unknowns.high))].tolist()
        ),
        starts=outcome.starts,
        starts_at_best=outcome.starts_at_best,
        t=data.t,
        observed=data.y,
        fitted=paths.mean[0],
        residuals=residuals,
        internals=dict(
            theta=theta,
            covariance=variance * unscaled,
            blind=blind,
            variance=variance,
            baseline=baseline,
            aliased=outcome.aliased,
            alias_cost=outcome.alias_cost,
            freedom=size - rank,
            settings=settings,
            guess=problem.model.constants,
            initial=problem.model.initial,
            absent=data.absent,
            rtol=problem.plan.rtol,
            max_steps=problem.plan.max_steps,
        ),
    )


def log_likelihood(
    model: Model,
    series: Any,
    observe: Mapping[str, Any] | None = None,
    noise: str = "lognormal",
    *,
    params: Params | None = None,
    zeros: Any = None,
    **options: Unpack[Options],
) -> Callable[..., Array]:
    """The log-likelihood as a pure function `(values, y0, spread)`, for NumPyro or BlackJAX.

    `values` is a dict of parameters, and `y0` the state at the first observation, of shape
    `(species,)` or `(series, species)`. `spread` is sigma or the negative binomial's k. The
    function works under jit, vmap and grad, and gives -inf where the solve fails.
    """
    kind, model = Noise.named(noise), quiet_model(model, "log_likelihood")
    data = line_up(checked_model(model), series, observe, kind, zeros)
    model, treatments = with_treatments(model, params, len(data.t))
    settings: Any = {"max_steps": 20_000 + 100 * data.t.shape[1], **options}

    def evaluate(values: Params, y0: Any, spread: Any = 1.0) -> Array:
        total, starts = jnp.zeros(()), jnp.broadcast_to(jnp.asarray(y0, float), data.absent.shape)
        for i, (t, y, seen) in enumerate(zip(data.t, data.y, data.seen)):
            own = {**values, **{name: each[i] for name, each in treatments.items()}}
            run = solve(model, jnp.where(data.absent[i], 0, starts[i]), t, own, t0=t[0], **settings)
            mean, log_mean = (jnp.where(run.ok, a[seen], 1) for a in (run.y, run.log_y))
            total += jnp.where(
                run.ok,
                kind.log_density(y[seen], mean, log_mean, spread, jnp, gammaln).sum(),
                -jnp.inf,
            )
        return total

    return evaluate
