"""`summarize`: quantiles, fates and first passages of a batch, with no trajectories kept."""

from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.engine.status import Status, count_statuses
from jaxpp.engine.streams import NoisyOptions
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers
from jaxpp.results.base import Result, counted, noise_notes, numbers, solver_notes, table
from jaxpp.results.provenance import recorded
from jaxpp.simulation.batches import Members, checked
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.simulate import Run
from jaxpp.simulation.times import direction

_FINEST = 2.0**-14
_MOST_BINS = 2**21
_SPAN = 2**40  # bins per column
_LINEAR_BELOW = 1e-9  # a signed value is binned by its asinh in this unit


class Summary(Result):
    """A batch in aggregate. Shares are of all members.

    Attributes:
        model, settings: the model that was run, and the options in force.
        t, quantiles: as given.
        y, log_y: the `quantiles` over members, shape `(quantile, time, species)`, each within the
            relative error `resolution`. Members that had failed by then are left out.
        resolution: the relative error of a quantile.
        persisting, dying: the share of each `Fate`, shape `(species,)`.
        above: the share that has never been below the threshold, shape `(time, species)`.
        first_below: quantiles of the time of first falling below it, shape `(quantile, species)`;
            infinite where fewer members than that ever did.
        statuses: the number of members with each `Status`.
        stiff: the number of members that were redone with an implicit solver.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.summarize(pp.models.lotka_volterra, pp.cloud([1, 1], [2, 2]), t=[0, 1, 2])
        >>> found.y.shape
        (5, 3, 2)
    """

    model: Model
    settings: dict[str, Any]
    t: np.ndarray
    quantiles: np.ndarray
    y: np.ndarray
    log_y: np.ndarray
    resolution: float
    persisting: np.ndarray
    dying: np.ndarray
    above: np.ndarray | None
    first_below: np.ndarray | None
    statuses: np.ndarray
    stiff: int

    dims: ClassVar = {
        **dict.fromkeys(("y", "log_y"), ("quantile", "t", "species")),
        **dict.fromkeys(("persisting", "dying"), ("species",)),
        "above": ("t", "species"),
        "first_below": ("quantile", "species"),
    }

    def coordinates(self) -> dict[str, Any]:
        return super().coordinates() | {
            "t": (("t",), self.t),
            "quantile": (("quantile",), self.quantiles),
        }

    def summary(self) -> str:
        rows = [
            (
                name,
                numbers(self.y[:, -1, i], 4),
                f"{self.persisting[i]:.1%}",
                f"{self.dying[i]:.1%}",
            )
            for i, name in enumerate(self.model.species)
        ]
        title = (
            f"{self.model.name}: {counted(int(self.statuses.sum()), 'member')} at t = "
            f"{self.t[-1]:g}"
        )
        header = ("species", f"quantiles {numbers(self.quantiles)}", "holding", "dying out")
        return "\n".join(
            [
                title,
                *table(header, rows),
                *solver_notes(self.statuses, self.stiff),
                *noise_notes(self.settings),
            ]
        )


