"""`posterior`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.engine.options import whole
from jaxpp.engine.streams import drawn_seed
from jaxpp.errors import InputError, NotFoundError, TooLargeError
from jaxpp.fitting.data.series import warn
from jaxpp.fitting.posterior.density import Density
from jaxpp.fitting.posterior.priors import Prior, priors_of
from jaxpp.fitting.posterior.result import Posterior
from jaxpp.fitting.result import Fit
from jaxpp.fitting.sized.interface import Sized
from jaxpp.fitting.uncertainty import intervals
from jaxpp.fitting.uncertainty.profiles import profiles
from jaxpp.results.provenance import recorded

MOST_DRAWS = 1_000_000
_SHORTEST_CHAIN, _USUAL_CHAIN, _FEWEST_CHAINS, _MOST_CHAINS = 10, 250, 8, 32
_ENOUGH, _DISAGREE, _DIVERGENT, _CUT_SHORT = 200, 1.03, 0.005, 0.1
_PRIOR_RULES = 0.4  # of a default prior's width: a wider posterior owes much to it
_LESS_PATIENT = 25  # than the fit's last descent, with a point that needs many steps
_GRID = 200
_DRIFTED = np.log(100)
_NEARLY_ALL = 1 - 1e-5  # of a date's likelihood
_PRIOR_AGREES = 3.0  # if its logarithm is nowhere higher than at the estimate by more
_LEAST_STEP, _LEAST_ROUGH_STEP = 0.01, 0.12  # in posterior deviations; no step cures a jump


def _likelihood(fit: Fit) -> tuple[Sized, np.ndarray]:
    """With the estimates of all its unknowns, the noise's sizes too."""
    inference, theta = fit.inference, fit.internals.theta
    if isinstance(likelihood := inference.objective, Sized):
        return likelihood.loosened(), theta
    likelihood, counting = fit.setup.sized(inference.problem), inference.counting
    sizes = [inference.spreads[owned.argmax()] for owned in counting.owners.T]
    return likelihood.loosened(), np.append(theta, np.log(np.maximum(sizes, 1e-100)))


def _back_along_ridges(fit: Fit, centre: np.ndarray) -> np.ndarray:
    """Where estimates have drifted off together, to the one end that their intervals have."""
    unknowns, points = fit.inference.objective.unknowns, fit.internals.points
    for i, label in enumerate(unknowns.labels):
        if points is None or label not in fit.unidentifiable or not unknowns.is_log[i]:
            continue
        own = fit.estimates[label]
        if (own["low"] > 0) != (own["high"] < np.inf):
            end = points[points[:, i].argmin() if own["low"] > 0 else points[:, i].argmax()]
            if abs(end[i] - centre[i]) > _DRIFTED:
                centre = np.append(end, centre[len(end) :])
    return centre


def _between_cliffs(fit: Fit, priors: dict[int, Prior]) -> dict[int, Prior]:
    """The likelihood jumps where an event passes a count, and no leapfrog step can feel a jump
    coming. So the prior of its date is cut to where the posterior is not negligible.
    """
    objective, kept = fit.inference.objective, fit.internals
    unknowns, dates = objective.unknowns, kept.settings.get("dates", ())
    entries = np.array(
        [i for i in priors if i < unknowns.count and unknowns.labels[i] in dates], int
    )
    if not (objective.is_rough and entries.size):
        return priors
    far = intervals.critical_value(kept.freedom, _NEARLY_ALL)
    rise, known = float(objective.rise(far, kept.variance)), kept.theta[None]
    found = profiles(objective.loosened(), kept.theta, kept.covariance, entries, rise, known)
    cut = dict(priors)
    for i, ends in zip(entries.tolist(), found.ends):
        low, high = (
            unknowns.origin[i]
            + np.where(np.isnan(ends), [-np.inf, np.inf], ends) * unknowns.unit[i]
        )
        times = np.linspace(fit.t.min(), fit.t.max(), 1000)
        own, estimate = priors[i], np.array([fit.estimates[unknowns.labels[i]]["value"]])
        if own.log_density(times).max() < own.log_density(estimate)[0] + _PRIOR_AGREES:
            support = max(own.support[0], low), min(own.support[1], high)
            cut[i] = own._replace(support=support)
    return cut


