"""`check_forecasts`: would the model have foreseen the last counts better than "no change"?"""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxpp.engine.options import whole
from jaxpp.errors import InputError, JaxppWarning, TooLargeError
from jaxpp.fitting.data.calendar import Calendar
from jaxpp.fitting.description import described
from jaxpp.fitting.estimation import optimum_of
from jaxpp.fitting.observation.observations import censuses
from jaxpp.fitting.result import Fit
from jaxpp.results.base import Result, table
from jaxpp.results.provenance import recorded

MOST_HELD_BACK = 50
_CLEAR = 0.05  # the chance of such a difference in the errors, if neither forecast is better


class ForecastCheck(Result):
    """Forecasts of counts that were held back, each by a fit that had seen only earlier ones.

    The arrays have one entry for each forecast.

    Attributes:
        name, level: the model's name, and the level of the bands.
        series, column: what was counted, as a number and as a name.
        t, ahead: when; and how many times of counting that was after the last that the fit saw.
        observed: the count. One under a limit of detection is left out.
        forecast, low, high: the model's, with the band of a new count at `level`.
        unchanged: the last count that the fit saw.
        in_logs: whether the errors are taken between logarithms, as under lognormal noise.
        remarks: on refits that failed or were in doubt.
        errors: shape `(2, forecasts)`: the model's, and those of "no change".
        held: whether each count lay in its band.
        verdicts: by column, one count ahead: "better" or "worse" than no change, or "undetermined".

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": 0.1})
        >>> counts = pp.Series(range(10), [10, 14, 18, 25, 33, 45, 60, 82, 110, 149], ["N"])
        >>> pp.check_forecasts(pp.fit(model, counts), held_back=2).ahead.tolist()
        [1, 2, 1]
    """

    name: str
    level: float
    series: np.ndarray
    column: np.ndarray
    t: np.ndarray
    ahead: np.ndarray
    observed: np.ndarray
    forecast: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unchanged: np.ndarray
    in_logs: np.ndarray
    remarks: tuple[str, ...] = ()

    dims: ClassVar = dict.fromkeys(
        (
            "series",
            "column",
            "t",
            "ahead",
            "observed",
            "forecast",
            "low",
            "high",
            "unchanged",
            "in_logs",
        ),
        ("case",),
    )

    @property
    def errors(self) -> np.ndarray:
        """Shape `(2, forecasts)`: the model's, and those of "no change"."""
        guesses = np.array([self.forecast, self.unchanged])
        with np.errstate(all="ignore"):
            errors = np.where(
                self.in_logs, np.log(guesses / self.observed), guesses - self.observed
            )
        return np.where(np.isnan(errors), np.inf, errors)

    @property
    def held(self) -> np.ndarray:
        """Whether each count lay in its band."""
        return (self.low <= self.observed) & (self.observed <= self.high)

    def ratio(self, column: str, ahead: int = 1) -> float:
        """The model's root-mean-square error over that of "no change".

        Args:
            column: what was counted.
            ahead: how many counts ahead the forecasts were.

        Returns:
            The ratio, which is under 1 where the model does better.

        Example:
            >>> import jaxpp as pp
            >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": 0.1})
            >>> counts = pp.Series(range(10), [10, 14, 18, 25, 33, 45, 60, 82, 110, 149], ["N"])
            >>> pp.check_forecasts(pp.fit(model, counts), held_back=2).ratio("N") < 0.1
            True
        """
        chosen = (self.column == column) & (self.ahead == ahead)
        if not chosen.any():
            raise InputError(f"No forecast of {column!r} is {ahead} ahead.")
        ours, theirs = np.sqrt((self.errors[:, chosen] ** 2).mean(1))
        return float(ours / theirs) if theirs else np.inf if ours else 1.0

    @property
    def verdicts(self) -> dict[str, str]:
        """By column, one step ahead: "better" or "worse" than no change, or "undetermined".

        It is a paired t test of the absolute errors (Diebold and Mariano 1995).
        """
        from scipy import special

        verdicts = {}
        for name in dict.fromkeys(self.column.tolist()):
            ours, theirs = abs(self.errors[:, (self.column == name) & (self.ahead == 1)])
            gain, verdicts[name] = theirs - ours, "undetermined"
            if len(gain) > 2 and np.isfinite(gain).all() and gain.any():
                score = gain.mean() / (gain.std(ddof=1) / np.sqrt(len(gain)) + 1e-300)
                if 2 * special.stdtr(len(gain) - 1, -abs(score)) < _CLEAR:
                    verdicts[name] = "better" if score > 0 else "worse"
        return verdicts

    def summary(self) -> str:
        rows, said = [], []
        for name, verdict in self.verdicts.items():
            own = self.column == name
            for ahead in np.unique(self.ahead[own])[:3].tolist():
                chosen = own & (self.ahead == ahead)
                errors = np.sqrt((self.errors[:, chosen] ** 2).mean(1))
                inside = f"{self.held[chosen].sum()} of {chosen.sum()}"
                label = f"log {name}" if self.in_logs[own][0] else name
                rows.append(
                    (
                        label,
                        ahead,
                        *(f"{e:.3g}" for e in errors),
                        f"{self.ratio(name, ahead):.2f}",
                        inside,
                    )
                )
            said.append(
                f"For {name}, these forecasts cannot tell the model from no change: undetermined."
                if verdict == "undetermined"
                else f"For {name}, the model forecasts the next count {verdict} than no change."
            )
        header = (
            "",
            "ahead",
            "model's error",
            "no change's",
            "ratio",
            f"in the {100 * self.level:g}% band",
        )
        title = f"{self.name}: forecasts of counts that were held back"
        return "\n".join([title, *table(header, rows, 60), *said, *self.remarks])