class _Histograms:
    """One sparse histogram per column. Counts add up, so chunks may come in any order."""

    def __init__(self, columns: int) -> None:
        self.columns, self.width = columns, _FINEST
        self.keys: np.ndarray = np.zeros(0, np.int64)
        self.counts: np.ndarray = np.zeros(0)

    def add(self, values: np.ndarray) -> None:
        rows, columns = np.nonzero(~np.isnan(values))
        bins = np.floor(values[rows, columns] / self.width).clip(-_SPAN // 2, _SPAN // 2 - 1)
        keys, counts = np.unique(
            columns * _SPAN + bins.astype(np.int64) + _SPAN // 2, return_counts=True
        )
        self._merge(np.append(self.keys, keys), np.append(self.counts, counts))
        while len(self.keys) > max(_MOST_BINS, 64 * self.columns):
            columns, bins = divmod(self.keys, _SPAN)
            edge = (bins == 0) | (bins == _SPAN - 1)
            self._merge(columns * _SPAN + np.where(edge, bins, bins // 2 + _SPAN // 4), self.counts)
            self.width *= 2

    def _merge(self, keys: np.ndarray, counts: np.ndarray) -> None:
        self.keys, place = np.unique(keys, return_inverse=True)
        self.counts = np.bincount(place, counts)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        total = np.append(0, np.cumsum(self.counts))
        ends = total[np.searchsorted(self.keys, np.arange(self.columns + 1) * _SPAN)]
        rank = ends[:-1] + np.maximum(np.ceil(levels[:, None] * np.diff(ends) - 1e-9), 1)
        bins = np.append(self.keys, 0)[np.searchsorted(total[1:], rank)] % _SPAN
        middle = np.select(
            [bins == 0, bins == _SPAN - 1],
            [-np.inf, np.inf],
            (bins - _SPAN // 2 + 0.5) * self.width,
        )
        return np.where(np.diff(ends) > 0, middle, np.nan)


@recorded
def summarize(
    model: Model,
    y0: Any = None,
    t: Any = None,
    params: Params | None = None,
    *,
    quantiles: Any = (0.05, 0.25, 0.5, 0.75, 0.95),
    threshold: Any = None,
    t0: float | None = None,
    draws: Any = None,
    **options: Unpack[NoisyOptions],
) -> Summary:
    """Like `simulate`, but it keeps only statistics, so memory does not grow with the batch.

    Args:
        model, y0, t, params, t0, draws: as for `simulate`.
        quantiles: the shares of the members at which the states are given.
        threshold: a density, or one for each species, to count the members that fall below it.
        **options: those of the solver and of the noise, such as `rtol`, `seed` and `replicates`;
            see `NoisyOptions`.

    Returns:
        A `Summary`.

    Method:
        The members run chunk by chunk, as in `simulate`, and are counted into fine bins, from which
        the quantiles are read.

    Example:
        >>> import jaxpp as pp
        >>> starts = pp.cloud([0.1, 0.1], [5, 5], n=500)
        >>> poor = pp.models.rosenzweig_macarthur.with_params(K=0.5)
        >>> pp.summarize(poor, starts, t=[0, 300]).dying.tolist()
        [0.0, 1.0]
    """
    levels = np.array(finite_numbers(quantiles, "quantiles"), ndmin=1)
    if levels.ndim != 1 or not levels.size or ((levels < 0) | (levels > 1)).any():
        raise InputError("quantiles must be a list of numbers from 0 to 1.")
    members = Members(model, y0, params, draws)
    run = Run("summarize", checked("summarize", members, t, t0, options), threshold)
    times, logs, size = run.times.ravel(), run.is_non_negative, run.ensemble.size
    values, waits = _Histograms(times.size * len(logs)), _Histograms(len(logs))
    statuses, stiff, sign = np.zeros(len(Status), int), 0, direction(times, run.t0)
    fates, above = np.zeros((len(Fate), len(logs))), np.zeros((times.size, len(logs)))
    for _, part in run.chunks(run.job.spans()):
        values.add(
            np.where(logs, part.log_y, np.arcsinh(part.y / _LINEAR_BELOW)).reshape(len(part.y), -1)
        )
        statuses, stiff = (
            statuses + count_statuses(part.status),
            stiff + int(part.stiff.sum()),
        )
        fates += [(part.fate == fate).sum(0) for fate in Fate]
        if part.first_below is not None:
            with np.errstate(divide="ignore"):
                waits.add(np.log(abs(part.first_below - run.t0)))
            fallen = abs(part.first_below[:, None] - run.t0) <= abs(times[:, None] - run.t0)
            above += (~fallen & ~np.isnan(part.y)).sum(0)
    binned = values.quantiles(levels).reshape(len(levels), times.size, -1)
    with np.errstate(all="ignore"):
        y = np.where(logs, np.exp(binned), _LINEAR_BELOW * np.sinh(binned))
        log_y = np.where(logs, binned, np.log(y))
    passages: tuple[Any, Any] = (
        (None, None)
        if threshold is None
        else (above / size, run.t0 + sign * np.exp(waits.quantiles(levels)))
    )
    shares = fates[[Fate.PERSISTING, Fate.DYING]] / size
    return Summary(
        run.ensemble.model,
        run.fields["settings"],
        times,
        levels,
        y,
        log_y,
        values.width / 2,
        shares[0],
        shares[1],
        *passages,
        statuses,
        stiff,
    )
