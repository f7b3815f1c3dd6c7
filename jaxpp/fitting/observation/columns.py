"""Each column's own kind of noise and limit of detection, with the sizes that are to be fitted."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.fitting.observation import kinds
from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.observation.negative_binomial import LARGEST_DISPERSION
from jaxpp.fitting.observation.observations import Observations

_USUAL_DISPERSION = 10.0
_LEAST_GUESS = 1e-3  # of a sigma, relative to the data


@dataclass(frozen=True)
class Counting:
    """How `data` were counted. `names` and `kinds` have an entry for each column."""

    data: Observations
    names: tuple[str, ...]
    kinds: tuple[ObservationNoise, ...]
    taken: Collection[str] = ()  # the labels of the other unknowns

    @classmethod
    def of(
        cls,
        data: Observations,
        names: Sequence[str],
        noise: Any,
        sizes: str,
        taken: Collection[str],
    ) -> "Counting":
        """`noise` is the name of one kind, or a dict of them by column."""
        each = [noise.get(k, "lognormal") if isinstance(noise, Mapping) else noise for k in names]
        return cls(data, tuple(names), tuple(kinds.KINDS[k](sizes) for k in each), taken)

    @cached_property
    def sized(self) -> list[int]:
        """The observed columns whose noise has a size to be fitted."""
        return [
            int(i)
            for i in np.unique(self.data.column)
            if self.kinds[i].spread_name and self.kinds[i].sizes != "known"
        ]

    @cached_property
    def is_separate(self) -> bool:
        return self.kinds[0].sizes == "separate"

    @cached_property
    def owners(self) -> np.ndarray:
        """Shape (columns, sizes): 1 where a column has that size."""
        owners = np.eye(len(self.names))[:, self.sized]
        return owners if self.is_separate or not self.sized else owners.sum(1, keepdims=True)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        if self.is_separate:
            return tuple(f"{self.kinds[i].spread_name}({self.names[i]})" for i in self.sized)
        plain = [str(self.kinds[i].spread_name) for i in self.sized[:1]]
        return tuple(f"{name}(counts)" if name in self.taken else name for name in plain)

    @property
    def most(self) -> np.ndarray:
        is_count = np.array([kind.counts for kind in self.kinds]) @ self.owners > 0
        return np.where(is_count, LARGEST_DISPERSION, np.inf)

    def guess(self) -> np.ndarray:
        """From how far each value lies off the mean of its neighbours."""
        guesses, data = np.ones(len(self.names)), self.data
        for i in self.sized:
            y = np.where(data.censored[..., i], np.nan, data.y[..., i])
            own = [row[np.isfinite(row)] for row in (np.log(y) if self.kinds[i].in_logs else y)]
            unit = 1.0 if self.kinds[i].in_logs else abs(np.concatenate([[1e-300], *own])).max()
            bends = np.concatenate([np.diff(row, 2) for row in own])
            scatter = np.sqrt(np.mean(bends**2) / 6) if bends.size else 0.3 * unit
            guesses[i] = (
                _USUAL_DISPERSION if self.kinds[i].counts else max(scatter, _LEAST_GUESS * unit)
            )
        return np.exp(np.log(guesses) @ self.owners / np.maximum(self.owners.sum(0), 1))

    def spreads(self, logs: np.ndarray) -> np.ndarray:
        """By column, from the sizes' logarithms. Any known errors are to be multiplied by them."""
        return np.exp(logs @ self.owners.T)

    def reported(self, logs: np.ndarray) -> Any:
        """As `Fit.spread` has them."""
        if self.is_separate:
            return {self.names[i]: float(size) for i, size in zip(self.sized, np.exp(logs))}
        return float(np.exp(logs[0])) if self.sized else None

    def by_kind(self) -> Iterator[tuple[ObservationNoise, np.ndarray]]:
        """Each kind, with a mask of its observations."""
        for name, kind in {kind.name: kind for kind in self.kinds}.items():
            if (own := np.array([k.name == name for k in self.kinds])[self.data.column]).any():
                yield kind, own

    def observed(
        self, mean: np.ndarray, spreads: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulated ones, from means of shape (sets, observations) and spreads by column."""
        each = np.broadcast_to(spreads[..., self.data.column] * self.data.weights, mean.shape)
        values = np.full(mean.shape, np.nan)
        for kind, own in self.by_kind():
            own = own & np.isfinite(mean)
            values[own] = kind.distribution(mean[own], each[own]).rvs(random_state=rng)
        return values
