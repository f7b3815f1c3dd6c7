"""`extinction_risk`: the probability of having fallen below a threshold, by each time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.engine.ensemble import Ensemble
from jaxpp.engine.forms import by_form, job_of
from jaxpp.engine.jobs import Span
from jaxpp.engine.options import Plan
from jaxpp.engine.quotas import require_memory
from jaxpp.engine.replicates import without_replicates
from jaxpp.engine.status import Status
from jaxpp.engine.streams import NoisyOptions
from jaxpp.engine.widening import widened
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params, finite_numbers
from jaxpp.modeling.tables import warn_if_past
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, noise_notes, table
from jaxpp.results.provenance import described, recorded
from jaxpp.simulation.batches import Members, checked
from jaxpp.simulation.clocks import clocked_job
from jaxpp.simulation.passages import Passages, passages
from jaxpp.simulation.times import time_axes

_BINS = 100
_BLOCKS = 16  # stretches of the draws
_DEFAULT_REPLICATES = 10_000


class Risk(BatchResult):
    """How likely each species is to fall below its threshold, and when.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        t: the times, as given.
        threshold: for each variable; NaN for one that has none.
        probability, error: of having been below the threshold by `t`, with its standard error;
            shape `(*batch, *shape(t), species)`.
        edges: of the spans of `distribution`.
        distribution: the share of paths that first fall below in each of 100 equal spans of time,
            between the `edges`; shape `(*batch, 100, species)`.
        failed: the share of paths whose solve failed, shape `batch`; `status` is that of one. A
            path that failed before it fell counts as half, and adds as much to the error.

    Example:
        >>> import jaxpp as pp
        >>> vole = pp.Model(lambda t, x, p: 1 - x, species=["N"], initial=[1], noise={"N": 0.5})
        >>> pp.extinction_risk(vole, t=[5, 10], threshold=0.3, seed=1).probability.shape
        (2, 1)
    """

    t: np.ndarray
    threshold: np.ndarray
    probability: np.ndarray
    error: np.ndarray
    edges: np.ndarray
    distribution: np.ndarray
    failed: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        **dict.fromkeys(("probability", "error"), ("*batch", "*time", "species")),
        "distribution": ("*batch", "span", "species"),
        "failed": ("*batch",),
        "threshold": ("species",),
    }

    def axes(self) -> dict[str, tuple[str, ...]]:
        return super().axes() | {"*time": time_axes(self.t)}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return super().coordinates() | {
            "t": (time_axes(self.t), self.t),
            "span": (("span",), middles),
        }

    def quantile(self, share: float) -> np.ndarray:
        """The time by which a share of all paths has fallen below the threshold.

        Args:
            share: from 0 to 1.

        Returns:
            Shape `(*batch, species)`, interpolated within one of the spans; infinite if fewer paths
            fell.

        Example:
            >>> import jaxpp as pp
            >>> vole = pp.Model(lambda t, x, p: 1 - x, species=["N"], initial=[1], noise={"N": 0.5})
            >>> risk = pp.extinction_risk(vole, t=50, threshold=0.3, seed=1)
            >>> risk.quantile(0.5).round(-1).tolist()
            [20.0]
        """
        if not 0 < share <= 1:
            raise InputError(f"A quantile is a share above 0 and up to 1, not {share}.")
        parts = self.distribution
        before = np.cumsum(parts, -2) - parts
        with np.errstate(divide="ignore", invalid="ignore"):
            used = np.nan_to_num((share - before) / parts).clip(0, 1).sum(-2)
        times = self.edges[0] + used * (self.edges[1] - self.edges[0])
        total = parts.sum(-2)
        return np.where(total >= share - 1e-12, times, np.where(np.isnan(total), np.nan, np.inf))

    def summary(self) -> str:
        size, batch = len(self.species), self.status.size
        risk, error = (a.reshape(batch, -1, size)[:, -1] for a in (self.probability, self.error))
        median, rows = self.quantile(0.5).reshape(batch, size), []
        for i in np.flatnonzero(~np.isnan(self.threshold)):
            low, high, half = risk[:, i].min(), risk[:, i].max(), median[:, i].min()
            shown = f"{low:.4g}" + f" to {high:.4g}" * (batch > 1)
            digits = 3 + max(
                int(np.log10(abs(self.edges).max() / (np.ptp(self.edges) or 1) + 1)), 0
            )
            when = f"{half:.{digits}g}" if half < np.inf else "later"
            rows.append(
                (self.species[i], f"{self.threshold[i]:g}", shown, f"{error[:, i].max():.1g}", when)
            )
        title = (
            f"{self.model.name}: risk by t = {self.t.flat[-1]:g}, from "
            f"{counted(self.settings['paths'], 'path')}"
        ) + f" for each of {batch:,} members" * (batch > 1)
        header = (
            "species",
            "threshold",
            "probability",
            "error",
            "earliest " * (batch > 1) + "median time",
        )
        failures = [
            f"up to {self.failed[self.status == s].max():.2%} of a member's paths failed: they "
            f"{Status(s).meaning} ({Status(s).name})"
            for s in np.unique(self.status[~self.ok]).tolist()
        ]
        return "\n".join([title, *table(header, rows), *failures, *noise_notes(self.settings)])


def _levels(model: Model, threshold: Any, densities: np.ndarray, demographic: bool) -> np.ndarray:
    """NaN for a variable that is not watched."""
    if threshold is None and not demographic:
        raise InputError(
            "Environmental noise never takes a density to 0. Give threshold= (--threshold), the "
            "density below which a population counts as lost."
        )
    if isinstance(threshold, Mapping):
        levels = np.full(len(model.species), np.nan)
        for name, value in threshold.items():
            if np.ndim(number := finite_numbers(value, f"The threshold of {name}")):
                raise InputError(f"The threshold of {name} must be one number.")
            levels[model.index(name)] = number
    else:
        given = finite_numbers(model.ordered(0 if threshold is None else threshold), "threshold")
        if given.shape not in ((), densities.shape):
            raise InputError(
                "threshold must be one density, one for each species, or a dict by name."
            )
        levels = np.full(len(densities), given)
    if np.isnan(levels).all() or (levels[densities] < 0).any():
        raise InputError("threshold must be a density of 0 or more, for at least one species.")
    return levels


def _first_passages(
    ensemble: Ensemble, plan: Plan, levels: np.ndarray, t0: float, end: float
) -> Iterator[tuple[Span, Passages]]:
    if ensemble.model.noise is not None and ensemble.dynamics.diffusion:
        make = by_form(passages, levels, t0, end)
        job = job_of(make, ensemble, plan, 400 * len(levels), heavy=True, in_shares=True)
        yield from job.results(job.spans())
        return
    # A smooth path takes long steps, within which its crossings must be located.
    lowest = np.where(np.isnan(levels) | (levels == 0), np.finfo(float).tiny, levels)
    smooth = clocked_job(ensemble, plan, np.array([end]), t0, lowest, 400 * len(levels))
    for span, paths in smooth.results(smooth.spans()):
        assert paths.first_below is not None
        failed = (paths.status != Status.OK)[:, None]
        first = np.where(failed & ~np.isfinite(paths.first_below), np.nan, paths.first_below)
        yield span, Passages(paths.status, first, np.full(len(first), t0), stiff=paths.stiff)


@recorded
def extinction_risk(
    model: Model,
    y0: Any = None,
    t: Any = None,
    params: Params | None = None,
    *,
    threshold: Any = None,
    t0: float | None = None,
    draws: Any = None,
    **options: Unpack[NoisyOptions],
) -> Risk:
    """The probability that each species has been below a threshold by the times `t`.

    Args:
        model: one with noise, unless `draws` are given.
        y0, t, params, t0: as for `simulate`.
        threshold: one density, one for each species, or a dict of some. With demographic noise it
            may be 0, the default, for extinction itself.
        draws: uncertain parameters, as for `simulate`. The risk is then over them too, and the
            paths are spread evenly over the draws.
        **options: see `NoisyOptions`. Each member gets `replicates` paths, 10,000 by default.

    Returns:
        A `Risk`, with the `probability` and its standard `error`.

    Method:
        Monte Carlo: paths are counted and not kept. A dip between two steps counts with the chance
        that a Brownian bridge gives it.

    Example:
        >>> import jaxpp as pp
        >>> vole = pp.Model(lambda t, x, p: 1 - x, species=["N"], initial=[1], noise={"N": 0.5})
        >>> risk = pp.extinction_risk(vole, t=10, threshold=0.3, seed=1)
        >>> risk.probability.round(1).tolist()
        [0.2]
    """
    if checked_model(model).noise is None and draws is None:
        raise InputError(
            f"{model.name} has no noise, so nothing is left to chance. Add [noise] or draws=, or "
            "use pp.simulate with threshold= for the time at which each species falls below."
        )
    members = Members(model, y0, params, draws)
    ensemble, plan, t0, times = checked(
        "extinction_risk", members, t, t0, options, _DEFAULT_REPLICATES
    )
    model, inner, (*batch, count) = ensemble.model, widened(ensemble), ensemble.shape
    dynamics, size = inner.dynamics, len(model.species)
    if times.flat[-1] < t0:
        raise InputError("A model with noise cannot run backward. Give times after t0.")
    levels = _levels(model, threshold, dynamics.is_non_negative[:size], bool(dynamics.demographic))
    warn_if_past(model.drivers, t0, times.flat[-1])
    require_memory(
        40
        * math.prod(batch)
        * (times.size * (1 + 8 * bool(ensemble.sample)) + _BINS)
        * len(levels),
        "The risk",
        "Use fewer members or times.",
    )
    edges = np.linspace(t0, times.flat[-1], _BINS + 1)
    tally = _Tally(math.prod(batch), len(levels), times.ravel(), edges)
    blocks = min(_BLOCKS, count) if ensemble.sample else 0
    by_block = np.zeros((math.prod(batch) * blocks, times.size + 1, size), np.int32)
    watched = np.append(levels, [np.nan] * (dynamics.size - size))
    for span, found in _first_passages(inner, plan, watched, t0, edges[-1]):
        found.first = found.first[:, :size]
        tally.add(np.arange(*span) // count, found)
        member, path = np.divmod(np.arange(*span), count)
        if ensemble.sample:
            place = (member * blocks + path * blocks // count)[:, None]
            times_of = np.searchsorted(
                times.ravel(), np.nan_to_num(found.first, nan=np.inf, posinf=np.inf)
            )
            np.add.at(by_block, (place, times_of, np.arange(size)), 1)
    unwatched = np.where(np.isnan(levels), np.nan, 0)
    fallen, unknown = (np.cumsum(a, 1)[:, :-1] for a in (tally.fallen, tally.unknown))
    middle = (fallen + 0.5) / (count + 1)  # no count of 0 has an error of 0
    independent = min(ensemble.sample or count, count)  # paths that share a draw are not
    error = np.sqrt(middle * (1 - middle) / independent)
    if blocks > 1:  # nor are a chain's neighbouring draws, as the scatter between stretches shows
        counts = np.cumsum(by_block, 1)[:, :-1].reshape(-1, blocks, times.size, size)
        shares = counts / np.bincount(np.arange(count) * blocks // count)[:, None, None]
        error = np.maximum(error, shares.std(1, ddof=1) / np.sqrt(blocks))
    error += unknown / (2 * count)
    shape = (*batch, *times.shape, -1)
    drawn = {} if ensemble.drawn is None else {"drawn": list(ensemble.drawn)}
    return Risk(
        **described(without_replicates(ensemble), plan, t0=t0, paths=count, **drawn),
        status=tally.status.reshape(batch),
        stiff=tally.stiff.reshape(batch),
        t=times,
        threshold=levels,
        probability=((fallen + unknown / 2) / count + unwatched).reshape(shape),
        error=(error + unwatched).reshape(shape),
        edges=edges,
        distribution=(tally.spans[:, :-1] / count + unwatched).reshape(*batch, _BINS, -1),
        failed=(tally.failed / count).reshape(batch),
    )


class _Tally:
    """Counts by member, time and variable. A last time stands for never."""

    def __init__(self, members: int, size: int, times: np.ndarray, edges: np.ndarray) -> None:
        self.times, self.edges = times, edges
        self.fallen, self.unknown = np.zeros((2, members, len(times) + 1, size), int)
        self.spans = np.zeros((members, len(edges), size), int)
        self.failed, self.stiff = np.zeros(members, int), np.zeros(members, bool)
        self.status = np.zeros(members, np.int8)

    def add(self, members: np.ndarray, found: Passages) -> None:
        lost = np.isnan(found.first)
        first, unknown = (
            np.where(lost, np.inf, found.first),
            np.where(lost, found.until[:, None], np.inf),
        )
        for counts, grid, times in (
            (self.fallen, self.times, first),
            (self.unknown, self.times, unknown),
            (self.spans, self.edges[1:], first),
        ):
            np.add.at(
                counts,
                (members[:, None], np.searchsorted(grid, times), np.arange(lost.shape[1])),
                1,
            )
        np.add.at(self.failed, members, found.status != Status.OK)
        np.maximum.at(self.status, members, found.status)
        np.logical_or.at(self.stiff, members, found.stiff)
