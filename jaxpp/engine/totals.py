"""Holding a model's conserved totals at their levels, so that its equilibria are isolated."""

from typing import Any

import numpy as np

from jaxpp.engine.ensemble import Members
from jaxpp.modeling.dynamics import Dynamics, Level

_ON_THE_LEVEL = 1e-8


def with_levels(dynamics: Dynamics, members: Members) -> Members:
    """The members, each with the level of `dynamics` unless they have levels of their own."""
    if (level := dynamics.level) is None:
        return members._replace(levels=None)
    if members.levels is not None:
        return members
    shared = np.append(level.values, level.pull)
    return members._replace(levels=np.broadcast_to(shared, (members.size, len(shared))))


def is_on(level: Level | None, y: np.ndarray) -> np.ndarray:
    """For states of shape (..., variables)."""
    if level is None:
        return np.ones(y.shape[:-1], bool)
    size = abs(y) @ abs(level.weights).T + abs(level.values)
    return (abs(y @ level.weights.T - level.values) <= _ON_THE_LEVEL * size).all(-1)


def moved_onto(dynamics: Dynamics, y: np.ndarray) -> np.ndarray:
    """States of shape (members, variables), scaled onto the level set where their face meets it."""
    if (level := dynamics.level) is None:
        return y
    densities = dynamics.is_non_negative
    with np.errstate(all="ignore"):
        for _ in range(80):
            sizes = np.where(densities, y, 1)
            response = np.nan_to_num((level.weights * sizes[:, None]) @ level.weights.T)
            miss = np.nan_to_num(y @ level.weights.T - level.values)
            step = (np.linalg.pinv(response) @ miss[..., None])[..., 0] @ level.weights
            step /= np.maximum(abs(step[:, densities]).max(1, initial=0, keepdims=True) / 2, 1)
            y = np.where(densities, y * np.exp(-step), y - step)
            if (abs(step) < 1e-13).all():
                break
    return y


def without_pull(level: Level | None, values: np.ndarray, span: Any = 1.0) -> np.ndarray:
    """Eigenvalues, or log multipliers over `span`, less those that only return to the level."""
    for _ in range(0 if level is None or not values.size else len(level.weights)):
        assert level is not None
        apart = abs(values / (level.pull * span) + 1)
        if apart.size and apart.min() < 1e-3:
            values = np.delete(values, apart.argmin())
    return values
