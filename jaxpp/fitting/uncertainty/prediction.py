"""A fitted trajectory with its bands."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxpp.fitting.internals import Internals
from jaxpp.fitting.observation.interface import Band
from jaxpp.fitting.problem import Problem
from jaxpp.results.base import Result, table

_ROWS_SHOWN = 6


class Prediction(Result):
    """The fit at times `t`; each array has shape `(time, species)`, then any observed expressions.

    `low` to `high` is the confidence band of the mean, by linearisation. `new_low` to `new_high`
    is the prediction band, which holds the noise of a new observation too; it is NaN where the
    size of that noise is not known.
    """

    species: tuple[str, ...]
    t: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    new_low: np.ndarray
    new_high: np.ndarray
    level: float | None = None

    dims: ClassVar = dict.fromkeys(("y", "low", "high", "new_low", "new_high"), ("t", "species"))

    def coordinates(self) -> dict[str, Any]:
        return super().coordinates() | {"t": (("t",), self.t)}

    def summary(self) -> str:
        shown = np.unique(np.linspace(0, len(self.t) - 1, _ROWS_SHOWN).round().astype(int))
        rows = [
            (
                f"{self.t[k]:g}",
                *map("{:.4g} ({:.4g} to {:.4g})".format, self.y[k], self.low[k], self.high[k]),
            )
            for k in shown
        ]
        share = f"{100 * self.level:g}% " if self.level else ""
        return "\n".join([f"The mean, with its {share}band", *table(("t", *self.species), rows)])


def predicted(
    problem: Problem,
    kept: Internals,
    series: int,
    t: np.ndarray,
    spread: np.ndarray,
    critical: np.ndarray,
    level: float,
) -> Prediction:
    """`spread` and `critical` are by column."""
    times = np.repeat(problem.data.t[:, :1], len(t) + 1, 1)
    times[series, 1:] = t
    patient = replace(problem, plan=replace(problem.plan, max_steps=None))
    paths, noise, logs = patient.paths(kept.theta[None], times), problem.noise, problem.in_logs
    mean, slopes = paths.mean[0, series, 1:], paths.slopes[0, series, 1:]
    error = np.sqrt(((slopes @ kept.covariance) * slopes).sum(-1).clip(0))
    # A trajectory that moves along a direction that the data do not see is not known at all.
    error[abs(slopes @ kept.blind).max(-1) > 1e-4 * abs(slopes).max((0, 2))] = np.inf
    reach = critical * np.array([-1.0, 1.0])[:, None, None]
    with np.errstate(all="ignore"):
        plain = np.where(logs, mean * error, error)
        relative = np.nan_to_num(plain / mean, posinf=np.inf)
        # What was compared as a logarithm, or counted, cannot be negative either.
        positive = logs | (problem.data.seen.any((0, 1)) & (not noise.is_signed))
        band = np.where(
            positive, np.where(mean == 0, 0, mean * np.exp(reach * relative)), mean + reach * error
        )
        new = noise.new_observation(Band(mean, plain, relative, reach, level), spread)
    return Prediction(
        species=problem.columns,
        t=t,
        y=mean,
        low=band[0],
        high=band[1],
        new_low=new[0],
        new_high=new[1],
        level=level,
    )
