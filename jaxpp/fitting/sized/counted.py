"""The likelihood of a population without noise of its own, with any mixture of counting errors."""

from dataclasses import dataclass

import numpy as np

from jaxpp.fitting.observation.interface import SMALLEST_MEAN, ObservationNoise
from jaxpp.fitting.sized.interface import Sized, Terms

_STEP = 1e-3  # in deviations, for the derivatives of a censored count's chance


def _censored(
    kind: ObservationNoise, limit: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The log chance, its slope and curvature by the mean, and its slope by the log spread."""

    def chance(shift: np.ndarray | float, factor: float = 1.0) -> np.ndarray:
        moved = mean + shift if kind.is_signed else np.maximum(mean + shift, SMALLEST_MEAN)
        return kind.log_below(limit, moved, np.log(moved), spread * factor)

    step = _STEP * np.sqrt(kind.variance(mean, spread))
    step = step if kind.is_signed else np.clip(step, SMALLEST_MEAN, _STEP * mean + SMALLEST_MEAN)
    here, above, below = chance(0.0), chance(step), chance(-step)
    by_size = (chance(0.0, np.exp(_STEP)) - chance(0.0, np.exp(-_STEP))) / (2 * _STEP)
    slope, bend = (above - below) / 2, 2 * here - above - below
    # In the logarithm of the mean, the chance is concave.
    bend -= 0 if kind.is_signed else slope * step / np.maximum(mean, SMALLEST_MEAN)
    return here, slope / step, np.sqrt(np.maximum(bend, slope**2 / 100)) / step, by_size


@dataclass(frozen=True)
class Counted(Sized):
    def _compared(
        self, theta: np.ndarray, values: np.ndarray, mean: np.ndarray, log_mean: np.ndarray
    ) -> np.ndarray:
        """For each observation: its log density, and two residuals, each with its weights by the
        solver's coordinate and by the log spread.
        """
        from scipy.special import gammaln

        data = self.counting.data
        spreads = self.counting.spreads(theta[:, self.width :])[:, data.column] * data.weights
        values, parts = np.broadcast_to(values, mean.shape), np.zeros((6, *mean.shape))
        in_logs = self.problem.in_logs[data.column]
        for kind, own in self.counting.by_kind():
            given = (values[:, own], mean[:, own], log_mean[:, own], spreads[:, own])
            _, residual, weight = kind.linearized(*given)
            weight = np.where(in_logs[own], weight, kind.plain_weight(weight, given[1]))
            unit = 1 if kind.counts else given[3]
            _, *of_size = kind.by_size(*given)
            density = kind.log_density(*given, np, gammaln)
            parts[:5, :, own] = density, residual / unit, weight / unit, *of_size
            if data.limits is None:
                continue
            limits = np.broadcast_to(data.limits[data.column], mean.shape)
            if (under := own & (values < limits)).any():
                chance, slope, root, by_size = _censored(
                    kind, limits[under], mean[under], spreads[under]
                )
                matters = (root > 0) & (slope != 0)
                residual = np.where(matters, slope / root, 0)
                weight = np.where(matters, root * np.where(in_logs, mean, 1)[under], 0)
                none = np.zeros_like(chance)
                parts[:, under] = (
                    chance,
                    residual,
                    weight,
                    none,
                    none,
                    np.where(matters, by_size / residual, 0),
                )
        return parts

    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        means = self.problem.means(theta[:, : self.width])
        with np.errstate(all="ignore"):
            return self._compared(theta, self.counting.data.values, *means)[0]

    def terms(self, theta: np.ndarray, data: np.ndarray | None = None) -> Terms:
        given = self.counting.data
        paths = self.problem.paths(theta[:, : self.width], given.t)
        mean, log_mean, slopes = (part[:, given.seen] for part in paths[:3])
        owners = self.counting.owners[given.column]
        with np.errstate(all="ignore"):
            density, residual, weight, size_residual, size_weight, cross = self._compared(
                theta, given.values if data is None else data, mean, log_mean
            )
            first = np.concatenate([slopes * weight[..., None], owners * cross[..., None]], -1)
            second = np.concatenate([np.zeros_like(slopes), owners * size_weight[..., None]], -1)
            residuals, jacobian = np.hstack([residual, size_residual]), np.hstack([first, second])
            score = (residuals[:, None] @ jacobian)[:, 0]
        return Terms(density, residual, score, residuals, jacobian)
