"""The first Lyapunov coefficient at a Hopf point of a delay equation.

It is the formula for differential equations, with the characteristic matrix in place of λ - J and
each vector extended to its earlier values (Diekmann, van Gils, Verduyn Lunel and Walther 1995,
chapter X).
"""

import numpy as np

from jaxpp.analysis.equilibria.delayed import at_states
from jaxpp.analysis.equilibria.linearization import Local
from jaxpp.analysis.stability.normal_forms import null_vectors
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.modeling.dynamics import Dynamics

_STEP = 2e-3  # of the differences of the exact Jacobians, relative to each density
_FIRST, _SECOND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12


def kernels(dynamics: Dynamics, lags: np.ndarray, root: complex) -> tuple[np.ndarray, np.ndarray]:
    """What the present, each lag and each memory see of exp(root t); and its derivative."""
    assert dynamics.delays is not None
    lags, means = np.split(lags, [dynamics.delays.lags])
    shapes = np.array([chain.shape for chain in dynamics.delays.chains], float)
    delayed, links = np.exp(-root * lags), 1 + root * means / shapes
    values = np.concatenate([[1], delayed, links**-shapes])
    return values, -values * np.concatenate([[0], lags, means / links])


def coefficient(
    dynamics: Dynamics, plan: Plan, member: Members, local: Local, frequency: float
) -> tuple[float, bool, np.ndarray]:
    """Also whether its sign is clear, and the eigenvector. Each variable is over its own value."""
    assert local.lags is not None
    here, lags = np.isfinite(local.position), local.lags
    y = to_state(dynamics, local.position)
    size = np.where(y[here] != 0, abs(y[here]), 1)

    def jacobians(direction: np.ndarray) -> np.ndarray:
        """At five points along it; each (variables, rows * variables)."""
        states = np.tile(np.where(here, y, 1e-150), (5, 1 + len(lags), 1))
        states[..., here] += _STEP * np.arange(-2, 3)[:, None, None] * direction * size
        matrices = at_states(dynamics, plan, member, np.zeros(5), states).matrices
        return (
            (matrices[:, :, here][..., here] * size / size[:, None])
            .swapaxes(1, 2)
            .reshape(5, len(size), -1)
        )

    linear = jacobians(np.zeros(len(size)))[2].reshape(len(size), -1, len(size))

    def characteristic(root: complex, part: int = 0) -> np.ndarray:
        return (1 if part else root) * np.eye(len(size)) - np.tensordot(
            kernels(dynamics, lags, root)[part], linear, (0, 1)
        )

    def extended(root: complex, vector: np.ndarray) -> np.ndarray:
        return np.outer(kernels(dynamics, lags, root)[0], vector)

    root = 1j * frequency
    p, q = null_vectors(characteristic(root))
    p, wave = p / (p @ characteristic(root, 1) @ q), extended(root, q)
    real, imaginary, wave = jacobians(wave.real), jacobians(wave.imag), wave.ravel()
    second = np.tensordot(_FIRST, real + 1j * imaginary, 1) / _STEP
    third = np.tensordot(_SECOND, real + imaginary, 1) / _STEP**2
    mean = extended(0, np.linalg.lstsq(characteristic(0), second @ wave.conj())[0])
    twice = extended(2 * root, np.linalg.lstsq(characteristic(2 * root), second @ wave)[0])
    terms = [p @ third @ wave, 2 * p @ second @ mean.ravel(), p @ second.conj() @ twice.ravel()]
    total = sum(terms).real
    return float(total / (2 * frequency)), bool(abs(total) > 1e-7 * sum(map(abs, terms))), q * size
