"""`measure`: a quantity for each member of a batch, over its draws and replicates."""

from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.decisions import remarks
from jaxpp.decisions.averages import MOST_FAILED, averaged, standard_error
from jaxpp.decisions.runs.terms import vocabulary_of
from jaxpp.decisions.runs.window import Runs, Window
from jaxpp.engine.replicates import without_replicates
from jaxpp.engine.status import Status
from jaxpp.engine.streams import NoisyOptions
from jaxpp.errors import InputError
from jaxpp.modeling.language.quantities import parse_quantity
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import BATCH_DIMS, BatchResult, Result, noise_notes, table
from jaxpp.results.provenance import described, recorded
from jaxpp.simulation.batches import Members

_DEFAULT_REPLICATES = 10_000
_Z = 1.959964  # of a 95% interval


def _central(samples: np.ndarray, value: np.ndarray) -> np.ndarray:
    known = np.isfinite(value)[..., None]
    ends = (
        np.nanquantile(np.where(known, samples, 0), [0.025, 0.975], -1)
        if np.isnan(samples).any()
        else np.quantile(samples, [0.025, 0.975], -1)
    )
    return np.where(known, np.moveaxis(ends, 0, -1), np.nan)


def _around(value: np.ndarray, error: np.ndarray) -> np.ndarray:
    return value[..., None] + _Z * error[..., None] * np.array([-1, 1])


def _span(ends: np.ndarray) -> str:
    return f"{ends[0]:.4g} to {ends[1]:.4g}" if np.isfinite(ends).all() else ""


class Difference(Result):
    """How a quantity differs between two members, on the same draws and the same noise.

    Attributes:
        quantity: as it was given.
        value, error: the first member's value less the second's, and its standard error.
        interval: holds 95% of the paths' differences. For a quantity with a probability, which no
            single path has, it is the 95% confidence interval of `value`.
        ahead: the share of paths on which the first member has more than the second.
        samples: the difference on each path.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.models.rosenzweig_macarthur
        >>> found = pp.measure(model, "final(predator)", t=500, params={"K": [1, 2]})
        >>> round(found.difference(1, 0).value, 3)
        0.556
    """

    quantity: str
    value: float
    error: float
    interval: tuple[float, float]
    ahead: float
    samples: np.ndarray

    dims: ClassVar = {"samples": ("path",)}

    def summary(self) -> str:
        lines = [
            f"The difference in {self.quantity} is {remarks.with_error(self.value, self.error)}."
        ]
        if len(self.samples) > 1 and np.isfinite(self.value):
            lines.append(
                f"Its 95% interval is {_span(np.array(self.interval))}, and the first is ahead on "
                f"{self.ahead:.1%} of {len(self.samples):,} paths."
            )
        return "\n".join(lines)


class Measurement(BatchResult):
    """A quantity, for each member of a batch.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`. A member's `status` is that of a path that failed, if any did.
        quantity: as it was given.
        value, error: its mean over draws and replicates, and the standard error of that; shape
            `batch`. It is NaN if more than 1% of a member's paths failed.
        interval: holds the quantity on 95% of the paths; shape `(*batch, 2)`. For a quantity with a
            probability, which no single path has, it is the 95% confidence interval of `value`.
        samples: the quantity on each path, with 0 or 1 for a probability; `(*batch, paths)`.
        failed, stopped: the shares of the paths that failed, and that an event stopped early.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.measure(pp.models.lotka_volterra, "highest(prey)", t=50)
        >>> found.value.shape, bool(found.ok)
        ((), True)
    """

    quantity: str
    value: np.ndarray
    error: np.ndarray
    interval: np.ndarray
    samples: np.ndarray
    failed: np.ndarray
    stopped: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        **dict.fromkeys(("value", "error", "failed", "stopped"), ("*batch",)),
        "interval": ("*batch", "end"),
        "samples": ("*batch", "path"),
    }
    side_dims: ClassVar = frozenset({"end", "path"})

    def difference(self, first: Any, second: Any) -> Difference:
        """One member less another, path by path, so that the luck that they share cancels.

        Args:
            first, second: their places in the batch: numbers, or tuples for a grid.

        Returns:
            A `Difference`.

        Example:
            >>> import jaxpp as pp
            >>> vole = pp.Model({"N": "1 - N - H"}, params={"H": 0}, initial=[1], noise={"N": 0.2})
            >>> found = pp.measure(vole, "mean(H*N)", t=20, params={"H": [0.3, 0.5]}, seed=1)
            >>> found.difference(1, 0).ahead > 0.95
            True
        """
        try:
            (a, b), values = (
                [own[place] for place in (first, second)] for own in (self.samples, self.value)
            )
            if a.ndim != 1 or b.ndim != 1:
                raise IndexError
        except (IndexError, TypeError):
            raise InputError(
                f"difference takes two members' places in the batch, of shape {self.value.shape}."
            ) from None
        samples, value = a - b, np.asarray(values[0] - values[1])
        has_chances = self.settings["has_chances"]
        error = standard_error(samples, self.settings["sample"], float(has_chances))
        low, high = _around(value, error) if has_chances else _central(samples, value)
        ahead = np.mean(samples > 0) if np.isfinite(value) else np.nan
        return Difference(
            self.quantity,
            float(value),
            float(error),
            (float(low), float(high)),
            float(ahead),
            samples,
        )

    def _failures(self) -> list[str]:
        lost = int(np.isnan(self.value).sum())
        said = [
            f"Up to {self.failed[self.status == status].max():.2%} of a member's paths failed, and "
            f"are left out: they {Status(status).meaning} ({Status(status).name})."
            for status in np.unique(self.status[~self.ok]).tolist()
        ]
        if self.settings["paths"] == 1:
            return self.notes()[: len(said)]
        return said + [
            f"With over {MOST_FAILED:.0%} failed, {lost:,} values are undetermined."
        ] * bool(lost)

    def summary(self) -> str:
        swept, shape = self.swept(), self.value.shape
        is_sampled, places = self.settings["paths"] > 1, list(np.ndindex(shape))[:25]
        header = [*(swept or ["member"] * bool(shape)), "value", *["95% interval"] * is_sampled]
        rows = [
            [
                *(
                    [f"{np.broadcast_to(v, shape)[place]:g}" for v in swept.values()]
                    or [", ".join(map(str, place))] * bool(shape)
                ),
                remarks.with_error(self.value[place], self.error[place]),
                *[_span(self.interval[place])] * is_sampled,
            ]
            for place in places
        ]
        lines = table(header, rows[:24]) + [f"  ... and {self.value.size - 24:,} more"] * (
            self.value.size > 24
        )
        title = f"{self.model.name}: {self.quantity}, over {remarks.window_text(self.settings)}"
        notes = [
            *self._failures(),
            *remarks.of_stops(self.stopped.mean()),
            *noise_notes(self.settings),
        ]
        return "\n".join([title, *lines, *notes])


