"""From a least-squares optimum to the noise's sizes, and the covariance of the unknowns."""

from typing import Any, NamedTuple

import numpy as np

from jaxpp.fitting.objective import Linear
from jaxpp.fitting.observation import sizes
from jaxpp.fitting.preparation import too_few
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.uncertainty import intervals


class Scatter(NamedTuple):
    """The noise as the residuals show it. A spread is one number, or one for each column."""

    spread: Any
    likeliest: Any  # by maximum likelihood, for each observation
    variance: float  # of a weighted residual
    residuals: np.ndarray
    curvature: intervals.Curvature  # its covariance has the noise's size
    freedom: np.ndarray  # of each unknown's error
    column_freedom: np.ndarray


def scatter_at(problem: Problem, theta: np.ndarray) -> Scatter:
    data, noise, unknowns = problem.data, problem.noise, problem.unknowns
    cost, residuals, jacobian = (part[0] for part in problem.linearize(theta[None]))
    size, width, column = len(residuals), data.y.shape[2], data.column
    counts, found = np.bincount(column, minlength=width), intervals.curvature(jacobian, unknowns)
    left = counts - sizes.by_column(
        ((jacobian @ found.covariance) * jacobian).sum(1), column, width
    )
    freedom = np.full(len(theta), size - found.rank if noise.has_sigma else np.inf)
    variance = cost / (size - found.rank) if noise.has_sigma else 1.0
    if noise.has_sigma and noise.sizes == "separate":
        return _by_column(problem, theta, Linear(cost, residuals, jacobian), left, float(variance))
    spread: Any
    spread, likeliest = float(np.sqrt(variance)), np.sqrt(max(cost, 1e-300) / size)
    if data.errors is not None:
        spread, likeliest = None, data.errors[data.seen]
    elif noise.spread_name is None:
        spread = likeliest = None
    elif noise.counts:
        spread = problem.dispersion
        likeliest = spread[column] if np.ndim(spread) else spread
        # The likeliest k takes the fitted means for true ones, and so sees too little scatter.
        freedom[:], variance = size - found.rank, size / (size - found.rank)
    found = found._replace(covariance=variance * found.covariance)
    return Scatter(spread, likeliest, float(variance), residuals, found, freedom, left)


def _by_column(
    problem: Problem, theta: np.ndarray, local: Linear, left: np.ndarray, variance: float
) -> Scatter:
    """With a sigma for each column, from the freedom that the fit has `left` it."""
    data, size, width = problem.data, len(local.residuals), len(left)
    column, counts = data.column, np.bincount(data.column, minlength=width)
    for i in np.flatnonzero((counts > 0) & (left < 1)):
        raise too_few(problem.columns[i])
    mean, log_mean = problem.means(theta[None])
    plain = problem.noise.linearized(data.values, mean[0], log_mean[0], 1)[1]
    squares = sizes.by_column(plain**2, column, width) + 1e-300
    spread = np.sqrt(squares / np.maximum(left, 1))
    likeliest = np.sqrt(squares[column] / counts[column])
    scale = np.sqrt(size / np.maximum(local.cost, 1e-300) * left / np.maximum(counts, 1))[column]
    jacobian, residuals = local.jacobian * scale[:, None], local.residuals * scale
    found = intervals.curvature(jacobian, problem.unknowns)
    # Satterthwaite's freedom: an error that rests on one column has only that column's.
    shares = sizes.by_column((found.covariance @ jacobian.T) ** 2, column, width)
    shares /= np.maximum(shares.sum(1, keepdims=True), 1e-300)
    freedom = 1 / np.maximum(shares**2 @ (1 / np.maximum(left, 1)), 1 / size)
    found = found._replace(covariance=_widened(found.covariance, jacobian, column, left))
    return Scatter(spread, likeliest, variance, residuals, found, freedom, left)


def _widened(
    covariance: np.ndarray, jacobian: np.ndarray, column: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """For weights that are themselves estimated (Kenward and Roger 1997)."""
    total = covariance.copy()
    for i in np.unique(column):
        own = jacobian[column == i]
        pull = own @ covariance
        both = own.T @ pull
        total += 4 / left[i] * (pull.T @ pull - both.T @ covariance @ both)
    return total
