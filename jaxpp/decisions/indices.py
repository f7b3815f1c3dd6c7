"""Sobol's indices and partial rank correlations, from the values on Saltelli's design.

The design has two independent samples A and B, and for each parameter A with that one's column from
B. It is repeated with independent scramblings, whose scatter gives honest errors where a bootstrap
of quasi-random points would not (Owen 1998).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SCRAMBLINGS = 8
_NO_SPREAD = 1e-9  # of the ranks' own; the others then explain all


class Indices(NamedTuple):
    """Each has the rows value and error, and a column for each parameter."""

    first: np.ndarray
    total: np.ndarray
    prcc: np.ndarray


def mixed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The whole design, of shape (parameters + 2, rows, parameters), from A and B."""
    return np.concatenate([[a, b], np.where(np.eye(a.shape[1], dtype=bool)[:, None], b, a)])


def _with_error(estimate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """By the jackknife. `estimate` takes a mask of the scramblings."""
    others = np.array([estimate(mask) for mask in ~np.eye(SCRAMBLINGS, dtype=bool)])
    error = np.sqrt(SCRAMBLINGS - 1) * others.std(0)
    return np.array([estimate(np.ones(SCRAMBLINGS, bool)), error])


def sobol(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values` has the shape (scramblings, parameters + 2, rows). A row with a NaN is left out.

    The first-order estimator is that of Saltelli and others (2010), and the total one Jansen's.
    """
    ok = np.isfinite(values).all(1, keepdims=True)
    values = np.where(ok, values, 0)
    centres = values[:, :2].sum((1, 2), keepdims=True) / (2 * ok.sum(2, keepdims=True)).clip(1)
    values = np.where(ok, values - centres, 0)
    a, b, ab = np.split(values / (abs(values).max() or 1), [1, 2], 1)
    variance = (a**2 + b**2).sum(2) / 2

    def share(parts: np.ndarray) -> np.ndarray:
        return _with_error(lambda mask: parts[mask].sum(0) / variance[mask].sum(0))

    with np.errstate(all="ignore"):
        return share((b * (ab - a)).sum(2)), share(((a - ab) ** 2).sum(2) / 2)


def partial_rank_correlations(inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`inputs` has the shape (scramblings, rows, parameters), and `values` lacks the last axis."""
    from scipy.stats import rankdata

    ok = np.isfinite(values)
    ranks = rankdata(np.column_stack([inputs[ok], values[ok]]), axis=0)
    ranks, owners = (ranks - ranks.mean(0)) / len(ranks), np.nonzero(ok)[0]
    products = np.array([(own := ranks[owners == k]).T @ own for k in range(SCRAMBLINGS)])

    def estimate(mask: np.ndarray) -> np.ndarray:
        moments, found = products[mask].sum(0), []
        for i in range(inputs.shape[-1]):
            pair, rest = np.array([i, -1]), np.delete(np.arange(inputs.shape[-1]), i)
            across = moments[np.ix_(rest, pair)]
            left = (
                moments[np.ix_(pair, pair)]
                - across.T @ np.linalg.pinv(moments[np.ix_(rest, rest)]) @ across
            )
            has_spread = (np.diag(left) > _NO_SPREAD * np.diag(moments)[pair]).all()
            found.append(left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]) if has_spread else 0.0)
        return np.clip(found, -1, 1)

    return _with_error(estimate)