@recorded
def measure(
    model: Model,
    quantity: str,
    y0: Any = None,
    t: float | None = None,
    params: Params | None = None,
    *,
    transient: float = 0.0,
    t0: float | None = None,
    draws: Any = None,
    **options: Unpack[NoisyOptions],
) -> Measurement:
    """A yield, a risk or any other number that sums up a run, for a whole batch.

    Args:
        model: a `Model`.
        quantity: `final(e)`, `mean(e)`, `integral(e)`, `lowest(e)` or `highest(e)` of an expression
            in the model's names, or arithmetic of those and of parameters. Over draws and
            replicates it stands for its mean, and `probability(lowest(lynx) < 2)` for a share.
        y0, params, draws: as for `simulate`. All members share their draws and their noise.
        t: the length of the window over which the quantity is taken.
        transient: the time that is run before the window.
        t0: the time of the start: by default the model's own `t0` or 0, or a fit's last count.
        **options: see `NoisyOptions`. With noise or a fit, `replicates` is 10,000 by default.

    Returns:
        A `Measurement`, whose `value` is shaped like the batch.

    Method:
        Nothing is saved along the way. Integrals are further variables of the solve, and extremes
        are located on each step's interpolant, or drawn from a Brownian bridge under noise.

    Example:
        >>> import jaxpp as pp
        >>> cod = pp.Model({"N": "1 - N/100 - H"}, params={"H": 0}, initial=[100])
        >>> found = pp.measure(cod, "mean(H*N)", t=10, transient=50, params={"H": [0.2, 0.5]})
        >>> found.value.round(6).tolist()
        [16.0, 25.0]
    """
    members = Members(model, y0, params, draws)
    window = Window.checked("measure", members, (t0, transient, t), options, _DEFAULT_REPLICATES)
    ensemble = window.ensemble
    asked = parse_quantity(quantity, vocabulary_of(ensemble.model), "The quantity")
    paths = Runs(window, [asked])(ensemble)
    value, samples, slope = averaged(asked, paths.values, paths.status == Status.OK, window.tie)
    error = standard_error(samples, ensemble.sample, slope)
    status = np.where(
        np.isnan(samples) & (paths.status == Status.OK), Status.NON_FINITE, paths.status
    )
    interval = _around(value, error) if asked.chances else _central(samples, value)
    settings = window.record() | {"has_chances": bool(asked.chances)}
    found = Measurement(
        **described(without_replicates(ensemble), window.plan, **settings),
        status=np.asarray(status.max(-1), np.int8),
        stiff=np.asarray(paths.stiff.any(-1)),
        quantity=quantity,
        value=np.asarray(value),
        error=np.where(np.isnan(value), np.nan, error),
        interval=interval if asked.condition is None else interval.clip(0, 1),
        samples=samples,
        failed=np.asarray(np.isnan(samples).mean(-1)),
        stopped=np.asarray(paths.stopped.mean(-1)),
    )
    remarks.warn(found._failures())
    return found
