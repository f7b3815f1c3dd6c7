"""From given starts down to the nearest optimum of a problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.fitting.problem import Problem
from jaxpp.fitting.search.marquardt import Optima, minimize

_FINAL = 1e-12  # of the cost: the gain below which a descent has arrived
_IDLE = 1e-3  # of the residuals' size: the effect below which a parameter has dropped out


def descend(
    problem: Problem,
    theta: np.ndarray,
    iterations: int,
    tolerance: float,
    share: float = 1.0,
    rivals: float | None = None,
) -> Optima:
    unknowns = problem.unknowns
    return minimize(
        lambda theta, _: problem.linearize(theta, share=share),
        theta,
        unknowns.low,
        unknowns.high,
        iterations,
        tolerance,
        rivals,
    )


def polished(problem: Problem, leaders: Optima) -> tuple[Problem, Optima]:
    """The best of the leaders to full accuracy, and the problem with its final dispersion."""
    near = leaders.theta[leaders.cost <= 1.1 * leaders.cost[0]]
    best = descend(problem, near, 400, _FINAL).best(1)
    if np.isinf(best.cost[0]):
        return problem, best
    for _ in range(problem.unknowns.count):
        starts = _recalled(problem, best.theta)
        if not len(starts):
            break
        trial = descend(problem, starts, 30, 1e-8).best(1)
        if not trial.cost[0] < best.cost[0] * (1 - 1e-7):
            break
        best = descend(problem, trial.theta, 400, _FINAL)
    for _ in range(12 if problem.noise.has_dispersion else 0):
        dispersion = _likeliest_dispersion(problem, best.theta)
        settled = abs(np.log(dispersion / problem.dispersion)).max() < 1e-4
        problem = replace(problem, dispersion=dispersion)
        best = descend(problem, best.theta, 200, _FINAL)
        if settled:
            break
    return problem, best


def _likeliest_dispersion(problem: Problem, theta: np.ndarray) -> Any:
    data, (mean, log_mean) = problem.data, problem.means(theta)

    def of(chosen: Any) -> float:
        parts = data.values[chosen], mean[:, chosen], log_mean[:, chosen]
        return float(problem.noise.best_dispersion(*parts)[0])

    if problem.noise.sizes == "shared":
        return of(slice(None))
    return np.array([of(data.column == i) for i in range(data.y.shape[2])])


def _recalled(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Starts that each bring back one parameter from near 0 or infinity.

    There its effect shrinks with its value or the reciprocal, so the slope in its logarithm is too
    faint to follow. The slope's sign still says which way is down, and its size how far to go.
    """
    local = problem.linearize(theta)
    jacobian, residuals = local.jacobian[0], local.residuals[0]
    effect, size = np.linalg.norm(jacobian, axis=0), np.linalg.norm(residuals)
    idle = np.flatnonzero(problem.unknowns.is_log & (effect > 0) & (effect < _IDLE * size))
    shift = np.sign(residuals @ jacobian[:, idle]) * np.log(0.03 * size / effect[idle])
    return theta + shift[:, None] * np.eye(theta.shape[1])[idle]