class _Named(NamedTuple):
    names: tuple[str, ...]
    calendar: Calendar


def _earlier(fit: Fit, ends: np.ndarray, seed: int) -> Fit:
    """From the first guess again, so that nothing of the later counts gets in."""
    setup = fit.setup
    is_later = setup.data.t > ends[:, None]
    y = np.where(is_later[..., None], np.nan, setup.data.y)
    data = replace(setup.data, t=np.minimum(setup.data.t, ends[:, None]), y=y)
    rng = np.random.default_rng(seed)
    optimum = optimum_of(replace(setup, data=data), 24, rng)
    return described(optimum, _Named(fit.series_names, Calendar(fit.origin)), 0, rng).ran_on(
        fit.backend
    )


def _cases(fit: Fit, earlier: Fit, series: int, level: float) -> list[tuple[Any, ...]]:
    t, data, cases = fit.t[series], fit.setup.data, []
    is_later = t > earlier.t[series, -1]
    rows = np.flatnonzero(is_later & data.seen[series].any(1))
    if not rows.size:
        return []
    band = earlier.predict(t[rows], level, series)
    for i, (name, kind) in enumerate(zip(fit.columns, fit.kinds)):
        y, seen = data.y[series, :, i], data.seen[series, :, i]
        if data.limits is not None:
            y = np.where(data.censored[series, :, i], data.limits[i] / 2, y)
        if not (past := y[seen & ~is_later]).size:
            continue
        counted = np.unique(t[seen & is_later])
        cases += [
            (
                series, name, t[row], np.searchsorted(counted, t[row]) + 1, y[row], band.y[k, i],
                band.new_low[k, i], band.new_high[k, i], past[-1], kind.in_logs,
            )
            for k, row in enumerate(rows)
            if seen[row] and not data.censored[series, row, i]
        ]  # fmt: skip
    return cases


@recorded
def check_forecasts(
    fit: Fit, held_back: int = 5, level: float = 0.95, seed: int = 0
) -> ForecastCheck:
    """Fit again without the last counts, forecast them, and compare with "no change".

    Args:
        fit: a result of `fit`, with or without process noise.
        held_back: how many of each series' last times of counting. There is a new fit without the
            last one, another without the last two, and so on.
        level: of the bands.
        seed: of those fits' searches.

    Returns:
        A `ForecastCheck`, with every forecast, and `verdicts` by column.

    Method:
        Forecasts from a rolling origin, judged by a paired t test of their absolute errors (Diebold
        and Mariano 1995).

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": 0.1})
        >>> counts = pp.Series(range(10), [10, 14, 18, 25, 33, 45, 60, 82, 110, 149], ["N"])
        >>> pp.check_forecasts(pp.fit(model, counts), held_back=4).verdicts
        {'N': 'better'}
    """
    if not isinstance(fit, Fit):
        raise InputError(f"check_forecasts takes a result of pp.fit, not a {type(fit).__name__}.")
    if whole(held_back, "held_back") > MOST_HELD_BACK:
        raise TooLargeError(f"held_back is {held_back}; the limit is {MOST_HELD_BACK}.")
    times = [censuses(t[seen.any(1)], fit.t) for t, seen in zip(fit.t, fit.setup.data.seen)]
    if (shortest := min(len(own) for own in times if len(own))) < held_back + 3:
        raise InputError(
            f"A series has counts at {shortest} times, and three must be left. Hold back fewer."
        )
    cases, doubtful = [], 0
    for count in range(int(held_back), 0, -1):
        ends = np.array([own[-count - 1] if len(own) else t[-1] for own, t in zip(times, fit.t)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxppWarning)  # the whole fit has given them
            earlier = _earlier(fit, ends, whole(seed, "seed", 0))
            cases += [case for k in range(len(fit.t)) for case in _cases(fit, earlier, k, level)]
        doubtful += not earlier.converged
    if not cases:
        raise InputError("No count that was held back can be forecast. Hold back more.")
    remarks = [f"{doubtful} of the {held_back} fits did not converge."] * bool(doubtful)
    arrays: dict[str, Any] = dict(zip(ForecastCheck.dims, map(np.array, zip(*cases))))
    return ForecastCheck(name=fit.model.name, level=level, remarks=tuple(remarks), **arrays)
