"""A check of the Gaussian filter against a particle filter (Gordon, Salmond and Smith 1993).

The particles are an ensemble of the model's own noisy paths, so nothing is taken to be Gaussian.
Their likelihood is itself random, and of no use to an optimiser; but it shows the other's bias.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpp.errors import JaxppWarning
from jaxpp.fitting.process import kernel, states
from jaxpp.fitting.process.filtering import Filter
from jaxpp.fitting.process.moments import Belief
from jaxpp.modeling.dynamics import Role
from jaxpp.modeling.model import Model
from jaxpp.simulation.simulate import simulate

MOST_ROWS = 400  # of all series together; the check ends there
_FEWEST_USEFUL = 25  # particles; with fewer that fit a count, it is left out


class Check(NamedTuple):
    gap: float  # the particles' log-likelihood less the filter's
    error: float
    counts: int  # that were compared
    worst: float  # the time at which the two differ most


def paths(
    model: Model, y0: np.ndarray, t0: float, t: np.ndarray, values: Any, **options: Any
) -> Any:
    """The model's noisy paths from the middle of a series; NaN where one failed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxppWarning)  # an event at t0 has acted already
        dynamics = model.dynamics(values)
        relative = dynamics.mask(dynamics.diffusion.relative if dynamics.diffusion else ())
        drained = dynamics.having(Role.DRAINED) & relative & ~dynamics.is_non_negative
        lowest = np.finfo(float).tiny if drained.any() else None
        run = simulate(model, y0, t, values, t0=t0, threshold=lowest, **options)
    if run.first_below is None:
        return run.y
    # A stock that a quota has emptied is gone, though its equation runs on to minus infinity.
    emptied = np.where(drained, run.first_below, np.inf)
    return np.where(
        np.expand_dims(emptied, tuple(range(1, 1 + np.ndim(t)))) <= np.expand_dims(t, -1), 0, run.y
    )


def _log_weights(process: Filter, spreads: np.ndarray, row: tuple[int, int], x: np.ndarray) -> Any:
    from scipy.special import gammaln

    data, total = process.counting.data, np.zeros(len(x))
    for i in np.flatnonzero(process.begun.roles[row] == kernel.SCORED):
        kind, mean = process.counting.kinds[i], x[:, i]
        spread = spreads[i] * (1 if data.errors is None else data.errors[row][i])
        with np.errstate(all="ignore"):
            if data.limits is not None and data.censored[row][i]:
                total += kind.log_below(data.limits[i], mean, np.log(mean), spread)
            else:
                total += kind.log_density(data.y[row][i], mean, np.log(mean), spread, np, gammaln)
    return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)


def checked(
    process: Filter,
    theta: np.ndarray,
    models: Sequence[Model],
    count: int,
    rng: Any,
    **options: Any,
) -> Check:
    """`models` has each series' fitted one."""
    data, spreads = process.counting.data, process.counting.spreads(theta[process.width :])
    gaussian = np.zeros(data.y.shape)
    gaussian[data.seen] = process.log_densities(theta[None])[0]
    found, left = [(0.0, 0.0, 0, np.nan)], MOST_ROWS
    for series, model in enumerate(models):
        if not (rows := np.flatnonzero(data.seen[series].any(1))[:left]).size:
            continue
        after, t = process.beliefs(theta[None], series)[0].after, data.t[series]
        values = {name: np.asarray(value)[None] for name, value in model.constants.items()}
        x, last, left = None, 0, left - len(rows)
        for row in rows[rows > 0]:
            if x is None:
                belief = Belief(after.mean[0, last], after.covariance[0, last])
                normal = rng.normal(size=(count, len(model.species)))
                x = states.densities(process, series, states.scattered(belief, normal))
            if t[row] > t[last]:
                x = paths(model, x, t[last], t[row], None, seed=int(rng.integers(2**48)), **options)
            seen = states.with_expressions(process, series, t[row, None], x[:, None], values)[:, 0]
            logs = np.where(
                np.isnan(x).any(1), -np.inf, _log_weights(process, spreads, (series, row), seen)
            )
            weights = np.exp(logs - max(logs.max(), -1e300))
            useful, last = weights.sum() ** 2 / max(weights @ weights, 1e-300), row
            if useful < _FEWEST_USEFUL or (process.begun.roles[series, row] == kernel.ANCHOR).any():
                x = None  # they begin afresh, from the Gaussian belief
                continue
            gap = logs.max() + np.log(weights.mean()) - gaussian[series, row].sum()
            variance = 1 / useful - 1 / count
            found.append((gap + variance / 2, variance, int(data.seen[series, row].sum()), t[row]))
            places = (np.arange(count) + rng.random()) / count * weights.sum()
            x = x[np.searchsorted(np.cumsum(weights), places).clip(max=count - 1)]
    gaps, variances, counts, times = np.transpose(found)
    # Resampling passes each row's error on to the next, which about doubles the variance.
    error = float(np.sqrt(2 * variances.sum()))
    return Check(float(gaps.sum()), error, int(counts.sum()), float(times[abs(gaps).argmax()]))
