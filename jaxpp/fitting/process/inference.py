"""Bands, simulated data and draws, for a fit with process noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.fitting.inference import DRAWS, Inference
from jaxpp.fitting.process import states
from jaxpp.fitting.process.filtering import Filter
from jaxpp.fitting.process.moments import Belief
from jaxpp.fitting.process.particles import paths
from jaxpp.fitting.uncertainty.prediction import Prediction

_PATHS = 4000
_SMOOTHED_DRAWS = 50
_MOST_VALUES = 2**24  # of all paths together; with many times there are fewer paths
_WIDEST_ERROR = 1.5  # of a logarithm, for a draw's direction
_RADIAL_STEPS = 4


@dataclass(frozen=True)
class ProcessInference(Inference):
    objective: Filter

    @cached_property
    def draws(self) -> np.ndarray:
        """Each Gaussian draw is moved along its ray from the optimum, until the likelihood has
        fallen as far as the Gaussian's has (the random map of Morzfeld and others 2012).
        """
        rng, process, theta = np.random.default_rng(0), self.objective.loosened(), self.kept.theta
        unknowns, freedom = process.unknowns, self.kept.freedom
        local = process.linearize(theta[None])
        moves = ~unknowns.fixed & (self.waking == 0)
        jacobian = local.jacobian[0][:, moves]
        information = jacobian.T @ jacobian + np.eye(moves.sum()) / _WIDEST_ERROR**2
        normal = rng.normal(size=(DRAWS // 2, moves.sum()))
        normal *= np.sqrt(self.kept.variance * freedom / rng.chisquare(freedom, (len(normal), 1)))
        rays = np.zeros((DRAWS, len(theta)))
        rays[::2, moves] = normal @ np.linalg.inv(np.linalg.cholesky(information))
        rays[1::2] = -rays[::2]
        aim, length = np.linalg.norm(rays[:, moves] @ jacobian.T, axis=1), np.ones((DRAWS, 1))
        for _ in range(_RADIAL_STEPS):
            trial = (theta + length * rays).clip(unknowns.low, unknowns.high)
            height = np.sqrt(np.maximum(process.costs(trial) - local.cost[0], 1e-12))
            length = np.minimum(length * (aim / height).clip(0.3, 1.5)[:, None] ** 0.8, 3)
        return (self._off_the_edges(rng) + length * rays).clip(unknowns.low, unknowns.high)

    def _off_the_edges(self, rng: np.random.Generator) -> np.ndarray:
        """The centre of each draw. No ray leads away from an estimate of 0 or infinity, so half of
        the draws go part of the way to the other end of its interval, as a variance would.
        """
        theta, points = self.kept.theta, self.kept.points
        centres = np.tile(theta, (DRAWS, 1))
        assert points is not None
        for i in np.flatnonzero(self.waking):
            end = points[(np.sign(self.waking[i]) * points[:, i]).argmax()]
            share = np.maximum(rng.normal(size=DRAWS) / self.critical(0.95), 1e-6)
            if not self.open[i] or self.waking[i] < 0:
                centres += share[:, None] * (end - theta).clip(-_WIDEST_ERROR, _WIDEST_ERROR)
                centres[:, i] = end[i] + np.sign(self.waking[i]) * np.log(share) / 2
        return centres

    def last_states(
        self, theta: np.ndarray, rows: np.ndarray, series: int, rng: np.random.Generator
    ) -> np.ndarray:
        process, most = (
            self.objective.loosened(),
            _MOST_VALUES // (8 * self.counting.data.y.size) + 1,
        )
        parts = (
            process.beliefs(theta[i : i + most], series)[0].after
            for i in range(0, len(theta), most)
        )
        last = [Belief(part.mean[:, -1], part.covariance[:, -1]) for part in parts]
        belief = Belief(*(np.concatenate(part)[rows] for part in zip(*last)))
        points = states.scattered(belief, rng.normal(size=belief.mean.shape))
        return states.densities(process, series, points)

    def _smoothed(
        self, series: int, t: np.ndarray, rows: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """States at `t` for the first draws, of which `rows` are wanted; and the estimate's."""
        theta = np.vstack([self.draws[: rows.max() + 1], self.kept.theta])
        beliefs, places = self.objective.loosened().beliefs(theta, series, t)
        mean, covariance = (part[:, places] for part in states.smoothed(beliefs))
        normal = rng.normal(size=(len(rows), 1, mean.shape[-1]))
        points = np.empty((len(rows), *mean.shape[1:]))
        for row in np.unique(rows):
            points[rows == row] = states.scattered(
                Belief(mean[row], covariance[row]), normal[rows == row]
            )
        return tuple(states.densities(self.objective, series, u) for u in (points, mean[-1:]))  # type: ignore[return-value]

    def _ahead(
        self, series: int, t: np.ndarray, rows: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        start = self.last_states(self.draws, rows, series, rng)
        works = np.isfinite(start).all(1)
        values = self.values(self.draws[rows[works]], series)
        x = np.full((len(rows), len(t), start.shape[1]), np.nan)
        t0 = self.counting.data.t[series, -1]
        x[works] = paths(self.models[series], start[works], t0, t, values, seed=0, **self.options)
        return x

    def _quantiles(
        self, series: int, t: np.ndarray, x: np.ndarray, rows: np.ndarray, level: float
    ) -> np.ndarray:
        """The median, the band, and the band of a new count; shape (5, times, columns)."""
        process, theta, counting = self.objective, self.draws[rows], self.counting
        x = states.with_expressions(process, series, t, x, self.problem.values_of(theta, series))
        spreads = counting.spreads(theta[:, self.width :])
        spreads = spreads * (self.spreads if counting.data.errors is not None else 1)
        new = np.full(x.shape, np.nan)
        for i in np.unique(counting.data.column):
            for k in range(len(t)):  # the same random numbers at each time keep the edges smooth
                works = (
                    abs(x[:, k, i]) < 1e15 if counting.kinds[i].counts else np.isfinite(x[:, k, i])
                )
                mean = x[works, k, i] if counting.kinds[i].is_signed else x[works, k, i].clip(0)
                noise = counting.kinds[i].distribution(mean, spreads[works, i])
                new[works, k, i] = noise.rvs(random_state=np.random.default_rng(1))
        sides = [(1 - level) / 2, (1 + level) / 2]
        return np.vstack([_quantiles(x, [0.5, *sides]), _quantiles(new, sides)])

    def predicted(self, series: int, t: np.ndarray, level: float) -> Prediction:
        """Smoothed up to the last count. From there on, paths from the filtered state."""
        rng, is_later = np.random.default_rng(0), t > self.counting.data.t[series, -1]
        count = int(np.clip(_MOST_VALUES // (len(t) * len(self.counting.names)), DRAWS, _PATHS))
        bands, remarks = np.empty((5, len(t), len(self.counting.names))), []
        if (early := t[~is_later]).size:
            rows = np.arange(count) % _SMOOTHED_DRAWS
            x, median = self._smoothed(series, early, rows, rng)
            bands[:, ~is_later] = self._quantiles(series, early, x, rows, level)
            values = self.problem.values_of(self.kept.theta[None], series)
            bands[0, ~is_later] = states.with_expressions(
                self.objective, series, early, median, values
            )[0]
        if (later := t[is_later]).size:
            rows = np.arange(count) % len(self.draws)
            x = self._ahead(series, later, rows, rng)
            bands[:, is_later] = self._quantiles(series, later, x, rows, level)
            if (failed := np.isnan(x[:, -1]).any(1).mean()) > 0.001:
                remarks.append(
                    f"{failed:.1%} of the paths could not be solved to the end. Each counts as "
                    "outside the band, on both sides."
                )
        fields: dict[str, Any] = dict(zip(("y", "low", "high", "new_low", "new_high"), bands))
        said = tuple(remarks)
        return Prediction(
            self.problem.columns, t, **fields, level=level, remarks=said, is_median=True
        )

    def true_values(self, count: int, rng: np.random.Generator) -> np.ndarray:
        data, theta, process = self.counting.data, self.kept.theta[None], self.objective
        values = np.empty((count, *data.y.shape))
        for series, (model, t) in enumerate(zip(self.models, data.t)):
            start = states.smoothed(process.beliefs(theta, series)[0]).mean[0, 0]
            y0 = np.tile(states.densities(process, series, start), (count, 1))
            x = paths(model, y0, t[0], t, None, seed=int(rng.integers(2**48)), **self.options)
            values[:, series] = states.with_expressions(
                process, series, t, x, self.problem.values_of(theta, series)
            )
        return values[:, data.seen]


def _quantiles(x: np.ndarray, shares: list[float]) -> np.ndarray:
    """Over the first axis. A NaN could be anything, so it widens a band, and many hide a median."""
    ordered, works = np.sort(x, 0), np.isfinite(x).sum(0)
    failed, parts = len(x) - works, []
    for share in shares:
        place = 0.5 * works if share == 0.5 else share * len(x) - failed * (share < 0.5)
        value = np.take_along_axis(ordered, np.clip(place, 0, len(x) - 1).astype(int)[None], 0)[0]
        beyond = np.where(place < 0, np.where(ordered[0] >= 0, 0, -np.inf), np.inf)
        parts.append(
            np.where(
                (works == 0) | ((share == 0.5) & (failed > works)),
                np.nan,
                np.where((place < 0) | (place >= works), beyond, value),
            )
        )
    return np.array(parts)
