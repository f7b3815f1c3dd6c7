"""Where the separatrices of a saddle in a plane set out."""

from typing import NamedTuple

import numpy as np

from jaxpp.analysis.equilibria.expansions import Neighbourhood
from jaxpp.modeling.dynamics import Dynamics

# A start so far along the eigenvector is off the separatrix by the square of this.
OFFSET = 2e-6
_ALONG_THE_EDGE = 1e-12


class Departure(NamedTuple):
    """One eigenvalue, and its eigenvector in the user's variables."""

    rate: float
    direction: np.ndarray


def departures(
    dynamics: Dynamics, y: np.ndarray, jacobian: np.ndarray, extent: np.ndarray
) -> tuple[Departure, Departure] | None:
    """The stable and the unstable one, or None if this is no saddle.

    `extent` is the size of the picture in each variable, and 0 outside the plane. Each direction
    changes no variable by more than that, and no density by more than itself.
    """
    sizes = np.where(dynamics.is_log & (y > 0), np.minimum(extent, y), extent)
    around = Neighbourhood.of(dynamics, y, jacobian, sizes)
    matrix = around.matrix
    if matrix.shape != (2, 2) or not np.isfinite(matrix).all() or np.linalg.det(matrix) >= 0:
        return None
    values, vectors = np.linalg.eig(matrix)
    scaled = (around.directions @ vectors).T.real
    scaled = np.where(abs(scaled) < _ALONG_THE_EDGE, 0, scaled)
    stable, unstable = (Departure(values[k].real, scaled[k] * sizes) for k in values.argsort())
    return stable, unstable


def leads_inside(dynamics: Dynamics, start: np.ndarray, spanned: np.ndarray) -> bool:
    """Whether a start has every density of the plane, and so is on no axis."""
    return bool((start[spanned & dynamics.is_non_negative] > 0).all())
