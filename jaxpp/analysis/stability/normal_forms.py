"""The coefficients of normal forms, in the conventions of Kuznetsov (2004).

The centre manifold is sought as a power series x = H(w), together with the normal form w' = G(w),
from the invariance equation H'(w) G(w) = f(H(w)) (Coullet and Spiegel 1983). At each order that is
linear in the new terms of H, and where it is singular it gives a coefficient of G. All that is
needed of the model is the series of f along a polynomial curve, which autodiff gives exactly.

The work is done in scaled variables. The results are for an eigenvector of length 1 in the user's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LOWEST_ORDER = 3  # lower ones are padded to it, so that they share their compiled code


class Field(NamedTuple):
    """A vector field round its equilibrium x = 0."""

    matrix: np.ndarray
    series: Callable[[np.ndarray], np.ndarray]  # (curves, powers, entries) to the same
    basis: np.ndarray  # takes x to the user's variables

    def along(self, *terms: np.ndarray) -> np.ndarray:
        """The series on curves `s terms[0] + s² terms[1] + ...`, each term (curves, entries)."""
        curves = np.zeros((len(terms[0]), max(len(terms), _LOWEST_ORDER) + 1, len(self.matrix)))
        curves[:, 1 : len(terms) + 1] = np.stack(terms, 1)
        return self.series(curves)

    def length(self, vector: np.ndarray) -> float:
        return float(np.linalg.norm(self.basis @ vector))


def null_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right one, each of length 1."""
    left, _, right = np.linalg.svd(matrix)
    return left[:, -1].conj(), right[-1].conj()


def _bordered(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A solution, for a matrix with one null vector and a target in its range."""
    left, values, right = np.linalg.svd(matrix)
    return right[:-1].conj().T @ (left[:, :-1].conj().T @ target / values[:-1])


def quadratic_term(field: Field, p: np.ndarray, q: np.ndarray) -> float:
    """a in w' = a w² at a fold, if p q = 1."""
    return float(p @ field.along(q[None])[0, 2])


def cusp(field: Field) -> dict[str, float]:
    """w' = c w³."""
    p, q = null_vectors(field.matrix)
    bend = _bordered(field.matrix, -field.along(q[None])[0, 2])
    cubic = p @ field.along(q[None], bend[None])[0, 3] / (p @ q)
    return {"c": float(cubic / field.length(q) ** 2)}


def bogdanov_takens(field: Field) -> tuple[dict[str, float], np.ndarray]:
    """v' = w, w' = a v² + b v w; and the direction of v in x, which is the one with a > 0."""
    p1, q0 = null_vectors(field.matrix)
    q0 = q0 / field.length(q0)
    q1 = _bordered(field.matrix, q0)
    p1 = p1 / (p1 @ q1)
    p0 = _bordered(field.matrix.T, p1)
    p0 = p0 - (p0 @ q1) * p1
    unit = np.linalg.norm(q0) / np.linalg.norm(q1)  # so that neither drowns the other
    alone, plus, minus = field.along(np.array([q0, q0 + unit * q1, q0 - unit * q1]))[:, 2]
    a, b = p1 @ alone, 2 * p0 @ alone + p1 @ (plus - minus) / (2 * unit)
    sign = -1.0 if a < 0 else 1.0
    return {"a": float(sign * a), "b": float(sign * b)}, sign * q0


def hopf_terms(field: Field, frequency: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """c in w' = i frequency w + c[0] w|w|² + c[1] w|w|⁴ ..., and the eigenvector q, both in x.

    On the ray w = s exp(i angle), H is a real polynomial in s. A Fourier transform over the angles
    then parts each power of s into its terms w^j conj(w)^k, which have the harmonic j - k.
    """
    identity, top = np.eye(len(field.matrix)), 2 * count + 1
    p, q = null_vectors(field.matrix - 1j * frequency * identity)
    p = p / (p @ q)
    angles = np.linspace(0, 2 * np.pi, 2 * top + 1, endpoint=False)
    waves = np.exp(1j * np.outer(angles, np.arange(top + 1)))
    terms = np.zeros((top + 1, top + 1, len(q)), complex)  # by power, and by harmonic from 0
    terms[1, 1], found = q, list[complex]()
    twice = np.where(np.arange(top + 1), 2, 1)[:, None]  # for the conjugate terms
    for power in range(2, top + 1):
        rays = (waves @ (twice * terms[1:])).real
        forcing = waves.conj().T @ field.along(*rays)[:, power] / len(angles)
        for harmonic in range(power % 2, power + 1, 2):
            rest = forcing[harmonic]
            for rank, c in enumerate(found, 1):
                if (lower := power - 2 * rank) >= harmonic:
                    j, k = (lower + harmonic) // 2, (lower - harmonic) // 2
                    rest = rest - (j * c + k * np.conj(c)) * terms[lower, harmonic]
            matrix = 1j * frequency * harmonic * identity - field.matrix
            if harmonic == 1:
                resonant = complex(p @ rest)
                terms[power, 1] = _bordered(matrix, rest - resonant * q)
            elif power < top:
                terms[power, harmonic] = np.linalg.lstsq(matrix, rest)[0]
        found += [resonant] if power % 2 else []
    return np.array(found), q


def bautin(field: Field, frequency: float) -> dict[str, float]:
    """The Lyapunov coefficients, the real parts of `hopf_terms` over the frequency."""
    terms, q = hopf_terms(field, frequency, 2)
    first, second = terms.real / frequency / field.length(q) ** np.array([2, 4])
    return {"frequency": frequency, "l1": float(first), "l2": float(second)}
