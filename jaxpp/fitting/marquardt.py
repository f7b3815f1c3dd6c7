"""Levenberg-Marquardt within bounds, for many starts in step.

Each iteration is one batch on the engine, and holds only the starts that are still moving. A
solver under `vmap` would instead carry every start along until the slowest had finished.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpp.fitting.problem import Linear

_LONGEST_STEP = 2.0


class Optima(NamedTuple):
    theta: np.ndarray
    cost: np.ndarray
    converged: np.ndarray

    def best(self, count: int) -> "Optima":
        order = np.argsort(self.cost, kind="stable")[:count]
        return Optima(*(a[order] for a in self))


def _normal_equations(local: Linear) -> tuple[np.ndarray, np.ndarray]:
    fine = np.isfinite(local.cost)
    jacobian, residuals = (
        np.where(fine[:, None, None], local.jacobian, 0),
        np.where(fine[:, None], local.residuals, 0),
    )
    transposed = jacobian.transpose(0, 2, 1)
    return transposed @ jacobian, (transposed @ residuals[..., None])[..., 0]


def _step(matrix: np.ndarray, pull: np.ndarray, damping: Any) -> np.ndarray:
    # The unknowns are logarithms, so they share one damping; scaling it by each column would
    # send a parameter that hardly matters off to where it never comes back.
    damped = matrix + np.multiply.outer(damping, np.eye(pull.shape[1]))
    return np.linalg.solve(damped, pull[..., None])[..., 0]


def minimize(
    linearize: Callable[[np.ndarray, np.ndarray], Linear],
    theta: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    iterations: int,
    tolerance: float,
    rivals: bool = False,
) -> Optima:
    """`linearize(theta, rows)` gets candidates with their row numbers.

    An entry whose two bounds are equal is held. Among `rivals` only the best matters: once half
    have settled there, a start is given up, at an infinite cost, if even thrice the gain that it
    foresees would leave it behind.
    """
    low, high = (np.broadcast_to(bound, theta.shape) for bound in (low, high))
    theta = theta.clip(low, high)
    local = linearize(theta, np.arange(len(theta)))
    cost, (curvature, descent) = local.cost.copy(), _normal_equations(local)
    damping, quiet = np.full(len(theta), 1e-3), np.zeros(len(theta), int)
    for _ in range(iterations):
        rows = np.flatnonzero(np.isfinite(cost) & (quiet < 2))
        here, pull = theta[rows], descent[rows]
        moving = ~(((here <= low[rows]) & (pull <= 0)) | ((here >= high[rows]) & (pull >= 0)))
        matrix = curvature[rows] * moving[:, None] * moving[..., None]
        size = np.einsum("ijj->i", matrix) / theta.shape[1] + 1e-300
        matrix, pull = matrix / size[:, None, None], pull * moving / size[:, None]
        # Where even an undamped step promises nothing, there is no need to try one.
        foreseen = size * (pull * _step(matrix, pull, 1e-12)).sum(1)
        going = foreseen > tolerance * cost[rows]
        quiet[rows[~going]] = 2
        lowest = cost.min() * (1 + 10 * tolerance)
        if rivals and 2 * np.count_nonzero((quiet >= 2) & (cost <= lowest)) >= len(cost):
            beaten = going & (cost[rows] - 3 * foreseen > lowest)
            cost[rows[beaten]], going = np.inf, going & ~beaten
        rows, here, matrix, pull, size = (a[going] for a in (rows, here, matrix, pull, size))
        if not rows.size:
            break
        step = _step(matrix, pull, damping[rows])
        longest = np.maximum(_LONGEST_STEP, 0.2 * abs(here))
        step /= np.maximum((abs(step) / longest).max(1, keepdims=True), 1)
        step = (here + step).clip(low[rows], high[rows]) - here
        trial = linearize(here + step, rows)
        promised = size * (step * (2 * pull - (matrix @ step[..., None])[..., 0])).sum(1)
        gained = cost[rows] - trial.cost
        better = gained > 0
        with np.errstate(all="ignore"):
            ratio = np.fmin(np.fmax(gained / promised, 0), 1)
        small = np.maximum(abs(promised), gained) <= tolerance * cost[rows] + 1e-24 * size
        # Heavy damping makes any step small, so only light damping, or a step that fails, counts.
        quiet[rows] = np.where(small & (~better | (damping[rows] < 1e-7)), quiet[rows] + 1, 0)
        relief = np.where(small, 0.01, np.maximum(0.15, 1 - (2 * ratio - 1) ** 3))
        damping[rows] = (damping[rows] * np.where(better, relief, 8)).clip(1e-14, 1e12)
        taken = rows[better]
        theta[taken], cost[taken] = (here + step)[better], trial.cost[better]
        curvature[taken], descent[taken] = _normal_equations(Linear(*(a[better] for a in trial)))
    return Optima(theta, cost, (quiet >= 2) & np.isfinite(cost))
