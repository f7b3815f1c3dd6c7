"""Random noisy Lotka-Volterra food chains, whose verdicts are known exactly.

The mean densities of the lowest k levels solve a linear system, which gives the invasion rate of
the next. The chain persists if each level invades in turn (Hening and Nguyen 2018).
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpp as pp


@functools.cache
def _chain(levels: int) -> pp.Model:
    params = {"r": np.ones(levels), "A": np.eye(levels), "sigma": np.ones(levels), "rho": 0.0}
    return pp.Model(
        lambda t, x, p: p["r"] + p["A"] @ x,
        species=[f"level{i + 1}" for i in range(levels)],
        params=params,
        initial=np.ones(levels),
        noise=lambda t, x, p: jnp.asarray(p["sigma"]),
        correlations={"level1,level2": "rho"},
    )


def drawn(seed: int) -> tuple[pp.Model, str]:
    """A chain of two to five levels, and its verdict."""
    rng = np.random.default_rng(seed)
    levels = 2 + seed % 4
    r = np.append(rng.uniform(1, 4), -rng.uniform(0.05, 0.4, levels - 1))
    crowding = np.append(rng.uniform(0.3, 1.5), rng.uniform(0, 0.5, levels - 1))
    attack = rng.uniform(0.4, 1.5, levels - 1)
    A = (
        np.diag(attack * rng.uniform(0.4, 1, levels - 1), -1)
        - np.diag(attack, 1)
        - np.diag(crowding)
    )
    sigma = rng.uniform(0.1, 1, levels)
    values: Any = {"r": r, "A": A, "sigma": sigma, "rho": rng.uniform(-0.8, 0.8)}
    net = r - sigma**2 / 2
    rates = (net[k] + A[k, :k] @ np.linalg.solve(A[:k, :k], -net[:k]) for k in range(levels))
    verdict = "permanent" if all(rate > 0 for rate in rates) else "not permanent"
    return _chain(levels).with_params(values), verdict
