"""Floquet multipliers from the legs' Jacobians, accurate even where they span 150 decades."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxpp.analysis.cycles.shooting import Legs

_SWEEPS = 4


def log_eigenvalues(factors: np.ndarray) -> np.ndarray:
    """Complex logarithms of the eigenvalues of factors[-1] @ ... @ factors[0].

    Multiplying out would drown the small ones. Orthogonal iteration through the factors separates
    eigenvalues of different size, and only those of like size are multiplied out together.
    """
    size = factors.shape[-1]
    if size <= 2:
        return _of_like_size(factors)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    for _ in range(_SWEEPS):
        start, triangles = basis, []
        for factor in factors:
            basis, triangle = np.linalg.qr(factor @ basis)
            triangles.append(triangle)
    chain = np.array([*triangles, start.T @ basis])
    cuts = [0, *(i for i in range(1, size) if abs(chain[-1, i:, :i]).max() < 1e-11), size]
    return np.concatenate([_of_like_size(chain[:, a:b, a:b]) for a, b in itertools.pairwise(cuts)])


def _of_like_size(factors: np.ndarray) -> np.ndarray:
    """The smallest eigenvalue comes from the determinants, so a pair is exact at any ratio."""
    if not factors.shape[-1]:
        return np.zeros(0, complex)
    product, log_scale = np.eye(factors.shape[-1]), 0.0
    for factor in factors:
        product = factor @ product
        largest = abs(product).max() or 1.0
        product, log_scale = product / largest, log_scale + np.log(largest)
    values = np.linalg.eigvals(product).astype(complex)
    values = values[np.argsort(-abs(values), kind="stable")]
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(values) + log_scale
        if values[-1].imag == 0:
            signs, sizes = np.linalg.slogdet(factors)
            negative = (signs.prod() * np.cos(logs[:-1].imag.sum())) < 0
            logs[-1] = sizes.sum() - logs[:-1].real.sum() + 1j * np.pi * negative
    return logs


def across_the_flow(legs: Legs, size: np.ndarray) -> tuple[np.ndarray, float]:
    """The legs' Jacobians across an autonomous orbit, and its trivial multiplier as a check."""
    along = legs.start_motion / size
    bases = np.linalg.qr(along[..., None], mode="complete")[0]
    turned = (
        np.roll(bases, -1, 0).transpose(0, 2, 1) @ (legs.by_start * size / size[:, None]) @ bases
    )
    return turned[:, 1:, 1:], float(turned[:, 0, 0].prod())


def of_the_rare(legs: Legs, members: Sequence[int]) -> np.ndarray:
    """The log multipliers of some variables that are absent, the largest first.

    A rare group is linear, so the derivatives of its logarithms along a leg give its whole map.
    """
    gains = legs.gains[:, members]
    if len(members) == 1 and not legs.by_rare[:, members[0], members[0]].any():
        return gains.sum(0).astype(complex)  # a species, which needs no tangent
    largest = gains.max(1, keepdims=True)
    maps = np.exp(gains - largest)[..., None] * legs.by_rare[:, members][..., members]
    logs = log_eigenvalues(maps) + largest.sum()
    return logs[np.argsort(-np.nan_to_num(logs.real, nan=-np.inf))]


def from_logs(logs: np.ndarray) -> np.ndarray:
    """The multipliers themselves, with real ones exactly real."""
    with np.errstate(over="ignore", invalid="ignore"):
        real = abs(np.sin(logs.imag)) < 1e-14
        return np.where(real, np.exp(logs.real) * np.sign(np.cos(logs.imag)), np.exp(logs))
