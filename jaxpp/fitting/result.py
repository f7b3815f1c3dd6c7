"""`Fit`: estimates, and the methods that say how well they are known."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxpp.engine.options import positive, whole
from jaxpp.errors import InputError, unknown
from jaxpp.fitting.data.calendar import Calendar
from jaxpp.fitting.internals import Internals
from jaxpp.fitting.observation import kinds
from jaxpp.fitting.observation.observations import Observations
from jaxpp.fitting.preparation import make_problem
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.uncertainty import intervals
from jaxpp.fitting.uncertainty.prediction import Prediction, predicted
from jaxpp.modeling.equations import LostEquations
from jaxpp.modeling.model import Model
from jaxpp.modeling.tables import warn_if_past
from jaxpp.results.base import Result, table


class Fit(Result):
    """A fitted model.

    Attributes:
        model: that of the first series, with the fitted values and start; `models` has them all.
        params: every constant parameter by name; `standard_errors` has the free ones. A separate
            one has a first axis for the series.
        y0: the state at `t0`, shape `(species,)`; with several series, `(series, species)`.
        sum_of_squares: of the residuals (of logarithms if lognormal); for counts, the deviance;
            with known errors, chi-squared.
        spread: the noise's sigma, or the negative binomial's k; if separate, a dict by column.
        estimates: by label, each unknown's value, standard error, and 95% interval.
        unidentifiable: labels that the data leave open; their intervals are unbounded or vast.
        starts_at_best: how many of `starts` reached this optimum. A lone one is a warning.
        t, observed, fitted, residuals, errors: by series, time and `columns`. With separate or
            known sizes, the residuals are in units of those.
        origin: the date from which `t` counts days, if the data had dates.
    """

    model: Model
    params: dict[str, Any]
    y0: np.ndarray
    t0: Any
    sum_of_squares: float
    standard_errors: dict[str, Any]
    converged: bool
    noise: str
    spread: Any
    log_likelihood: float
    aic: float
    estimates: dict[str, dict[str, float]]
    unidentifiable: tuple[str, ...]
    at_bounds: tuple[str, ...]
    starts: int
    starts_at_best: int
    t: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    internals: Internals
    expressions: tuple[str, ...] = ()
    errors: np.ndarray | None = None
    series_names: tuple[str, ...] = ()
    origin: str | None = None

    dims: ClassVar = {
        "t": ("series", "row"),
        **dict.fromkeys(
            ("observed", "fitted", "residuals", "errors"), ("series", "row", "species")
        ),
    }

    def __post_init__(self) -> None:
        # As a plain dict first, which is how a file has it, and which gets its arrays locked.
        object.__setattr__(self, "internals", dict(self.internals))
        super().__post_init__()
        object.__setattr__(self, "internals", Internals.read(self.internals))

    @property
    def aliased(self) -> bool:
        """Whether the fit cycles faster than the data were sampled; its rates are then suspect."""
        return bool(self.internals.aliased)

    @property
    def columns(self) -> tuple[str, ...]:
        """The species, and then the expressions that were observed."""
        return (*self.model.species, *self.expressions)

    def coordinates(self) -> dict[str, Any]:
        return {"species": (("species",), np.array(self.columns))}

    @property
    def unknown_count(self) -> int:
        """As AIC counts them: with the starts and the noise's sizes."""
        return round(self.aic / 2 + self.log_likelihood)

    @property
    def aicc(self) -> float:
        """AIC with the correction for few observations; infinite if they are too few for it."""
        count = self.unknown_count
        spare = int(np.isfinite(self.observed).sum()) - count - 1
        return self.aic + 2 * count * (count + 1) / spare if spare > 0 else np.inf

    @property
    def models(self) -> tuple[Model, ...]:
        """Each series' model, with its own values, drivers, events and start."""
        settings, shapes = self.internals.settings, self.model.equations.shapes
        values = {**self.params, **settings["params"]}
        return tuple(
            model.with_params(
                {k: v[i] if np.ndim(v) > len(shapes[k]) else v for k, v in values.items()}
            ).with_initial(y0)
            for i, (model, y0) in enumerate(zip(self._variants, np.atleast_2d(self.y0)))
        )

    @property
    def _variants(self) -> tuple[Model, ...]:
        return self.internals.models or (self.model,) * len(self.t)

    @property
    def can_compute(self) -> bool:
        """False if it was loaded, and a file could not hold its Python code."""
        return not any(isinstance(m.equations.function, LostEquations) for m in self._variants)

    @property
    def _spreads(self) -> np.ndarray:
        """By column; NaN where it is not known. Known errors give their median."""
        if self.errors is not None:
            known = np.ma.masked_where(np.isnan(self.observed), self.errors)
            return np.ma.median(known, (0, 1)).filled(np.nan)
        if isinstance(self.spread, Mapping):
            return np.array([self.spread.get(name, np.nan) for name in self.columns])
        return np.full(len(self.columns), self.spread or 0.0)

    @functools.cached_property
    def _problem(self) -> Problem:
        kept, separate = self.internals, isinstance(self.spread, Mapping)
        data = Observations(self.t, self.observed, kept.absent, self.expressions, self.errors)
        guesses = {
            model: model.with_params(kept.guess).with_initial(
                dict(zip(model.species, kept.initial)) | self.model.ties if kept.initial else None
            )
            for model in dict.fromkeys(self._variants)
        }
        sizes = "separate" if separate else "shared" if self.errors is None else "known"
        problem = make_problem(
            [guesses[model] for model in self._variants],
            data,
            kinds.KINDS[self.noise](sizes),
            kept.settings,
            {"rtol": kept.rtol, "backend": "xla" if self.backend == "xla" else "auto"},
        )
        problem = problem.for_stiff_ones() if kept.stiff else problem
        return replace(problem, dispersion=self._spreads).at(kept.rtol, kept.max_steps)

    def _critical(self, level: float, freedom: Any = None) -> Any:
        if not positive(level, "level") < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level}.")
        freedom = self.internals.freedom if freedom is None else freedom
        return intervals.critical_value(np.inf if self.spread is None else freedom, level)

    def number_of(self, series: Any) -> int:
        """A series' position, from its name or position."""
        if isinstance(series, str):
            if series not in self.series_names:
                raise unknown("series", series, self.series_names)
            return self.series_names.index(series)
        if whole(series, "series", 0) >= len(self.t):
            raise InputError(f"series must be below {len(self.t)}, the number of series.")
        return int(series)

    def profile(self, names: Any = None, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Profile-likelihood intervals by label; by default for the free parameters."""
        unknowns, kept = self._problem.unknowns, self.internals
        labels = (
            unknowns.labels[: unknowns.count]
            if names is None
            else [names]
            if isinstance(names, str)
            else names
        )
        # A separate or array parameter stands for all its entries.
        entries_of = {k: [e for e in self.estimates if e.startswith(f"{k}[")] for k in labels}
        labels = [label for name, own in entries_of.items() for label in own or [name]]
        for label in set(labels) - self.estimates.keys():
            raise unknown("fitted quantity", label, self.estimates)
        entries = np.array([unknowns.labels.index(label) for label in labels], int)
        rise = self._critical(level) ** 2 * kept.variance + 1e-300
        ends = np.tile(kept.theta, (2, 1))
        ends[:, entries] = intervals.profile(
            self._problem, kept.theta, np.sqrt(np.diag(kept.covariance)), entries, rise
        ).T
        return {
            label: tuple(unknowns.bounded_values(ends)[:, i].tolist())
            for label, i in zip(labels, entries)
        }

    def bootstrap(self, n: int = 200, seed: int = 0) -> dict[str, np.ndarray]:
        """Refits to `n` simulated data sets: shape `(n,)` by label, NaN where one failed."""
        unknowns, data = self._problem.unknowns, self._problem.data
        theta = intervals.bootstrap(
            self._problem,
            self.internals.theta,
            self._spreads[data.column] if data.errors is None else data.errors[data.seen],
            whole(n, "n"),
            whole(seed, "seed", 0),
        )
        return {
            label: column
            for label, column in zip(unknowns.labels, unknowns.values(theta).T)
            if label in self.estimates
        }

    def _checked_times(self, t: Any, number: int) -> np.ndarray:
        own = self.t[number]
        if t is None:
            return np.linspace(own[0], own[-1], 400)
        t = np.array(Calendar(self.origin).times(t, "t"), ndmin=1)
        if t.ndim != 1 or not t.size or (np.diff(t, prepend=own[0]) < 0).any():
            raise InputError(f"t must be a list of increasing times, none before t0 = {own[0]:g}.")
        return t

    def predict(self, t: Any = None, level: float = 0.95, series: Any = 0) -> Prediction:
        """The fitted trajectory of one series with its bands, at times or dates from `t0` on."""
        number = self.number_of(series)
        own, t = self.t[number], self._checked_times(t, number)
        if t[-1] > own[-1]:
            warn_if_past(self._variants[number].tables, own[-1], t[-1])
        left = self.internals.column_freedom if isinstance(self.spread, Mapping) else np.zeros(1)
        critical = self._critical(level, np.where(left > 0, left, self.internals.freedom))
        return predicted(self._problem, self.internals, number, t, self._spreads, critical, level)

    def forecast(self, until: Any, level: float = 0.95, series: Any = 0) -> Prediction:
        """The prediction from a series' last observation to a later time or date, or at several."""
        return self.predict(self.forecast_times(until, series), level, series)

    def forecast_times(self, until: Any, series: Any = 0) -> np.ndarray:
        """Those of `forecast`."""
        number = self.number_of(series)
        last, t = self.t[number, -1], Calendar(self.origin).times(until, "until")
        if not t.ndim and t <= last:
            raise InputError(f"A forecast must end after the last observation, at t = {last:g}.")
        return self._checked_times(t if t.ndim else np.linspace(last, t, 201), number)

    def summary(self) -> str:
        rows = [
            (
                label,
                *(f"{e[k]:.{digits}g}" for k, digits in (("value", 6), ("error", 3))),
                f"{e['low']:.4g} to {e['high']:.4g}",
            )
            for label, e in self.estimates.items()
        ]
        plain = "sum of squares" if self.errors is None else "chi-squared"
        cost = "deviance" if kinds.KINDS[self.noise].counts else plain
        size = kinds.KINDS[self.noise].spread_name
        each = self.spread if isinstance(self.spread, Mapping) else {"": self.spread}
        spread = "".join(
            f", {size}{name and f'({name})'} {value:.4g}"
            for name, value in each.items()
            if value is not None
        )
        lines = [
            (
                f"{self.model.name}: fitted to {np.isfinite(self.observed).sum()} observations "
                f"with {self.noise} noise, from t0 = {self.t[0, 0]:g}"
                + f", in days since {self.origin}"
                * bool(self.origin)
            ),
            *table(("", "estimate", "std. error", "95% interval"), rows, 200),
            f"{cost} {self.sum_of_squares:.8g}{spread}, AIC {self.aic:.2f}",
            f"{self.starts_at_best} of {self.starts} starts reached this optimum"
            + ("." if self.starts_at_best > 2 else ", so a better one may exist; try more starts."),
        ]
        kept = self.internals
        poor = (self.sum_of_squares if kept.cost is None else kept.cost) > 0.5 * kept.baseline
        alias_cost = kept.alias_cost or 0
        profiled = [k for k in self.internals.profiled if k not in self.unidentifiable]
        remarks = {
            **dict.fromkeys(self.internals.doubts, True),
            f"By profile likelihood, as they are lopsided: {', '.join(profiled)}.": profiled,
            "The fit cycles faster than the data were sampled, and they cannot tell that from a "
            "slower cycle. Unless forcing sets this pace, give the rates upper "
            "bounds.": self.aliased,
            f"A cycle faster than the sampling fits about as well ({cost} {alias_cost:.6g}), "
            "and was set aside as an alias.": alias_cost,
            "The fit explains under half of the data's variation. A model that suits its data so "
            "poorly can hide a better optimum; try more starts, and other seeds.": poor,
            "The optimiser did not converge.": not self.converged,
            f"The data do not determine {', '.join(self.unidentifiable)}.": self.unidentifiable,
            (
                f"At a bound, where errors are unreliable: {', '.join(self.at_bounds)}."
            ): self.at_bounds,
        }
        return "\n".join(lines + [text for text, applies in remarks.items() if applies])
