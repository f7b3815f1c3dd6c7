"""The matrices whose product gives an orbit's Floquet multipliers, from its legs."""

from collections.abc import Sequence

import numpy as np

from jaxpp.analysis.cycles.shooting import Legs
from jaxpp.analysis.stability.multipliers import log_eigenvalues

_TURNED = 1e-3


def across_the_flow(legs: Legs, size: np.ndarray) -> tuple[np.ndarray, float]:
    """The legs' Jacobians across an autonomous orbit, and its trivial multiplier as a check."""
    along, arriving = legs.start_motion / size, np.roll(legs.end_motion, 1, 0) / size
    # A leg that starts on a threshold has yet to learn that it slides, which the one before knows.
    is_sliding = abs(along - arriving).max(1, initial=0) > _TURNED * abs(arriving).max(1, initial=0)
    along = np.where(is_sliding[:, None], arriving, along)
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
