"""The roots of an equilibrium of a delay equation: those of det(λ - A0 - Σ Ak exp(-λ τk)) = 0.

There are infinitely many, but only finitely many to the right of any line. The leading ones are
eigenvalues of the equation's generator, discretised at Chebyshev points (Breda, Maset and Vermiglio
2005). Newton's method on the determinant then gives them all their digits, and exposes false ones.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.analysis.stability.interface import largest_first
from jaxpp.modeling.delays import Chain

LEADING = 12
_FEWEST_POINTS, _POINTS_PER_ROOT = 12, 2
MOST_POINTS = 400
_RESOLVED = 1.2  # frequency times the longest lag, per point
_NEWTON_STEPS = 12
_BRIEF = 2e-3  # a lag times the fastest rate
_DEEPEST_SHIFT = 300.0  # over the longest lag
HOPF_TESTS = 24


class LinearDelays(NamedTuple):
    """x' = matrices[0] x + Σ matrices[k + 1] x(t - lags[k]); with any leading axes in a batch."""

    matrices: np.ndarray
    lags: np.ndarray

    def at(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The characteristic matrix at each of `roots`, and its derivative."""
        unit, lags = np.eye(self.matrices.shape[-1]), np.append(0, self.lags)
        kernels = np.exp(-np.multiply.outer(roots, lags))
        matrix = np.multiply.outer(roots, unit) - np.tensordot(kernels, self.matrices, 1)
        return matrix, unit + np.tensordot(kernels * lags, self.matrices, 1)

    def part(self, variables: Sequence[int] | np.ndarray) -> "LinearDelays":
        """Of some variables alone, with the lags that they use and that are not 0."""
        now, *earlier = self.matrices[:, variables][..., variables]
        used = [k for k, matrix in enumerate(earlier) if matrix.any() and self.lags[k] > 0]
        now = now + sum(matrix for k, matrix in enumerate(earlier) if k not in used)
        return LinearDelays(np.array([now, *(earlier[k] for k in used)]), self.lags[used])

    def polished(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After Newton's method, with the last step of each."""
        step = np.zeros_like(roots)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                matrix, slope = self.at(roots)
                is_regular = np.isfinite(matrix).all((1, 2))
                is_regular[is_regular] = abs(np.linalg.det(matrix[is_regular])) > 0
                step = np.where(np.isfinite(matrix).all((1, 2)), 0j, np.nan)
                quotients = np.linalg.solve(matrix[is_regular], slope[is_regular])
                step[is_regular] = 1 / np.trace(quotients, axis1=1, axis2=2)
                roots = roots - np.nan_to_num(step, nan=0, posinf=0, neginf=0)
                if not (abs(step) > 1e-13 * abs(roots)).any():
                    break
        return roots, step


def with_chains(matrices: np.ndarray, lags: np.ndarray, chains: Sequence[Chain]) -> LinearDelays:
    """The last rows are those of memories, and `lags` has their means. Their links are added."""
    count, size = len(lags) - len(chains), matrices.shape[-1]
    total = size + sum(chain.shape for chain, mean in zip(chains, lags[count:]) if mean > 0)
    whole, link = np.zeros((1 + count, total, total)), size
    whole[:, :size, :size] = matrices[: 1 + count]
    for (variable, shape), mean, matrix in zip(chains, lags[count:], matrices[1 + count :]):
        last = variable
        for _ in range(shape if mean > 0 else 0):
            whole[0, link, [last, link]] = shape / mean, -shape / mean
            last, link = link, link + 1
        whole[0, :size, last] += matrix[:, variable]
    return LinearDelays(whole, lags[:count])


@functools.lru_cache(maxsize=16)
def _chebyshev(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes from 0 down to -1, their barycentric weights, and the matrix that differentiates."""
    nodes = (np.cos(np.pi * np.arange(points + 1) / points) - 1) / 2
    weights = (-1.0) ** np.arange(points + 1) * np.r_[0.5, np.ones(points - 1), 0.5]
    matrix = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(points + 1))
    return nodes, weights, matrix - np.diag(matrix.sum(1))


def _estimates(linear: LinearDelays, points: int) -> np.ndarray:
    """Only the variables that are read at a lag need a past."""
    (now, *earlier), longest = linear.matrices, linear.lags.max()
    read, size = np.flatnonzero(np.any(earlier, (0, 1))), len(now)
    nodes, weights, slopes = _chebyshev(points)
    places = np.vstack([read, size + np.arange(points * len(read)).reshape(points, -1)])
    generator = np.zeros((size + points * len(read),) * 2)
    generator[:size, :size] = now
    for matrix, lag in zip(earlier, linear.lags):
        terms = weights / ((-lag / longest - nodes) + 1e-300)
        generator[:size, places.ravel()] += np.kron(terms / terms.sum(), matrix[:, read])
    generator[size:, places.ravel()] = np.kron(slopes[1:], np.eye(len(read))) / longest
    return np.linalg.eigvals(generator).astype(complex)


def _highest_frequency(linear: LinearDelays, real: float) -> float:
    """A bound on the imaginary part of a root with at least this real part."""
    now, *earlier = linear.matrices
    reach = abs(now - np.diag(np.diag(now)))
    for matrix, lag in zip(earlier, linear.lags):
        reach += abs(matrix) * np.exp(min(-real * lag, 50))
    # Gershgorin's discs in the best scaling; a variable that decays fast passes little on.
    damping = np.maximum(real - np.diag(now), 0)
    frequencies = abs(np.linalg.eigvals(reach)).max() * 0.8 ** np.arange(60)
    gains = abs(
        np.linalg.eigvals(reach / (np.hypot(frequencies[:, None], damping)[..., None] + 1e-300))
    )
    return float(frequencies[max((gains.max(1) >= 1).argmax() - 1, 0)] * (gains.max() >= 1))


def _rightmost(linear: LinearDelays) -> float:
    """A bound on the roots' real parts, if it is below 0: the root of the equation in sizes."""
    from scipy.optimize import brentq

    now, *earlier = linear.matrices
    now = abs(now - np.diag(np.diag(now))) + np.diag(np.diag(now))

    def excess(real: float) -> float:
        matrix = now + np.tensordot(np.exp(-real * linear.lags), np.abs(earlier), 1)
        return float(np.linalg.eigvals(matrix).real.max() - real)

    lowest = -_DEEPEST_SHIFT / linear.lags.max()
    if excess(0) >= 0 or excess(lowest) <= 0:
        return 0.0 if excess(0) >= 0 else lowest
    return float(brentq(excess, lowest, 0, xtol=-1e-4 * lowest))


def _guesses(linear: LinearDelays, points: int) -> np.ndarray:
    longest = linear.lags.max()
    if abs(np.linalg.eigvals(abs(linear.matrices).sum(0))).max() * longest < _BRIEF:
        # The generator's rounding would swamp these, and all others are immensely far to the left.
        return np.linalg.eigvals(linear.matrices.sum(0)).astype(complex)
    # A root far to the left grows too steeply into the past for a polynomial. So it is moved to 0.
    shift = _rightmost(linear)
    moved = linear.matrices * np.exp(-shift * np.append(0, linear.lags))[:, None, None]
    moved[0] -= shift * np.eye(len(moved[0]))
    return _estimates(linear._replace(matrices=moved), points) + shift


def _of_a_block(linear: LinearDelays, count: int) -> tuple[np.ndarray, bool]:
    """At least the `count` leading roots; and whether none right of the axis can be missing."""
    if not len(linear.lags):
        return np.linalg.eigvals(linear.matrices[0]).astype(complex), True
    longest = linear.lags.max()
    needed = _highest_frequency(linear, 0) * longest / _RESOLVED
    points = _FEWEST_POINTS + _POINTS_PER_ROOT * count + int(min(needed, MOST_POINTS)) // 8 * 8
    guesses = _guesses(linear, points)
    guesses = guesses[(guesses.imag >= 0) & (guesses.imag * longest < 2 * points)]
    guesses = largest_first(guesses)[: count + 4 + int((guesses.real > 0).sum())]
    roots, steps = linear.polished(guesses)
    scale = abs(roots) + 1 / longest
    # A double root is found to half the digits. A guess that was far off may find another's root.
    found = list(
        roots[(stays := abs(roots - guesses) < 1e-4 * scale) & (abs(steps) < 1e-6 * scale)]
    )
    is_real = abs(roots.imag) < 1e-12 * abs(roots)
    found += list(
        roots[stays & (abs(steps) < 1e-6 * scale) & is_real & (guesses.imag > 0)]
    )  # double
    for root in roots[~stays & (abs(steps) < 1e-10 * scale)]:
        root = complex(root.real, abs(root.imag))
        found += [root] * all(abs(root - other) > 1e-6 * abs(root) for other in found)
    upper = np.array(found, complex)
    upper = np.where(abs(upper.imag) < 1e-12 * abs(upper), upper.real, upper)
    return np.append(upper, upper[upper.imag != 0].conj()), bool(found) and needed <= MOST_POINTS


def leading_roots(linear: LinearDelays, count: int) -> tuple[np.ndarray, bool]:
    """Those of each set of variables that feed each other, since the others do not change them."""
    from scipy.sparse.csgraph import connected_components

    if not linear.matrices.size:
        return np.zeros(0, complex), True
    _, labels = connected_components(linear.matrices.any(0), connection="strong")
    blocks = [_of_a_block(linear.part(np.flatnonzero(labels == k)), count) for k in set(labels)]
    return largest_first(np.concatenate([b[0] for b in blocks])), all(b[1] for b in blocks)


@dataclass(frozen=True)
class CharacteristicRoots(Eigenvalues):
    is_complete: bool = True  # no root right of the axis is missing
    is_finite: bool = False  # without lags there are only so many

    @property
    def reported(self) -> np.ndarray:
        """All that are unstable, and whole pairs."""
        values = largest_first(self.values)
        count = len(values) if self.is_finite else max(LEADING, int((values.real > 0).sum()))
        return values[: count + bool(count < len(values) and values[count].imag < 0)]

    @property
    def fastest(self) -> np.ndarray:
        return abs(largest_first(self.values)[:4]).max(initial=0)

    def beside(self, rates: np.ndarray) -> "CharacteristicRoots":
        return CharacteristicRoots(np.append(self.values, rates), self.is_complete, self.is_finite)

    def kind(self, tolerance: float) -> str:
        is_known = self.is_complete or self.abscissa > tolerance
        return super().kind(tolerance) if is_known else "undetermined"

    def named(self, repels: bool, attracts: bool) -> str:
        """By the leading root, since far to the left there are always pairs."""
        if self.spirals(self.reported[:1]).any():
            return "unstable focus" if repels else "stable focus"
        return "saddle" if repels else "stable node"

    def tests(self) -> dict[str, float]:
        """Each pair has a test by its rank, since several can be close to the axis at once."""
        real, pairs = (
            self.values.real[self.values.imag == 0],
            self.values.real[self.values.imag > 0],
        )
        sums = sorted([*pairs, *(sum(two) / 2 for two in itertools.combinations(real, 2))])[::-1]
        sums += [min([-1.0, *sums])] * HOPF_TESTS
        fold = (-1.0) ** (real > 0).sum() * abs(real).min(initial=self.fastest or 1)
        return {"fold": fold} | {f"hopf {k}".removesuffix(" 0"): sums[k] for k in range(HOPF_TESTS)}

    def hopf_frequency(self) -> float:
        upper = self.values[self.values.imag > 0]
        root = min(upper, key=lambda one: abs(one.real / one.imag), default=1)
        return float(root.imag) if abs(root.real) < 1e-6 * root.imag else 0.0
