"""What follows from a fit's optimum: bands, simulated data, and draws to carry forward."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.fitting.internals import Internals
from jaxpp.fitting.objective import Objective
from jaxpp.fitting.observation.columns import Counting
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.uncertainty import intervals, prediction
from jaxpp.fitting.uncertainty.bands import Bands
from jaxpp.fitting.uncertainty.bootstrap import refits
from jaxpp.fitting.uncertainty.prediction import Prediction
from jaxpp.modeling.model import Model

DRAWS = 1000  # of the unknowns


@dataclass(frozen=True)
class Inference:
    """For a population without noise of its own. `process.inference` has the other kind."""

    objective: Objective
    problem: Problem
    counting: Counting
    kept: Internals
    models: tuple[Model, ...]  # each series' fitted one
    spreads: np.ndarray  # by column: NaN where not known; of known errors, their median
    open: np.ndarray  # a mask of the unknowns that the data do not determine
    options: Mapping[str, Any]

    @property
    def width(self) -> int:
        """How many unknowns come before any sizes of the noise."""
        return len(self.problem.unknowns.guess)

    @property
    def has_known_size(self) -> bool:
        return not self.counting.sized and self.objective is self.problem

    def critical(self, level: float, freedom: Any = None) -> Any:
        freedom = self.kept.freedom if freedom is None else freedom
        return intervals.critical_value(np.inf if self.has_known_size else freedom, level)

    @cached_property
    def waking(self) -> np.ndarray:
        theta = self.kept.theta
        jacobian = self.objective.linearize(theta[None]).jacobian[0]
        rise = float(self.objective.rise(self.critical(0.95), self.kept.variance))
        return intervals.waking(self.objective, theta, jacobian, rise)

    def values(self, theta: np.ndarray, series: int) -> dict[str, np.ndarray]:
        """The fitted parameters of one series, with a first axis for the candidates."""
        values = self.problem.values_of(theta, series)
        return {name: values[name] for name in self.problem.unknowns.free}

    def predicted(self, series: int, t: np.ndarray, level: float) -> Prediction:
        problem, kinds = self.problem, self.counting.kinds
        left = self.kept.column_freedom if self.counting.is_separate else np.zeros(1)
        critical = self.critical(level, np.where(left > 0, left, self.kept.freedom))
        # What was compared as a logarithm, or counted, cannot be negative either.
        is_unsigned = np.array([not kind.is_signed for kind in kinds])
        positive = problem.in_logs | (problem.data.seen.any((0, 1)) & is_unsigned)
        bands = Bands(self.objective, problem, self.kept, series, t, positive)
        band = prediction.edges(
            bands.mean, bands.reaches(np.asarray(critical), self.open), positive
        )
        new = prediction.of_new_counts(kinds, self.spreads, bands.mean, band, critical, level)
        return Prediction(problem.columns, t, bands.mean, band[0], band[1], new[0], new[1], level)

    def true_values(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """What the observations measure, in each of `count` simulated data sets."""
        return self.problem.means(self.kept.theta[None, : self.width])[0].repeat(count, 0)

    def bootstrap(self, count: int, rng: np.random.Generator, scales: Any = 1.0) -> np.ndarray:
        """`scales` multiplies each data set's sigma."""
        is_sigma = np.array([kind.has_sigma for kind in self.counting.kinds])
        spreads = self.spreads if self.counting.data.errors is None else np.ones(len(is_sigma))
        spreads = np.nan_to_num(spreads, nan=1) * np.where(is_sigma, scales, 1)
        data = self.counting.observed(self.true_values(count, rng), spreads, rng)
        # A refit could never leave a value that is as good as 0.
        return refits(self.objective, self.kept.theta + self.waking, data)

    @cached_property
    def draws(self) -> np.ndarray:
        """Of the unknowns: refits, with a sigma that is as uncertain as the data leave it."""
        rng, freedom = np.random.default_rng(0), self.kept.freedom
        theta = self.bootstrap(DRAWS, rng, np.sqrt(freedom / rng.chisquare(freedom, (DRAWS, 1))))
        return theta[np.isfinite(theta).all(1)]

    def last_states(
        self, theta: np.ndarray, rows: np.ndarray, series: int, rng: np.random.Generator
    ) -> np.ndarray:
        """At a series' last time, for those rows of `theta`."""
        ends = self.problem.data.t[:, [0, -1]]
        mean = self.problem.loosened().trajectories(theta[:, : self.width], ends)[0]
        return mean[rows, series, 1, : len(self.problem.model.species)]
