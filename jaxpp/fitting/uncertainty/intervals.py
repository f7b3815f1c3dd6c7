"""How well the unknowns are known: curvature, profile likelihood and the bootstrap."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.fitting.problem import Problem
from jaxpp.fitting.search.marquardt import Optima, minimize

_FLAT = 1e-7
_FAINT = 1e-4
_FARTHEST = 14.0  # a profile that is still low a factor of a million away has no end


class Curvature(NamedTuple):
    covariance: np.ndarray  # for unit noise
    blind: np.ndarray  # slopes times this are not 0 if they follow what the data do not see
    unseen: np.ndarray  # the unknowns that take part in such a direction
    rank: int


def curvature(jacobian: np.ndarray, fixed: np.ndarray) -> Curvature:
    # Near 0 or infinity a logarithm has no effect, though the data may bound the value itself.
    effects = np.linalg.norm(jacobian, axis=0)
    faint = (effects > 1e-120 * effects.max()) & (effects < _FAINT * effects.max())
    units = np.where(faint, effects / effects.max(), 1)
    _, values, vectors = np.linalg.svd(jacobian / units, len(jacobian) < jacobian.shape[1])
    values = np.pad(values, (0, len(vectors) - len(values)))
    seen = values > _FLAT * values[0]
    known, unseen = vectors[seen] / units, vectors[~seen] * ~fixed
    covariance, blind = (known.T / values[seen] ** 2) @ known, (unseen / units).T @ unseen
    return Curvature(covariance, blind, (unseen**2).sum(0) > 1e-6, int(seen.sum()))


def critical_value(freedom: Any, level: float) -> Any:
    """Student's t, which for infinite freedom is the normal's."""
    from scipy import special

    return special.stdtrit(np.minimum(freedom, 1e12), (1 + level) / 2)


def profile(
    problem: Problem, theta: np.ndarray, errors: np.ndarray, entries: np.ndarray, rise: float
) -> np.ndarray:
    """Where each entry's profile has risen by `rise` on either side; shape (entries, 2).

    All sides walk outward together, each from its last optimum, and then close in on the crossing.
    An end that cannot be located is NaN.
    """
    unknowns, entry, sign = (
        problem.unknowns,
        np.repeat(entries, 2),
        np.tile([-1.0, 1.0], len(entries)),
    )
    local, held = problem.linearize(theta[None]), entry[:, None] == np.arange(len(theta))
    floor, effect = local.cost[0], np.linalg.norm(local.jacobian[0], axis=0)[entry]
    # An estimate near 0 or infinity has this far to go before it has any effect.
    idle = unknowns.is_log[entry] & (effect > 0)
    jump = np.log(np.maximum(0.02 * np.sqrt(rise) / np.where(idle, effect, np.inf), 1)).clip(0, 300)
    wall = abs(np.where(sign < 0, unknowns.low[entry], unknowns.high[entry]) - theta[entry])
    room = np.minimum(wall, np.where(unknowns.is_log[entry], _FARTHEST + jump, 1e4))
    inner, outer, inner_height, outer_height = (
        np.zeros(len(entry)),
        np.full(len(entry), np.inf),
        np.zeros(len(entry)),
        np.ones(len(entry)),
    )
    best, drift = np.tile(theta, (len(entry), 1)), np.zeros((len(entry), len(theta)))
    ends, first = np.full(len(entry), np.nan), np.clip(0.5 * errors[entry], 1e-9, 0.1)
    first = np.where(jump > 0, 0.5, first)
    for turn in range(70):
        rows = np.flatnonzero(np.isnan(ends))
        if not rows.size:
            break
        with np.errstate(invalid="ignore", divide="ignore"):
            share = ((1 - inner_height) / (outer_height - inner_height)).clip(0.05, 0.95)
            # A profile can jump, and interpolation then only creeps toward the jump.
            share = np.where((outer_height >= 10) | (turn % 4 == 3), 0.5, share)
            growth = np.where(inner_height < 0.01, 3, 1.35)
            reach = np.where(
                np.isinf(outer),
                np.minimum(jump + growth * np.maximum(inner - jump, 0) + first, room),
                inner + share * (outer - inner),
            )[rows]
        value = (theta[entry[rows]] + sign[rows] * reach)[:, None]
        low, high = (np.where(held[rows], value, bound) for bound in (unknowns.low, unknowns.high))
        # The optimum's drift is a good guide until the profile bends, so the old one starts too.
        starts = np.vstack([best[rows] + drift[rows] * (reach - inner[rows])[:, None], best[rows]])
        low, high = np.tile(low, (2, 1)), np.tile(high, (2, 1))
        both = minimize(lambda trial, _: problem.linearize(trial), starts, low, high, 60, 1e-8)
        better = both.cost.reshape(2, -1).argmin(0) * len(rows) + np.arange(len(rows))
        found = Optima(*(a[better] for a in both))
        height = np.sqrt(np.maximum(found.cost - floor, 0) / rise)
        inside, beyond = rows[height < 1], rows[height >= 1]
        drift[inside] = (found.theta - best[rows])[height < 1] / np.maximum(
            reach - inner[rows], 1e-300
        )[height < 1, None]
        best[inside], inner[inside], inner_height[inside] = (
            found.theta[height < 1],
            reach[height < 1],
            height[height < 1],
        )
        outer[beyond], outer_height[beyond] = (
            reach[height >= 1],
            np.minimum(height[height >= 1], 10),
        )
        done = (abs(height - 1) < 1e-3) | (
            (outer - inner < 1e-4 * np.minimum(inner, _FARTHEST))[rows]
        )
        ends[rows[done]] = reach[done]
        open_ended = inside[inner[inside] >= room[inside]]
        ends[open_ended] = np.where(wall[open_ended] > room[open_ended], np.inf, wall[open_ended])
    return (theta[entry] + sign * ends).reshape(-1, 2)


def bootstrap(
    problem: Problem, theta: np.ndarray, spread: Any, count: int, seed: int
) -> np.ndarray:
    """Estimates from `count` data sets simulated from the fit; NaN where one did not converge.

    `spread` is that of each observation.
    """
    mean = problem.means(theta[None])[0][0]
    data = (
        problem.noise.distribution(mean, spread)
        .rvs((count, len(mean)), random_state=np.random.default_rng(seed))
        .astype(float)
    )
    quick, unknowns = replace(problem, plan=replace(problem.plan, rtol=1e-8)), problem.unknowns
    found = minimize(
        lambda trial, rows: quick.linearize(trial, data[rows]),
        np.tile(theta, (count, 1)),
        unknowns.low,
        unknowns.high,
        150,
        1e-7,
    )
    return np.where(found.converged[:, None], found.theta, np.nan)
