"""What a fit warns of, beside the size of its residuals. Each function gives whole sentences."""

from collections.abc import Collection

import numpy as np

from jaxpp.fitting.estimation import Optimum
from jaxpp.fitting.observation.correlation import lag_one
from jaxpp.fitting.preparation import only_in_the_noise
from jaxpp.fitting.process.particles import Check
from jaxpp.fitting.uncertainty import intervals
from jaxpp.fitting.uncertainty.ends import Ends

_ROUNDING = 1e-5  # of the data: smaller residuals are those of the solver, or of printed digits
_AS_GOOD_AS_NONE = np.log(30)  # a size whose interval spans this factor may be 0
_GAP, _GAP_FOR_EACH = 2.0, 0.02  # in log-likelihood, beyond the particles' own error


def held_at_zero(optimum: Optimum, ends: Ends) -> tuple[np.ndarray, list[str]]:
    """The positive unknowns that have run to 0, and a doubt if the data would take one below."""
    objective, theta = optimum.objective, optimum.outcome.best.theta
    if not (is_zero := ends.waking > 0).any():
        return is_zero, []
    unknowns, (_, residuals, jacobian) = objective.unknowns, objective.linearize(theta)
    pull = residuals[0] @ jacobian[0]
    is_zero &= pull < 0
    gain = pull**2 * np.diag(intervals.curvature(jacobian[0], unknowns).covariance)
    rise = objective.rise(
        intervals.critical_value(optimum.scatter.freedom, 0.95), optimum.scatter.variance
    )
    exempt = {
        *(optimum.setup.settings["bounds"] or ()),
        *only_in_the_noise(optimum.setup.models[0]),
    }
    pressed = np.flatnonzero((is_zero & (gain > rise))[: unknowns.count])
    names = dict.fromkeys(unknowns.labels[i].partition("[")[0] for i in pressed)
    return is_zero, [
        f"{name} is held at its bound of 0, and the data would take it lower. A parameter "
        "whose guess is positive stays positive: if it may be negative, pass "
        f"bounds={{{name!r}: (None, None)}} (--bounds {name}=:). If not, the model does not suit "
        "these data."
        for name in names
        if name not in exempt
    ]


def of_correlation(optimum: Optimum, residuals: np.ndarray, fitted: np.ndarray) -> list[str]:
    setup = optimum.setup
    misses = np.nan_to_num(abs(setup.data.y - fitted)).max((0, 1))
    is_exact = misses <= _ROUNDING * np.nan_to_num(abs(setup.data.y)).max((0, 1))
    if (correlation := lag_one(np.where(is_exact, np.nan, residuals))) is None:
        return []
    said = f"Neighbouring residuals are correlated ({correlation:.2f}),"
    said += " so the intervals are too narrow."
    if setup.process_noise:
        return [f"{said} Even with its noise, the model misses something that lasts."]
    return [
        f"{said} Either the model misses something, or the population is noisy in itself: give the "
        "model [noise], and fit it with process_noise=True (--process-noise)."
    ]


def of_two_noises(optimum: Optimum, ends: Ends, of_noise: Collection[str]) -> list[str]:
    """The sizes of a fit with process noise whose intervals reach 0."""
    unknowns, counting = optimum.objective.unknowns, optimum.setup.counting
    labels, is_wide = np.array(unknowns.labels), ends.high - ends.low > _AS_GOOD_AS_NONE
    is_process = np.isin([label.partition("[")[0] for label in labels], list(of_noise))
    is_process &= unknowns.is_log & (unknowns.high > 1)
    errors = labels[is_wide & np.isin(labels, [k for k in counting.labels if k[0] != "k"])]
    processes = labels[is_wide & is_process & ~unknowns.fixed]
    if counting.labels and is_process.any() and (len(errors) or len(processes)):
        return [
            "The process noise and the errors of counting cannot be told apart: the data allow "
            f"{' or '.join([*processes, *errors])} to be 0. Forecasts and risks depend on that "
            "split. Known errors=, repeated counts, or a prior in pp.posterior would settle it."
        ]
    return []


def of_particles(check: Check) -> list[str]:
    if abs(check.gap) <= 3 * check.error + max(_GAP, _GAP_FOR_EACH * check.counts):
        return []
    return [
        f"A particle filter's log-likelihood differs from this one by {check.gap:+.1f} (error "
        f"{check.error:.1f}), and most at t = {check.worst:g}. So the state is far from Gaussian, "
        "as with strong noise, long gaps or very few individuals, and the estimates may be biased."
    ]