def _starts(
    density: Density, mode: np.ndarray, root: np.ndarray, rivals: np.ndarray, count: int, rng: Any
) -> np.ndarray:
    """Round the mode; but some at the far ends of what the data allow, so that R-hat can object."""
    scatter = rng.normal(size=(count, len(mode))) @ root.T
    far = rivals[np.argsort(-np.linalg.norm(np.linalg.solve(root, (rivals - mode).T), axis=0))]
    height = density(mode[None])[0][0] - 3 * len(mode) - 10
    far = far[density(far)[0] > height][: count // 4]
    for _ in range(20):
        scatter[density(mode + scatter)[0] < height] /= 2
        if (density(mode + scatter)[0] >= height).all():
            break
    return np.vstack([far, (mode + scatter)[len(far) :]])


def _curves(density: Density, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each prior over twice the posterior's range, per unit of the unknown's own scale."""
    unknowns, own = density.likelihood.unknowns, density.entries
    low, high = np.quantile(density.theta(points), [0.002, 0.998], axis=0)
    near = np.linspace(low - (high - low) / 2, high + (high - low) / 2, _GRID)
    near[:, own] = near[:, own].clip(density.low, density.high)
    # The whole of a prior, to scale it by: densely near the draws, and ever more thinly beyond.
    wide = (low + high) / 2 + (high - low) * np.sinh(np.linspace(-16, 16, 8001))[:, None] / 10
    wide[:, own] = wide[:, own].clip(density.low, density.high)

    def heights(theta: np.ndarray) -> np.ndarray:
        x = unknowns.values(theta.clip(unknowns.low, unknowns.high))[:, own]
        logs = np.transpose([p.log_density(a) for p, a in zip(density.priors.values(), x.T)])
        is_within = ((theta >= unknowns.low) & (theta <= unknowns.high))[:, own]
        return np.nan_to_num(np.exp(logs) * np.where(is_log, x, 1), posinf=0) * is_within

    is_log = unknowns.is_log[own]
    with np.errstate(all="ignore"):
        area = np.trapezoid(heights(wide), wide[:, own], axis=0)
        curves = heights(near) / area / np.where(is_log, 1, unknowns.unit[own])
    return unknowns.values(near)[:, own], curves


def _doubts(density: Density, theta: np.ndarray, chains: Any, ess: Any, rhat: Any) -> list[str]:
    from jaxpp.fitting.posterior.sampler import MOST_DOUBLINGS

    labels = np.array(density.likelihood.unknowns.labels)[density.entries]
    widths = np.array([prior.width or np.inf for prior in density.priors.values()])
    ruled = labels[theta[:, density.entries].std(0) > _PRIOR_RULES * widths]
    apart, few = labels[~(rhat < _DISAGREE)], labels[~(ess > _ENOUGH)]
    diverged, cut = chains.diverged.mean(), (chains.doublings >= MOST_DOUBLINGS).mean()
    texts = {
        f"The chains disagree on {', '.join(apart)} (R-hat up to {np.fmax.reduce(rhat):.2f}), so "
        "these draws are not the posterior. Ask for more draws, or give priors that rule out the "
        "other values.": len(apart),
        f"The effective number of draws (ESS) is as low as {np.fmin.reduce(ess):.0f}, for "
        f"{', '.join(few)}. Ask for more draws.": len(few),
        f"{diverged:.1%} of the transitions diverged, so a narrow part of the posterior may be "
        "missing. Tighter priors usually help.": diverged > _DIVERGENT,
        f"{cut:.0%} of the transitions were cut short, as on a long, curved ridge. Fix a "
        "parameter, or give tighter priors.": cut > _CUT_SHORT,
        f"The data say little of {', '.join(ruled)}, whose posterior rests on the default prior. "
        "Give a prior of your own.": len(ruled),
    }
    return [text for text, applies in texts.items() if applies]


@recorded
def posterior(
    fit: Fit, priors: Mapping[str, Any] | None = None, draws: int = 2000, seed: int | None = None
) -> Posterior:
    """Draws from the posterior of a fit's unknowns.

    Args:
        fit: a result of `fit`, with or without process noise. Its likelihood and bounds are used.
        priors: distributions of `scipy.stats`, by the names in `fit.estimates`, and "sigma" or
            "sigma(prey)" for the errors' sizes. Each is cut to its unknown's bounds. By default a
            positive unknown is lognormal round its estimate, with a factor of 10 as one deviation.
        draws: how many, of all chains together.
        seed: without one, one is drawn, and the result has it.

    Returns:
        A `Posterior`, with `draws`, `ess` and `rhat` by name. The call warns if those are bad.

    Method:
        BlackJAX's No-U-Turn sampler (Hoffman and Gelman 2014), with 8 to 32 chains that move
        together. The diagnostics are those of Vehtari et al. (2021).

    Example:
        >>> import jaxpp as pp
        >>> from scipy import stats
        >>> model = pp.Model(lambda t, x, p: p["r"] * (1 - x / 100), species=["N"], params={"r": 1})
        >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
        >>> found = pp.posterior(fit, priors={"r": stats.uniform(0, 2)}, seed=1)
        >>> round(float(found.draws["r"].mean()), 1)
        0.5
    """
    if not isinstance(fit, Fit):
        raise InputError(f"posterior takes a result of pp.fit, not a {type(fit).__name__}.")
    if (count := whole(draws, "draws", _SHORTEST_CHAIN * _FEWEST_CHAINS)) > MOST_DRAWS:
        raise TooLargeError(f"{count:,} draws are too many; the limit is {MOST_DRAWS:,}.")
    rng = np.random.default_rng(seed := drawn_seed(seed))
    likelihood, theta = _likelihood(fit)
    steps = fit.internals.max_steps // _LESS_PATIENT
    likelihood = likelihood.at(likelihood.problem.plan.rtol, steps)
    unknowns, jacobian = likelihood.unknowns, likelihood.linearize(theta[None]).jacobian[0]
    centre = _back_along_ridges(fit, theta + intervals.waking(likelihood, theta, jacobian, 4.0))
    chosen = _between_cliffs(fit, priors_of(fit, unknowns, centre, priors))
    jacobian = likelihood.linearize(centre[None]).jacobian[0][:, list(chosen)]
    covariance = np.linalg.inv(np.nan_to_num(jacobian.T @ jacobian) + np.eye(len(chosen)))
    density = Density(likelihood, chosen, np.sqrt(np.diag(covariance)))
    mode = density.climbed(density.point(centre))
    if np.isinf(density(mode[None])[0][0]):
        raise NotFoundError(
            "The model cannot be solved where the priors allow, or they are 0 at the fit. Widen "
            "them, or fit again with bounds= like theirs."
        )
    root = np.linalg.cholesky(np.linalg.inv(density.information(mode)))
    known = theta[None] if fit.internals.points is None else fit.internals.points
    known = np.hstack([known, np.tile(centre[known.shape[1] :], (len(known), 1))])
    number = int(np.clip(count // _USUAL_CHAIN, _FEWEST_CHAINS, _MOST_CHAINS))
    starts = _starts(density, mode, root, density.point(known), number, rng)

    from jaxpp.fitting.posterior import sampler  # BlackJAX is slow to import

    least = _LEAST_ROUGH_STEP if likelihood.is_rough else _LEAST_STEP
    chains = sampler.sampled(density, starts, root, -(-count // number), least, rng)
    ess, rhat = map(np.asarray, sampler.diagnostics(chains.points))
    # The chains differ in length by one at most.
    is_kept = count > np.arange(chains.diverged.size).reshape(-1, number).T
    theta, names = density.theta(chains.points[is_kept]), [unknowns.labels[i] for i in chosen]
    grid, curves = _curves(density, chains.points[is_kept])
    result = Posterior(
        fit=fit,
        names=tuple(names),
        values=unknowns.values(theta)[:, density.entries],
        chain=np.nonzero(is_kept)[0],
        log_density=chains.log_density[is_kept],
        diverged=chains.diverged[is_kept],
        ess=dict(zip(names, ess.tolist())),
        rhat=dict(zip(names, rhat.tolist())),
        priors={name: prior.text for name, prior in zip(names, chosen.values())},
        grid=grid,
        prior_density=curves,
        in_logs=unknowns.is_log[density.entries],
        doubts=tuple(_doubts(density, theta, chains, ess, rhat)),
        seed=seed,
    )
    for doubt in result.doubts:
        warn(doubt)
    return result
