"""The whole search: a screen of the cube, descents from its best points, and all the paths last."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpp.decisions.policies.descent import Descent, Policy
from jaxpp.decisions.policies.levers import Levers
from jaxpp.decisions.policies.problem import Problem, Scores, usual_size

SCREENING_PATHS = 500
_SCREENED, _SCREENED_WITH_PATHS, _MOST_SCREENED = 256, 32, 2048  # the first two for each lever
_MOST_CORNERED = 5  # levers
_KNOTS = 4  # of a screened control
_APART = 0.05  # of a range: nearer optima are one
_MOST_REFINED = 3


def screen(levers: Levers, paths: int, usual: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`usual` and the corners, and Sobol's points. Half of the controls vary smoothly in time."""
    from scipy.stats import qmc

    count, owners = len(levers.levers), levers.owners
    wanted = (_SCREENED if paths == 1 and not levers.most_pieces else _SCREENED_WITH_PATHS) * count
    power = int(np.log2(min(wanted, _MOST_SCREENED)))
    knots = qmc.Sobol(count * _KNOTS, seed=rng).random_base2(power).reshape(-1, _KNOTS, count)
    points = knots[:, 0, owners]
    for number, lever in enumerate(levers.levers):
        places = np.linspace(0, _KNOTS - 1, lever.pieces or 1)
        weights = (1 - abs(places - np.arange(_KNOTS)[:, None])).clip(0)
        points[::2, owners == number] = knots[::2, :, number] @ weights
    corners = (
        np.indices([2] * count).reshape(count, -1).T
        if count <= _MOST_CORNERED
        else np.eye(2)[:, :1].repeat(count, 1)
    )
    return np.vstack([usual, corners[:, owners], points])


def _starts(points: np.ndarray, scores: Scores, levers: Levers, count: int) -> np.ndarray:
    """The best of those that no neighbour beats; and then others, far from those."""
    from scipy.spatial.distance import cdist

    points = points[[row for row in scores.order if np.isfinite(scores.shortfall[row])]]
    gaps = cdist(points, points) / np.sqrt(levers.size)
    near = 3 / np.sqrt(len(levers.levers)) * max(len(points), 1) ** (-1 / len(levers.levers))
    chosen = np.flatnonzero(~np.tril(gaps < min(near, 0.25), -1).any(1))[:count].tolist()
    for row in range(len(points)):
        if len(chosen) < count and gaps[row, chosen].min() > 0.15:
            chosen.append(row)
    return points[chosen]


def _distinct(policies: Sequence[Policy], apart: float) -> list[Policy]:
    kept: list[Policy] = []
    for policy in sorted(policies, key=lambda one: one.rank):
        if all(np.sqrt(np.mean((policy.units - one.units) ** 2)) > apart for one in kept):
            kept.append(policy)
    return kept


def optima(
    problem: Problem, points: np.ndarray, starts: int, known: np.ndarray, rng: np.random.Generator
) -> tuple[Problem, list[Policy]]:
    """The distinct ones, the best first; with the problem, whose constraints now have sizes.

    `points` are from `screen`, and the policies `known` are starts in any case.
    """
    rough = replace(problem, paths=min(problem.paths, SCREENING_PATHS)).sized_by(points)
    problem, scores = replace(rough, paths=problem.paths), rough.at(points)
    with np.errstate(invalid="ignore"):
        scale = usual_size(scores.cost - scores.cost[scores.order[0]], usual_size(scores.cost))
    is_a_control = problem.levers.most_pieces > 0

    def descended(problem: Problem, start: np.ndarray, radius: float) -> Policy:
        descent = Descent.at(problem, scale, start)
        descent.by_slopes(1.0 if is_a_control and not problem.is_rough else radius)
        descent.by_patterns(rng)
        return descent.best

    first = np.vstack([_starts(points, scores, problem.levers, starts), known])
    found = _distinct([descended(rough, start, 0.25) for start in first], _APART)
    if rough.paths < problem.paths:
        first = np.array([one.units for one in _distinct(found, 2 * _APART)[:_MOST_REFINED]])
        refined = [descended(problem, start, 0.1) for start in first]
        to_beat = min((one.rank for one in refined), default=(np.inf, np.inf))
        given = (Descent.at(problem, scale, start).best for start in known)
        refined += [one for one in given if one.rank < to_beat]
        found = _distinct(refined, _APART)
    return problem, [one for one in found if np.isfinite(one.shortfall)]
