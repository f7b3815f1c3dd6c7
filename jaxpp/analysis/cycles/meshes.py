"""Piecewise polynomials over one period, for collocation.

Each interval has its left end and Radau's points, the last of which is its right end. So a function
may jump between intervals, and a stiff equation gets no false multipliers near the unit circle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

DEGREE = 4
NODES = np.append(0, (1 + np.sort(legendre.legroots([0] * (DEGREE - 1) + [1, -1]))) / 2)
NODES[-1] = 1
_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_HAIR = 1e-11  # of the period; a phase so near an edge belongs to the interval before


def basis(shares: np.ndarray) -> np.ndarray:
    """The weights of an interval's nodes, along a new last axis."""
    return (shares[..., None] ** np.arange(DEGREE + 1)) @ _POWERS


def slopes(shares: np.ndarray) -> np.ndarray:
    """As `basis`, for the derivative by the share."""
    return (np.arange(1, DEGREE + 1) * shares[..., None] ** np.arange(DEGREE)) @ _POWERS[1:]


@dataclass(frozen=True)
class Mesh:
    edges: np.ndarray  # from 0 to 1

    @classmethod
    def through(cls, edges: np.ndarray, fixed: np.ndarray) -> "Mesh":
        """With the `fixed` phases, and without the edges that would leave slivers beside them."""
        fixed = np.unique(np.append(fixed, [0, 1]))
        fixed = fixed[np.append(np.diff(fixed) > 100 * _HAIR, True)]
        is_apart = abs(edges[:, None] - fixed).min(1) > 0.05 * np.gradient(edges)
        return cls(np.union1d(edges[is_apart], fixed))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    def phases(self, shares: np.ndarray = NODES) -> np.ndarray:
        """Shape (intervals, shares). The ends are a hair inside, on their own side of any jump."""
        inside = np.clip(self.widths[:, None] * shares, 2 * _HAIR, self.widths[:, None] - _HAIR / 4)
        return self.edges[:-1, None] + inside

    def located(self, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each, the periods that it lies back, its interval, and the weights of the nodes."""
        turns = np.floor(phases - _HAIR)
        within = phases - turns
        interval = (np.searchsorted(self.edges, within - _HAIR, "right") - 1).clip(0, len(self) - 1)
        return (
            -turns.astype(int),
            interval,
            basis((within - self.edges[interval]) / self.widths[interval]),
        )

    def at(self, values: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """`values` has shape (intervals, nodes, variables)."""
        _, interval, weights = self.located(phases)
        return np.einsum("...n,...nv->...v", weights, values[interval])

    def split(self, parts: np.ndarray) -> "Mesh":
        """With each interval cut into so many."""
        pieces = zip(self.edges, self.edges[1:], np.broadcast_to(parts, len(self)).astype(int))
        return Mesh(
            np.append(
                np.concatenate([np.linspace(a, b, n, endpoint=False) for a, b, n in pieces]), 1
            )
        )

    def spread(self, density: np.ndarray, count: int) -> "Mesh":
        """So many intervals, each with as much of a density that is given on this mesh."""
        total = np.append(0, np.cumsum(density * self.widths))
        return Mesh(np.interp(np.linspace(0, total[-1], count + 1), total, self.edges))
