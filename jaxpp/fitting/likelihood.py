"""The log-likelihood as a pure function."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxpp.engine.ensemble import start_of
from jaxpp.engine.options import Options
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError, unknown
from jaxpp.fitting import preparation
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.simulation.solve import solve


@unchecked
def log_likelihood(
    model: Model,
    series: Any,
    observe: Mapping[str, Any] | None = None,
    noise: str | Mapping[str, str] = "lognormal",
    *,
    t0: Any = None,
    params: Params | None = None,
    known: Mapping[str, Any] | None = None,
    events: Any = None,
    errors: Any = None,
    zeros: Any = None,
    before_events: Any = False,
    **options: Unpack[Options],
) -> Callable[..., Array]:
    """The log-likelihood as a pure JAX function, for a model of your own in NumPyro or BlackJAX.

    Args:
        model, series, observe, noise, t0, params, known, events, errors, zeros, before_events: as
            for `fit`.
        **options: those of the solver, such as `rtol`; see `Options`.

    Returns:
        A function `(values, y0, spread)` that works under `jit`, `vmap` and `grad`, and gives -inf
        where the solve fails. `values` is a dict of parameters, each of which may have a first axis
        for the series. `y0` is the state at `t0`, of shape `(species,)` or `(series, species)`, or
        None for the model's own start. `spread` is sigma or the negative binomial's k, or a dict of
        them by observed quantity; it multiplies any `errors`.

    Method:
        The log densities of the observations are summed along the trajectory of `solve`.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": 0.1})
        >>> likelihood = pp.log_likelihood(model, ([0, 1, 2], [10, 20, 40]))
        >>> bool(likelihood({"r": 0.7}, [10.0], 0.1) > likelihood({"r": 0.5}, [10.0], 0.1))
        True
    """
    given = dict(
        observe=observe, y0=None, t0=t0, params=params, known=known, events=events, errors=errors,
        zeros=zeros, noise=noise, before_events=before_events,
    )  # fmt: skip
    model = admitted("log_likelihood", model)
    (models, treatments, _), _, data, _, noises, _ = preparation.experiment_of(model, series, given)
    settings: Any = {"max_steps": 20_000 + 100 * data.t.shape[1], **options}
    names, shapes = (*model.species, *data.expressions), models[0].equations.shapes

    def of_series(i: int, values: Params, y0: Array | None, sizes: Array) -> Array:
        model, t, seen = models[i], data.t[i], data.seen[i]
        own = {k: v[i] if jnp.ndim(v) > len(shapes.get(k, ())) else v for k, v in values.items()}
        y0 = jnp.asarray(start_of(model.with_params(own), None, t[0])) if y0 is None else y0
        run = solve(model, jnp.where(data.absent[i], 0, y0), t, own, t0=t[0], **settings)
        mean, log_mean = (jnp.where(run.ok, a, 1) for a in (run.y, run.log_y))
        if data.expressions:
            program = model.program_of(data.expressions, "observe")
            extra = jax.vmap(program, (0, 0, None))(t, mean, model.constants | own)
            logs = jnp.log(jnp.where(extra > 0, extra, 1e-300))
            mean, log_mean = jnp.hstack([mean, extra]), jnp.hstack([log_mean, logs])
        total = jnp.zeros(())
        for name, kind in noises.items():
            rows = seen[:, column := names.index(name)]
            spread = sizes[column] * (1 if data.errors is None else data.errors[i, rows, column])
            given = (data.y[i, rows, column], mean[rows, column], log_mean[rows, column], spread)
            total += kind.log_density(*given, jnp, gammaln).sum()
        return jnp.where(run.ok, total, -jnp.inf)

    @unchecked
    def evaluate(values: Params, y0: Any, spread: Any = 1.0) -> Array:
        if isinstance(spread, Mapping):
            for name in spread.keys() - set(names):
                raise unknown("observed quantity", name, names)
            for name in {
                names[i] for i in data.column if noises[names[i]].spread_name
            } - spread.keys():
                raise InputError(f"spread has no value for {name}; add one.")
            spread = [spread.get(name, 1.0) for name in names]
        sizes = jnp.broadcast_to(jnp.asarray(1.0 if spread is None else spread, float), len(names))
        starts: Any = [None] * len(models)
        if y0 is not None:
            starts = jnp.broadcast_to(jnp.asarray(y0, float), data.absent.shape)
        parts = (of_series(i, {**values, **treatments}, y, sizes) for i, y in enumerate(starts))
        return sum(parts, jnp.zeros(()))

    return evaluate
