"""One more equation on a surface F(z) = 0, where only its values can be had and not its slopes.

The surface has as many dimensions as there are parameters. A Newton step goes first to the surface,
by d with J d = -F, and then along it, in the null space N of J. So the condition g is needed only
at z + d and at a small step from there along each column of N, however long z is. Those differences
set the speed of convergence; the solution is as exact as g itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxpp.analysis.continuation.arclength import solve_bordered

_STEP = 2e-6  # in the curve's norm
_FARTHEST = 0.5  # a guess that is further from the surface is hopeless


class Conditioned(NamedTuple):
    residual: np.ndarray
    jacobian: Any
    borders: np.ndarray  # rows along the surface, to give to the next call nearby


def with_condition(
    z: np.ndarray,
    surface: tuple[np.ndarray, Any],
    weights: np.ndarray,
    borders: np.ndarray | None,
    condition: Callable[[np.ndarray], np.ndarray | None],
) -> Conditioned | None:
    """`surface` is F and J at z, and `condition` gives g for each row of its argument."""
    residual, jacobian = surface
    count = len(z) - len(residual)
    targets = np.zeros((len(z), 1 + count))
    targets[:-count, 0], targets[-count:, 1:] = -residual, np.eye(count)

    def solved(borders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = solve_bordered(jacobian, borders, targets).T
        return steps, np.linalg.qr((weights * steps[1:]).T)[0].T * weights

    try:
        if borders is None or borders.shape[1] != len(z):
            borders = solved(np.random.default_rng(0).normal(size=(count, len(z))) * weights)[1]
        steps, next_borders = solved(borders)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    if not np.linalg.norm(weights * steps[0]) < _FARTHEST:
        return None
    for length in (_STEP, -_STEP):  # the condition may have no value on one side
        values = condition(z + steps[0] + np.vstack([0 * z, length * steps[1:]]))
        if values is not None and np.isfinite(values).all():
            break
    else:
        return None
    row = (values[1:] - values[0]) / length @ borders
    if isinstance(jacobian, np.ndarray):
        whole = np.vstack([jacobian, row])
    else:
        rows, columns = np.full(len(z), len(residual)), np.arange(len(z))
        places = np.append(jacobian.row, rows), np.append(jacobian.col, columns)
        whole = sparse.coo_matrix(
            (np.append(jacobian.data, row), places), (len(residual) + 1, len(z))
        )
    return Conditioned(np.append(residual, values[0]), whole, next_borders)
