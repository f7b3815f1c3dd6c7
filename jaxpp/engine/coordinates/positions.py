"""Between states and the solver's positions, on arrays of shape (..., variables).

A position has the logarithms of species, the plain values of variables that are not populations,
and for groups what `groups` describes. It is -inf for the variables of a set that is absent.
"""

from typing import Any

import numpy as np

from jaxpp.engine.coordinates.groups import CUSHION, layout_of
from jaxpp.modeling.dynamics import Dynamics

_ROUNDING = 1e-10  # of the cushion; a smaller density cannot be told from 0


def to_position(dynamics: Dynamics, y: Any) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        logs = np.log(y)
        if dynamics.groups:
            return _with_groups(dynamics, np.asarray(y), logs)
        return logs if dynamics.is_log.all() else np.where(dynamics.is_log, logs, y)


def _with_groups(dynamics: Dynamics, y: np.ndarray, logs: np.ndarray) -> np.ndarray:
    layout = layout_of(dynamics)
    if not dynamics.in_shares:
        return from_logs(dynamics, np.where(layout.scaled, logs, y))
    logs = np.log(abs(y))
    totals = layout.totals(np, logs)
    scales = layout.scales(np, totals)
    shares = np.where(np.isneginf(scales), -np.inf, np.sign(y) * np.exp(logs - scales))
    own = np.where(layout.grouped, shares, np.where(layout.species, logs, y))
    return np.concatenate([own, totals], -1)


def from_logs(dynamics: Dynamics, logs: np.ndarray) -> np.ndarray:
    """The position with these true logarithms in its logarithmic coordinates; not for shares."""
    position = logs
    if dynamics.groups:
        layout = layout_of(dynamics)
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(4):  # each gains the digits of the cushion
                cushion = np.log(CUSHION) + layout.scales(np, layout.totals(np, position))
                position = np.where(layout.grouped, np.logaddexp(logs, cushion), logs)
    return position


def true_logs(xp: Any, dynamics: Dynamics, position: Any) -> Any:
    """The position, with the logarithm of each variable of a group in its place."""
    if not dynamics.groups:
        return position
    shares, scales = _parts(xp, dynamics, position)
    logs = xp.log(xp.where(shares > 0, shares, 1)) + scales
    logs = xp.where(xp.isnan(shares) | (shares > 0), logs + 0 * shares, -np.inf)
    return xp.where(layout_of(dynamics).grouped, logs, position[..., : shares.shape[-1]])


def _parts(xp: Any, dynamics: Dynamics, position: Any) -> tuple[Any, Any]:
    """A grouped variable is its share times the exponential of its scale."""
    layout = layout_of(dynamics)
    own = position[..., : layout.size]
    if dynamics.in_shares:
        return xp.where(own == -np.inf, 0, own), layout.scales(xp, position[..., layout.size :])
    shares = 1 - CUSHION * xp.exp(layout.scales(xp, layout.totals(xp, own)) - own)
    return xp.where((own == -np.inf) | (abs(shares) < _ROUNDING), 0, shares), own


def is_negative(dynamics: Dynamics, position: np.ndarray) -> np.ndarray:
    """Whether any variable of a group is clearly below 0."""
    if not dynamics.groups:
        return np.zeros(position.shape[:-1], bool)
    with np.errstate(all="ignore"):
        return (layout_of(dynamics).grouped & (_parts(np, dynamics, position)[0] < -1e-6)).any(-1)


def state_of(xp: Any, dynamics: Dynamics, position: Any) -> Any:
    if dynamics.is_species.all():
        return xp.exp(position)
    size = dynamics.equations.size
    values, noise = position[..., :size], np.inf
    if dynamics.groups:
        shares, scales = _parts(xp, dynamics, position)
        whole = xp.where(shares == 0, 0, shares * xp.exp(scales))
        values = xp.where(layout_of(dynamics).grouped, whole, values)
    if dynamics.unsure:
        noise = 1e-15 * abs(xp.where(dynamics.is_species[:size], 0, values)).max(-1)[..., None]
    clipped = dynamics.is_non_negative[:size] & (values < 0) & (-values <= noise)
    return xp.where(dynamics.is_species[:size], xp.exp(values), xp.where(clipped, 0, values))


def logs_of(xp: Any, dynamics: Dynamics, position: Any) -> Any:
    if dynamics.is_species.all():
        return position
    y = state_of(xp, dynamics, position)
    scaled = layout_of(dynamics).scaled if dynamics.groups else dynamics.is_species
    return xp.where(scaled & ~(y < 0), true_logs(xp, dynamics, position), xp.log(y))


def to_state(dynamics: Dynamics, position: np.ndarray) -> np.ndarray:
    """The inverse of `to_position`. In a kernel, use `state_of`."""
    with np.errstate(all="ignore"):
        return state_of(np, dynamics, position)


def to_logs(dynamics: Dynamics, position: np.ndarray) -> np.ndarray:
    """The logarithm of the state, which stays right where the state rounds to 0."""
    with np.errstate(all="ignore"):
        return logs_of(np, dynamics, position)
