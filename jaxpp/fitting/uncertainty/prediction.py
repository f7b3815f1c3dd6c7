"""A fitted trajectory with its bands."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxpp.fitting.observation.interface import Band, ObservationNoise
from jaxpp.results.base import Result, table

_ROWS_SHOWN = 6


class Prediction(Result):
    """A fit's trajectory with its bands: the result of `Fit.predict` and `Fit.forecast`.

    Attributes:
        species: the names along the arrays' last axis: the species, then any observed expressions.
        t, y: the times, and the trajectory, of shape `(time, species)`.
        low, high: the confidence band of the population itself.
        new_low, new_high: the prediction band, which holds the noise of a new count too; NaN where
            the size of that noise is not known.
        level: of the bands.
        remarks: any doubts about them.
        is_median: whether `y` is the median of a population that is noisy in itself.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: p["r"] * (1 - x / 100), species=["N"], params={"r": 1})
        >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
        >>> band = fit.predict([5])
        >>> bool((band.new_low < band.low).all())
        True
    """

    species: tuple[str, ...]
    t: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    new_low: np.ndarray
    new_high: np.ndarray
    level: float | None = None
    remarks: tuple[str, ...] = ()
    is_median: bool = False  # of a population that is noisy in itself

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
        title = f"The {'median' if self.is_median else 'mean'}, with its {share}band"
        return "\n".join([title, *table(("t", *self.species), rows), *self.remarks])


def edges(mean: np.ndarray, reach: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Of a band that reaches that far below and above, in logarithms where it is `positive`."""
    signed = reach * np.array([-1.0, 1.0])[:, None, None]
    with np.errstate(all="ignore"):
        return np.where(positive, np.where(mean == 0, 0, mean * np.exp(signed)), mean + signed)


def of_new_counts(
    kinds: Sequence[ObservationNoise],
    spread: np.ndarray,
    mean: np.ndarray,
    band: np.ndarray,
    critical: np.ndarray,
    level: float,
) -> np.ndarray:
    """The edges of a band, widened by each column's noise."""
    critical, sides = np.broadcast_to(critical, len(kinds)), np.array([[-1.0], [1.0]])
    with np.errstate(all="ignore"):
        error = abs(band - mean) / critical
        relative = np.nan_to_num(abs(np.log(band.clip(0) / mean)), posinf=np.inf) / critical
        columns = [
            kind.new_observation(
                Band(mean[:, i], error[..., i], relative[..., i], sides * critical[i], level),
                spread[i],
            )
            for i, kind in enumerate(kinds)
        ]
    return np.stack(columns, -1)
