"""Starts all over a model's state space: in its domain, on its level, and at its own scale."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.engine.binding import BoundModel, bind
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.options import Plan
from jaxpp.engine.totals import is_on, moved_onto
from jaxpp.errors import JaxppError
from jaxpp.modeling import domains
from jaxpp.modeling.dynamics import Role
from jaxpp.modeling.variants import frozen_at

_DRAWS = 24  # of a start that falls outside the domain


def known_sizes(bound: BoundModel, points: Sequence[Equilibrium]) -> list[np.ndarray]:
    """For each variable, the sizes that it has at the equilibria, or else at the model's start."""
    start = bound.model.initial or np.ones(bound.dynamics.size)
    known = abs(np.array([start, *(point.y for point in points)]))
    return [own[1:][own[1:] > 0] if own[1:].any() else np.array([own[0] or 1.0]) for own in known.T]


def are_admissible(bound: BoundModel, y: np.ndarray) -> np.ndarray:
    """For states of shape (members, variables). The edge of the domain counts as inside."""
    model, fine = bound.model, np.isfinite(y).all(1) & is_on(bound.dynamics.level, y)
    if model.conditions is None:
        return fine
    return fine & domains.conditions(model.conditions, 0.0, y, model.constants, {}, 1e-12).all(1)


def scattered(
    bound: BoundModel, points: Sequence[Equilibrium], present: np.ndarray, seed: int
) -> np.ndarray:
    """Positions for the rows of `present`: beside the equilibria, and far from them.

    A row is left out if its face has no admissible state.
    """
    rng, dynamics = np.random.default_rng(seed), bound.dynamics
    y, waiting = np.zeros(present.shape), np.arange(len(present))
    for draw in range(_DRAWS if dynamics.domain else 1):
        fresh = _drawn(bound, points, present[waiting], rng, draw)
        y[waiting] = moved_onto(dynamics, np.where(present[waiting], fresh, 0))
        if not (waiting := waiting[~are_admissible(bound, y[waiting])]).size:
            break
    return np.delete(np.where(present, to_position(dynamics, y), -np.inf), waiting, 0)


def at_rest_if_frozen(bound: BoundModel, plan: Plan) -> np.ndarray:
    """Positions of the stable equilibria that the model would have if its seasons stood still.

    A forced model has no equilibria of its own to show how large its attractors are.
    """
    y = np.zeros((0, bound.dynamics.size))
    if not (bound.model.autonomous or bound.dynamics.level):
        with contextlib.suppress(JaxppError):
            found = equilibria_of(bind(frozen_at(bound.model, 0.0)), plan, starts=64)
            y = np.reshape([one.y for one in found if one.stable and one.y.any()], (-1, y.shape[1]))
    return to_position(bound.dynamics, y[are_admissible(bound, y)]) if len(y) else y


def _drawn(
    bound: BoundModel,
    points: Sequence[Equilibrium],
    present: np.ndarray,
    rng: np.random.Generator,
    draw: int,
) -> np.ndarray:
    dynamics, start = bound.dynamics, bound.model.initial
    y = np.transpose([rng.choice(values, len(present)) for values in known_sizes(bound, points)])
    y *= np.exp(rng.uniform(-3 - draw / 3, 1, y.shape))
    y *= np.where(dynamics.having(Role.SIGNED), rng.choice([-1, 1], y.shape), 1)
    if draw % 2 and start:  # a narrow domain is best found near the model's own start
        y = np.where(start, start * np.exp(rng.normal(0, 2 / draw, y.shape)), y)
    by_face: dict[bytes, list[np.ndarray]] = {}
    for point in points:
        by_face.setdefault(np.isfinite(to_position(dynamics, point.y)).tobytes(), []).append(
            point.y
        )
    for row in range(0, len(y) * (not draw), 4):
        if near := by_face.get(present[row].tobytes()):
            beside = near[row // 4 % len(near)] * np.exp(rng.normal(0, 0.03, dynamics.size))
            y[row] = beside + 1e-3 * y[row]
    for i, (low, high) in dynamics.traits.items():
        if np.isfinite(high - low):
            y[:, i] = rng.uniform(low, high, len(y))
        y[:, i] = y[:, i].clip(low, high)
    for i, top in dynamics.tops:  # part of the boundary, so not for starts with all present
        y[~present.all(1) & (rng.random(len(y)) < 0.3), i] = top
    return y
