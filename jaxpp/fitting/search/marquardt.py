"""Levenberg-Marquardt within bounds, for many starts in step.

Each iteration is one batch on the engine, and holds only the starts that are still moving. A
solver under `vmap` would instead carry every start along until the slowest had finished.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpp.fitting.objective import Linear, Objective

_LONGEST_STEP = 2.0


class Optima(NamedTuple):
    theta: np.ndarray
    cost: np.ndarray
    converged: np.ndarray

    def best(self, count: int) -> "Optima":
        order = np.argsort(self.cost, kind="stable")[:count]
        return Optima(*(a[order] for a in self))


def _normal_equations(local: Linear, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    jacobian = local.jacobian[rows]
    transposed = jacobian.transpose(0, 2, 1)
    return transposed @ jacobian, (transposed @ local.residuals[rows, :, None])[..., 0]


def _step(matrix: np.ndarray, pull: np.ndarray, damping: Any) -> np.ndarray:
    # The unknowns are logarithms, so they share one damping; scaling it by each column would
    # send a parameter that hardly matters off to where it never comes back.
    damped = np.array(matrix, order="C")
    damped.reshape(len(pull), pull.shape[1] ** 2)[:, :: pull.shape[1] + 1] += damping
    return np.linalg.solve(damped, pull[..., None])[..., 0]


def minimize(
    linearize: Callable[[np.ndarray, np.ndarray], Linear],
    theta: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    iterations: int,
    tolerance: float,
    rivals: float | None = None,
    yardstick: float | None = None,
) -> Optima:
    """`linearize(theta, rows)` gets candidates with their row numbers.

    It ends at gains below `tolerance` times the cost, or times the `yardstick` if there is one.
    An entry whose two bounds are equal is held. With `rivals` only the best matters: once half
    have settled there, a start is given up, at an infinite cost, if even that multiple of the gain
    that it foresees would leave it behind.
    """
    low, high = (bound + np.zeros(theta.shape) for bound in (low, high))
    theta = theta.clip(low, high)
    local = linearize(theta, np.arange(len(theta)))
    cost, converged = local.cost.copy(), np.zeros(len(theta), bool)
    rows = np.flatnonzero(np.isfinite(cost))
    # From here on, the other arrays hold only the rows that still move.
    (curvature, descent), here, low, high = (
        _normal_equations(local, rows),
        theta[rows],
        low[rows],
        high[rows],
    )
    damping, quiet = np.full(len(rows), 1e-3), np.zeros(len(rows), int)
    for _ in range(iterations):
        matrix, pull, own = curvature, descent, cost[rows]
        if (held := ((here <= low) & (pull <= 0)) | ((here >= high) & (pull >= 0))).any():
            matrix, pull = matrix * ~(held[:, None] | held[..., None]), pull * ~held
        size = matrix.trace(0, 1, 2) / theta.shape[1] + 1e-300
        matrix, pull = matrix / size[:, None, None], pull / size[:, None]
        # Where even an undamped step promises nothing, there is no need to try one.
        foreseen = size * (pull * _step(matrix, pull, 1e-12)).sum(1)
        going = (foreseen > tolerance * (yardstick or own)) & (quiet < 2)
        converged[rows] = ~going
        lowest = cost.min() * (1 + 10 * tolerance)
        if rivals is not None and 2 * np.count_nonzero(converged & (cost <= lowest)) >= len(cost):
            beaten = going & (own - rivals * foreseen > lowest)
            cost[rows[beaten]], going = np.inf, going & ~beaten
        if not going.any():
            break
        if not going.all():
            kept = going.nonzero()[0]
            rows, here, low, high, own = (a.take(kept, 0) for a in (rows, here, low, high, own))
            damping, quiet, size, pull = (a.take(kept, 0) for a in (damping, quiet, size, pull))
            curvature, descent, matrix = (a.take(kept, 0) for a in (curvature, descent, matrix))
        step = _step(matrix, pull, damping[:, None])
        longest = np.maximum(_LONGEST_STEP, 0.2 * abs(here))
        step /= np.maximum((abs(step) / longest).max(1, keepdims=True), 1)
        there = np.minimum(np.maximum(here + step, low), high)
        step, trial = there - here, linearize(there, rows)
        promised = size * (step * (2 * pull - (matrix @ step[..., None])[..., 0])).sum(1)
        gained = own - trial.cost
        better = gained > 0
        ratio = np.maximum(gained, 0) / np.maximum(np.maximum(promised, gained), 1e-300)
        small = np.maximum(abs(promised), gained) <= tolerance * (yardstick or own) + 1e-24 * size
        # Heavy damping makes any step small, so only light damping, or a step that fails, counts.
        quiet = (quiet + 1) * (small & (~better | (damping < 1e-7)))
        relief = np.where(small, 0.01, np.maximum(0.15, 1 - (2 * ratio - 1) ** 3))
        damping = np.minimum(np.maximum(damping * np.where(better, relief, 8), 1e-14), 1e12)
        taken = better.nonzero()[0]
        here[taken], cost[rows[taken]] = there[taken], trial.cost[taken]
        curvature[taken], descent[taken] = _normal_equations(trial, taken)
        theta[rows], converged[rows] = here, quiet >= 2
    return Optima(theta, cost, converged)


def descended(
    objective: Objective,
    theta: np.ndarray,
    iterations: int,
    tolerance: float,
    held: np.ndarray | bool = False,
) -> Optima:
    """`minimize` within the unknowns' bounds, with the entries in `held` kept as they start."""
    unknowns = objective.unknowns
    low, high = (np.where(held, theta, bound) for bound in (unknowns.low, unknowns.high))
    return minimize(
        lambda trial, _: objective.linearize(trial),
        theta,
        low,
        high,
        iterations,
        tolerance,
        yardstick=objective.yardstick,
    )
