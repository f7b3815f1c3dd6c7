"""What the cost's curvature at the optimum says of the unknowns."""

from typing import Any, NamedTuple

import numpy as np

from jaxpp.fitting.objective import Objective
from jaxpp.fitting.unknowns import Unknowns

_FLAT = 1e-7
_FAINT = 1e-4
_IDLE = 0.02  # of the root of an interval's rise: a smaller effect of a logarithm is none
_AWAKE = 0.3  # and this one is enough for a descent to follow


class Curvature(NamedTuple):
    covariance: np.ndarray  # for unit noise
    blind: np.ndarray  # slopes times this are not 0 if they follow what the data do not see
    unseen: np.ndarray  # the unknowns that take part in such a direction
    rank: int


def curvature(jacobian: np.ndarray, unknowns: Unknowns) -> Curvature:
    # Near 0 or infinity a logarithm has no effect, though the data may bound the value itself.
    effects = np.linalg.norm(jacobian, axis=0)
    faint = (effects > np.where(unknowns.is_log, 1e-120, _FLAT) * effects.max()) & (
        effects < _FAINT * effects.max()
    )
    units = np.where(faint, effects / effects.max(), 1)
    _, values, vectors = np.linalg.svd(jacobian / units, len(jacobian) < jacobian.shape[1])
    values = np.pad(values, (0, len(vectors) - len(values)))
    seen = values > _FLAT * values[0]
    known, unseen = vectors[seen] / units, vectors[~seen] * ~unknowns.fixed
    covariance, blind = (known.T / values[seen] ** 2) @ known, (unseen / units).T @ unseen
    return Curvature(covariance, blind, (unseen**2).sum(0) > 1e-6, int(seen.sum()))


def critical_value(freedom: Any, level: float) -> Any:
    """Student's t, which for infinite freedom is the normal's."""
    from scipy import special

    return special.stdtrit(np.minimum(freedom, 1e12), (1 + level) / 2)


def waking(
    objective: Objective, theta: np.ndarray, jacobian: np.ndarray, rise: float
) -> np.ndarray:
    """For each unknown that is as good as 0 or infinite, the step to where it has an effect again.

    It is positive for one near 0, negative for one near infinity, and 0 for all the others.
    """
    effect = np.linalg.norm(jacobian, axis=0)
    unknowns, steps = objective.unknowns, np.zeros(len(theta))
    is_idle = unknowns.is_log & ~unknowns.fixed & (effect > 0) & (effect < _IDLE * np.sqrt(rise))
    if (idle := np.flatnonzero(is_idle)).size:
        larger = objective.linearize(theta + np.eye(len(theta))[idle]).jacobian
        with np.errstate(all="ignore"):
            power = np.log(
                np.linalg.norm(larger[np.arange(len(idle)), :, idle], axis=1) / effect[idle]
            )
            step = np.log(_AWAKE * np.sqrt(rise) / effect[idle]) / power
        steps[idle] = np.where(abs(power) > 0.2, step, 0)
    return (theta + np.nan_to_num(steps)).clip(unknowns.low, unknowns.high) - theta
