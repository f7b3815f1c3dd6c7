"""Starts that oscillate as the data do, whatever their phase.

A flat line fits better than a cycle that is out of step, so descents tend to damp a model's
oscillation away. Comparing means and periodograms has no such pull. Differential evolution
(Storn and Price 1997) searches on that measure, with all its candidates in one batch.
"""

import numpy as np

from jaxpp.fitting.problem import Problem

_GENERATIONS = 30
_MOST_FREQUENCIES = 64
_PHASES = 16


class Rhythm:
    """The mean and the cumulative periodogram of each observed series."""

    def __init__(self, problem: Problem) -> None:
        self.problem, data = problem, problem.data
        self.in_logs = problem.noise.in_logs
        # Each half counts by itself, or one big transient would pass for a lasting cycle.
        self.series = [
            (one, rows, i, self._waves(data.t[one, rows]))
            for one, i in np.ndindex(data.y.shape[::2])
            for rows in np.array_split(np.flatnonzero(data.seen[one, :, i]), 2)
            if len(set(data.t[one, rows])) > 3
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            # Columns with sizes of their own count alike, whatever their units.
            plain = self.in_logs or problem.noise.sizes == "shared"
            self.units = 1 if plain else np.nan_to_num(abs(data.y)).max((0, 1)) + 1e-300
            self.target = self.features((np.log(data.y) if self.in_logs else data.y)[None])

    @staticmethod
    def affordable(problem: Problem) -> bool:
        """Whether a population of some hundreds fits in memory."""
        return problem.data.y.size <= 10_000 and problem.unknowns.count <= 30

    @staticmethod
    def _waves(t: np.ndarray) -> np.ndarray:
        turns = np.unique(np.geomspace(1, len(t) / 2, _MOST_FREQUENCIES).round())[::-1]
        return np.exp(2j * np.pi * np.outer((t - t[0]) / np.ptp(t), turns)) * 2**0.5 / len(t)

    def features(self, values: np.ndarray) -> np.ndarray:
        """Shape (candidates, features), from values of shape (candidates, *data.y.shape)."""
        parts, values = [np.zeros((len(values), 0))], values / self.units
        for one, rows, i, waves in self.series:
            series = values[:, one, rows, i]
            mean = series.mean(1, keepdims=True)
            power = np.cumsum(abs((series - mean) @ waves) ** 2, 1)
            parts += [0.5 * mean, np.sqrt(power / waves.shape[1])]
        return np.hstack(parts)

    def distance(self, theta: np.ndarray) -> np.ndarray:
        """How unlike the data's each candidate's rhythm is; infinite where the solve fails."""
        with np.errstate(all="ignore"):
            values = self.problem.trajectories(theta)[self.in_logs]
            return np.fmin(((self.features(values) - self.target) ** 2).sum(1), np.inf)

    def evolved(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The population `theta` after evolving, the most alike first. Only parameters change."""
        unknowns, distance, size = self.problem.unknowns, self.distance(theta), len(theta)
        is_parameter = np.arange(theta.shape[1]) < unknowns.count
        for _ in range(_GENERATIONS):
            leader = theta[rng.choice(np.argsort(distance)[: size // 8], size)]
            a, b = theta[rng.integers(size, size=(2, size))]
            move = rng.uniform(0.3, 0.9, (size, 1)) * (leader - theta + a - b)
            trial = (theta + move * is_parameter).clip(unknowns.low, unknowns.high)
            tried = self.distance(trial)
            theta = np.where((tried < distance)[:, None], trial, theta)
            distance = np.minimum(tried, distance)
        return theta[np.argsort(distance)]

    def in_phase(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The candidates, started from points all along their own paths; the best fits first."""
        problem, unknowns, data = self.problem, self.problem.unknowns, self.problem.data
        rows = np.repeat(np.arange(len(theta)), _PHASES)
        places = rng.integers(data.t.shape[1], size=(len(rows), len(data.t)))
        places[::_PHASES] = 0
        with np.errstate(all="ignore"):
            y0 = problem.trajectories(theta)[0][rows[:, None], np.arange(len(data.t)), places]
            y0 = y0[..., : data.absent.shape[1]]
            values = np.hstack(
                [unknowns.values(theta)[rows, : unknowns.count], y0.reshape(len(rows), -1)]
            )
            moved = np.where(unknowns.is_log, np.log(values), values / unknowns.unit)
            theta = np.where(np.isfinite(moved), moved, theta[rows]).clip(
                unknowns.low, unknowns.high
            )
            mean, log_mean = (a[:, data.seen] for a in problem.trajectories(theta))
            cost = problem.compared(data.values, mean, log_mean, data.seen)[0]
        return theta[np.argsort(cost)]
