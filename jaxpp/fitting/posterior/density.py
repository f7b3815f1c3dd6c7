"""The posterior's log density and its gradient, in coordinates that have no bounds."""

from dataclasses import dataclass

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.posterior.priors import Prior
from jaxpp.fitting.sized.interface import Sized

_STEP = 1e-5  # for a prior's slope, in the coordinates of the sampler


@dataclass
class Density:
    """A point has a coordinate for each entry of `priors`. Far from a bound it is the unknown
    itself, in units of `scale`. Near one it is a logarithm, and between two near ones a logit.
    """

    likelihood: Sized
    priors: dict[int, Prior]
    scale: np.ndarray  # of each coordinate: about the posterior's width

    def __post_init__(self) -> None:
        unknowns, self.entries = self.likelihood.unknowns, np.array(list(self.priors))
        ends = unknowns.bounded_values(np.array([unknowns.low, unknowns.high]))
        supports = np.transpose([prior.support for prior in self.priors.values()])
        ends[0, self.entries] = np.maximum(ends[0, self.entries], supports[0])
        ends[1, self.entries] = np.minimum(ends[1, self.entries], supports[1])
        for i in self.entries[ends[0, self.entries] >= ends[1, self.entries]]:
            raise InputError(
                f"The prior of {unknowns.labels[i]} lies outside the bounds that it had in the "
                "fit. Change the prior, or fit again with other bounds=."
            )
        is_open = np.isinf(ends) | (unknowns.is_log & (ends == 0))
        self.low, self.high = np.where(is_open, [[-np.inf], [np.inf]], unknowns.transformed(ends))[
            :, self.entries
        ]
        self.has_low, self.has_high = np.isfinite(self.low), np.isfinite(self.high)

    def _unknowns(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moving entries of theta, and the logarithms of their slopes by the coordinates."""
        above, below = np.logaddexp(0, points), np.logaddexp(0, -points)
        width, both = self.high - self.low, self.has_low & self.has_high
        cases = [both, self.has_low, self.has_high]
        with np.errstate(invalid="ignore"):
            between = self.low + width * np.exp(-below)
            theta = np.select(
                cases,
                [between, self.low + self.scale * above, self.high - self.scale * below],
                self.scale * points,
            )
        slopes = np.select(cases, [-above - below, -below, -above], 0 * points)
        return theta, slopes + np.log(np.where(both, width, self.scale))

    def theta(self, points: np.ndarray) -> np.ndarray:
        whole = np.tile(self.likelihood.unknowns.guess, (len(points), 1))
        whole[:, self.entries] = self._unknowns(points)[0]
        return whole

    def point(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `theta`. What lies on a bound or beyond is taken a little inside."""
        theta, both = theta[..., self.entries], self.has_low & self.has_high
        with np.errstate(all="ignore"):
            margin = 0.1 * np.minimum(self.scale, self.high - self.low)
            theta = theta.clip(self.low + margin, self.high - margin)
            up, down = (theta - self.low) / self.scale, (self.high - theta) / self.scale
            cases = [
                np.log(up / down),
                up + np.log(-np.expm1(-up)),
                -down - np.log(-np.expm1(-down)),
            ]
        return np.select([both, self.has_low, self.has_high], cases, theta / self.scale)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        return np.exp(self._unknowns(points)[1])

    def log_priors(self, points: np.ndarray) -> np.ndarray:
        """Of each coordinate."""
        unknowns, (theta, logs) = self.likelihood.unknowns, self._unknowns(points)
        is_log, own = unknowns.is_log[self.entries], self.entries
        with np.errstate(all="ignore"):
            values = np.where(
                is_log, np.exp(theta), unknowns.origin[own] + theta * unknowns.unit[own]
            )
            alike: dict[int, list[int]] = {}  # SciPy takes as long for one value as for hundreds
            for column, prior in enumerate(self.priors.values()):
                alike.setdefault(id(getattr(prior.log_density, "__self__", prior)), []).append(
                    column
                )
            for columns in alike.values():
                logs[:, columns] += self.priors[own[columns[0]]].log_density(values[:, columns])
        return logs + np.where(is_log, theta, 0)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus infinity, with no slope, where the model cannot be solved."""
        unknowns, is_finite = self.likelihood.unknowns, np.isfinite(points).all(1)
        points = np.where(is_finite[:, None], points, 0)
        near = self.log_priors(np.vstack([points, points + _STEP, points - _STEP]))
        here, above, below = near.reshape(3, *points.shape)
        terms = self.likelihood.terms(self.theta(points).clip(unknowns.low, unknowns.high))
        with np.errstate(all="ignore"):
            value = terms.log_density.sum(1) + here.sum(1)
            slope = terms.score[:, self.entries] * self.slopes(points) + (above - below) / (
                2 * _STEP
            )
        is_finite &= np.isfinite(value) & np.isfinite(slope).all(1)
        return np.where(is_finite, value, -np.inf), np.where(is_finite[:, None], slope, 0)

    def information(self, point: np.ndarray) -> np.ndarray:
        """About minus the second derivative, and positive definite."""
        jacobian = self.likelihood.linearize(self.theta(point[None])).jacobian[0]
        jacobian = np.nan_to_num(jacobian[:, self.entries] * self.slopes(point[None]))
        here, above, below = self.log_priors(point + np.array([[0], [1e-2], [-1e-2]]))
        bend = np.nan_to_num(2 * here - above - below, posinf=0) * 1e4
        return jacobian.T @ jacobian + np.diag(np.maximum(bend, 0.02))

    def climbed(self, point: np.ndarray) -> np.ndarray:
        """To near the mode, which a strong prior moves away from the fit. By scoring steps."""
        shares = np.append(0, 0.5 ** np.arange(-1, 10))[:, None]
        for _ in range(40):
            step = np.linalg.solve(self.information(point), self(point[None])[1][0])
            values = self(point + shares * step)[0]
            point = point + shares[values.argmax()] * step
            if not values.max() > values[0] + 0.01:
                break
        return point
