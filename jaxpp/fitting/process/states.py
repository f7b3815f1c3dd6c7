"""From the filter's beliefs to densities: smoothed, at their medians, and as random draws."""

import numpy as np

from jaxpp.fitting.process.filtering import Beliefs, Filter
from jaxpp.fitting.process.moments import EMPTY, Belief
from jaxpp.modeling.members import values_for
from jaxpp.modeling.parameters import Params


def _deviations(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), 0))


def _correlations(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the deviations that they are relative to, so that no variable's unit matters."""
    units = _deviations(covariance)
    units = np.where(units > 0, units, 1)
    return np.nan_to_num(covariance / units[..., None] / units[..., None, :]), units


def smoothed(beliefs: Beliefs) -> Belief:
    """Given all the counts, also the later ones (Rauch, Tung and Striebel 1965)."""
    before, after, links = beliefs
    scaled, units = _correlations(before.covariance[:, 1:])
    inverse = np.linalg.pinv(scaled, 1e-10, hermitian=True) / units[..., None] / units[..., None, :]
    gains = after.covariance[:, :-1] @ links[:, 1:].swapaxes(-1, -2) @ inverse
    mean, covariance = after.mean.copy(), after.covariance.copy()
    for row in reversed(range(mean.shape[1] - 1)):
        gain = gains[:, row]
        mean[:, row] += (gain @ (mean[:, row + 1] - before.mean[:, row + 1])[..., None])[..., 0]
        gained = covariance[:, row + 1] - before.covariance[:, row + 1]
        covariance[:, row] += gain @ gained @ gain.swapaxes(-1, -2)
    return Belief(mean, covariance)


def densities(process: Filter, series: int, u: np.ndarray) -> np.ndarray:
    """The states of points in a belief's coordinates."""
    is_positive = process.system(process.variant_of(series)).is_positive
    with np.errstate(over="ignore"):
        x = np.where(is_positive, np.where(u <= EMPTY, 0, np.exp(u * is_positive)), u)
    return np.where(process.counting.data.absent[series], 0, x)


def errors(process: Filter, series: int, belief: Belief) -> np.ndarray:
    """Standard deviations: of the logarithm for a density, and else of the variable itself."""
    return _deviations(belief.covariance) * ~process.counting.data.absent[series]


def scattered(belief: Belief, normal: np.ndarray) -> np.ndarray:
    """Points of the belief, from standard Gaussian ones. Its root changes smoothly with time."""
    scaled, units = _correlations(belief.covariance)
    values, vectors = np.linalg.eigh(scaled)
    root = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    return belief.mean + units * (root @ normal[..., None])[..., 0]


def with_expressions(
    process: Filter, series: int, t: np.ndarray, x: np.ndarray, values: Params
) -> np.ndarray:
    """States of shape (paths, times, variables), with the expressions that columns measure."""
    if (readout := process.variant_of(series).system.readout) is None:
        return x
    constants = process.problem.model.constants
    shape = (len(x), readout.outputs)
    steps = range(len(t)) if readout.depends_on_time else ()
    parts = [
        np.broadcast_to(values_for(readout, t[k], x[:, k], constants, values), shape) for k in steps
    ]
    if parts:
        return np.concatenate([x, np.stack(parts, 1)], -1)
    own = {name: np.expand_dims(value, 1) for name, value in values.items()}
    measured = values_for(readout, t[0], x, constants, own)
    return np.concatenate([x, np.broadcast_to(measured, (*x.shape[:2], readout.outputs))], -1)
