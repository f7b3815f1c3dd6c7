"""`Fit`: estimates, and the methods that say how well they are known."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxpp.engine.draws import Drawn
from jaxpp.engine.options import positive, whole
from jaxpp.errors import InputError, unknown
from jaxpp.fitting import remarks
from jaxpp.fitting.carrying import Carried
from jaxpp.fitting.data.calendar import Calendar
from jaxpp.fitting.data.series import warn
from jaxpp.fitting.inference import Inference
from jaxpp.fitting.internals import Internals
from jaxpp.fitting.objective import Objective
from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.observation.kinds import KINDS
from jaxpp.fitting.observation.observations import Observations
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.process.inference import ProcessInference
from jaxpp.fitting.setups import Setup, is_least_squares
from jaxpp.fitting.uncertainty.prediction import Prediction
from jaxpp.fitting.uncertainty.profiles import profiles
from jaxpp.modeling.equations import LostEquations
from jaxpp.modeling.maps import require_whole
from jaxpp.modeling.model import Model
from jaxpp.modeling.tables import warn_if_past
from jaxpp.modeling.variants import without_events_at_the_start
from jaxpp.results.base import Result
from jaxpp.simulation.times import even_times

_FEW_FAILED = 0.02
_LIKE_THE_DATA = (
    "observed", "fitted", "residuals", "errors", "log_densities", "filtered", "smoothed",
    "filtered_error", "smoothed_error",
)  # fmt: skip


class Fit(Result):
    """A fitted model. It prints its estimates, with any doubts about them.

    Attributes:
        model, models: the model of the first series, with the fitted values and start; and that of
            each.
        params: every constant parameter by name. A separate one has a first axis for the series.
        y0, t0: the start and its time; with several series, `y0` has shape `(series, species)`.
        sum_of_squares: of the residuals (of logarithms if lognormal); for counts, the deviance;
            with known errors, chi-squared.
        standard_errors: of the free parameters, by name.
        converged: whether the descent came to rest.
        noise: its kind, as given.
        spread: the noise's sigma, or the negative binomial's k; if separate, a dict by column.
        log_likelihood, aic, aicc: at the optimum. AICc is infinite if the observations are too few.
        estimates: by label, each unknown's value, standard error, and 95% interval.
        unidentifiable: labels that the data leave open; their intervals are unbounded or vast.
        at_bounds: labels that ran to a bound.
        starts, starts_at_best: the starts of the search, and how many reached this optimum.
        t, observed, fitted, residuals, errors: by series, time and column. With separate or known
            sizes, the residuals are in units of those. With process noise, `fitted` is each count's
            forecast from those before, and the residuals are in units of that forecast's deviation.
        internals: what `profile`, `predict` and the like need to go on.
        expressions, columns: the observed expressions; and the species followed by them.
        series_names: of the series, if they came in a dict.
        origin: the date from which `t` counts days, if the data had dates.
        log_densities: each observation's part of `log_likelihood`; NaN for none.
        detection_limits: by column, with NaN for none.
        process_noise: whether the model's own noise was fitted. If not, the next five are None.
        filtered, smoothed: the median state given the counts so far, and given all counts.
        filtered_error, smoothed_error: their standard deviations, of logarithms for densities.
        particle_check: by how much a particle filter's log-likelihood differs (`gap`), with its
            `error`, the number of `counts` compared, and the time of the `worst`.
        aliased: whether the fit cycles faster than the data were sampled; its rates are then
            suspect.
        count, unknown_count: of the observations, and of the unknowns as AIC counts them.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: p["r"] * (1 - x / 100), species=["N"], params={"r": 1})
        >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
        >>> {name: round(value, 2) for name, value in fit.estimates["r"].items()}
        {'value': 0.5, 'error': 0.01, 'low': 0.47, 'high': 0.52}
    """

    model: Model
    params: dict[str, Any]
    y0: np.ndarray
    t0: Any
    sum_of_squares: float
    standard_errors: dict[str, Any]
    converged: bool
    noise: str | Mapping[str, str]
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
    log_densities: np.ndarray | None = None
    detection_limits: np.ndarray | None = None
    process_noise: bool = False
    filtered: np.ndarray | None = None
    smoothed: np.ndarray | None = None
    filtered_error: np.ndarray | None = None
    smoothed_error: np.ndarray | None = None
    particle_check: Mapping[str, float] | None = None

    dims: ClassVar = {
        "t": ("series", "row"),
        **dict.fromkeys(_LIKE_THE_DATA, ("series", "row", "species")),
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

    @property
    def kinds(self) -> tuple[ObservationNoise, ...]:
        """The kind of noise of each of the `columns`."""
        if isinstance(self.noise, str):
            return (KINDS[self.noise](),) * len(self.columns)
        return tuple(KINDS[self.noise.get(name, "lognormal")]() for name in self.columns)

    @property
    def is_least_squares(self) -> bool:
        """If not, the noise's sizes are among the `estimates`."""
        return is_least_squares(self.noise, self.detection_limits, self.process_noise)

    @property
    def count(self) -> int:
        """Of the observations that `log_likelihood` is of."""
        scored = self.log_densities if self.process_noise else self.observed
        return int(np.isfinite(np.asarray(scored)).sum())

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
        spare = self.count - count - 1
        return self.aic + 2 * count * (count + 1) / spare if spare > 0 else np.inf

    @property
    def models(self) -> tuple[Model, ...]:
        """Each series' model, with its own values, drivers, events and start."""
        settings, shapes = self.internals.settings, self.model.equations.shapes
        values = {**self.params, **settings["params"]}
        variants = self._variants
        if self.process_noise:  # its starts are the states after any event at t0
            variants = tuple(without_events_at_the_start(model) for model in variants)
        return tuple(
            model.with_params(
                {k: v[i] if np.ndim(v) > len(shapes[k]) else v for k, v in values.items()}
            )
            .with_initial(y0)
            .starting_at(None if model.autonomous else float(self.t[i, 0]))
            for i, (model, y0) in enumerate(zip(variants, np.atleast_2d(self.y0)))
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
    def setup(self) -> Setup:
        """What was fitted, as the package's own modules need it."""
        kept = self.internals
        data = Observations(
            self.t, self.observed, kept.absent, self.expressions, self.errors, self.detection_limits
        )
        guesses = {
            model: model.with_params(kept.guess).with_initial(
                dict(zip(model.species, kept.initial)) | model.ties if kept.initial else None
            )
            for model in dict.fromkeys(self._variants)
        }
        sizes = "shared" if self.errors is None else "known"
        return Setup(
            models=tuple(guesses[model] for model in self._variants),
            data=data,
            noise=self.noise,
            sizes="separate" if isinstance(self.spread, Mapping) else sizes,
            settings=kept.settings,
            options={"rtol": kept.rtol, "backend": "xla" if self.backend == "xla" else "auto"},
            process_noise=self.process_noise,
        )

    @functools.cached_property
    def _problem(self) -> Problem:
        kept, problem = self.internals, self.setup.problem()
        problem = problem.for_stiff_ones() if kept.stiff else problem
        return replace(problem, dispersion=self._spreads).at(kept.rtol, kept.max_steps)

    @functools.cached_property
    def inference(self) -> Inference:
        """What works out bands and draws, for the package's own modules."""
        objective: Objective = self._problem
        problem, setup = self._problem, self.setup
        if not self.is_least_squares:
            objective = sized = setup.sized(problem)
            problem = sized.problem
        kind = ProcessInference if self.process_noise else Inference
        return kind(
            objective=objective,  # type: ignore[arg-type]
            problem=problem,
            counting=setup.counting,
            kept=self.internals,
            models=self.models,
            spreads=self._spreads,
            open=np.isin(objective.unknowns.labels, self.unidentifiable),
            options={"backend": setup.options["backend"]},
        )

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
        """Profile-likelihood intervals.

        Args:
            names: labels of `estimates`; by default the free parameters.
            level: the share of such intervals that should hold the truth.

        Returns:
            `(low, high)` by label. An end that cannot be located is NaN, and one that is not
            reached is 0 or infinite.

        Example:
            >>> import jaxpp as pp
            >>> growth = lambda t, x, p: p["r"] * (1 - x / 100)
            >>> model = pp.Model(growth, species=["N"], params={"r": 1})
            >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
            >>> [round(end, 2) for end in fit.profile(level=0.99)["r"]]
            [0.46, 0.53]
        """
        objective, kept = self.inference.objective, self.internals
        unknowns = objective.unknowns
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
        rise = float(objective.rise(self.inference.critical(_level(level)), kept.variance))
        known = np.zeros((0, len(kept.theta))) if kept.points is None else kept.points
        ends = np.tile(kept.theta, (2, 1))
        found = profiles(objective.loosened(), kept.theta, kept.covariance, entries, rise, known)
        ends[:, entries] = found.ends.T
        return {
            label: tuple(unknowns.bounded_values(ends)[:, i].tolist())
            for label, i in zip(labels, entries)
        }

    def bootstrap(self, n: int = 200, seed: int = 0) -> dict[str, np.ndarray]:
        """Refits to data that are simulated from this fit.

        Args:
            n: the number of data sets.
            seed: of their noise.

        Returns:
            Arrays of shape `(n,)` by label, with NaN where a refit failed. An unknown on a ridge is
            NaN throughout, since each refit would stay where it began.

        Example:
            >>> import jaxpp as pp
            >>> growth = lambda t, x, p: p["r"] * (1 - x / 100)
            >>> model = pp.Model(growth, species=["N"], params={"r": 1})
            >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
            >>> round(float(fit.bootstrap(50)["r"].mean()), 1)
            0.5
        """
        unknowns, rng = (
            self.inference.objective.unknowns,
            np.random.default_rng(whole(seed, "seed", 0)),
        )
        values = unknowns.values(self.inference.bootstrap(whole(n, "n"), rng))
        if (failed := np.isnan(values).any(1).mean()) > _FEW_FAILED:
            warn(
                f"{failed:.0%} of the refits failed, and are NaN, as where a simulated population "
                "collapses. The others are a biased sample: prefer the intervals in `estimates`."
            )
        if ridged := [k for k, own in self.estimates.items() if np.isinf(own["error"])]:
            warn(
                f"Other values of {', '.join(ridged)} give the same curve, so no refit can say how "
                "well they are known, and theirs are NaN. See `estimates`, or fix one of them."
            )
        return {
            label: column + (np.nan if label in ridged else 0)
            for label, column in zip(unknowns.labels, values.T)
            if label in self.estimates
        }

    def _checked_times(self, t: Any, number: int) -> np.ndarray:
        own = self.t[number]
        if t is None:
            return even_times(self.model, own[0], own[-1], 400)
        t = np.array(Calendar(self.origin).times(t, "t"), ndmin=1)
        if t.ndim != 1 or not t.size or (np.diff(t, prepend=own[0]) < 0).any():
            raise InputError(f"t must be a list of increasing times, none before t0 = {own[0]:g}.")
        if self.model.is_map:
            require_whole(t, "a time is")
        return t

    def predict(self, t: Any = None, level: float = 0.95, series: Any = 0) -> Prediction:
        """The fitted trajectory, with its bands.

        Args:
            t: times or dates from `t0` on; by default they span the data.
            level: of the bands.
            series: the name or position of one of several.

        Returns:
            A `Prediction`.

        Example:
            >>> import jaxpp as pp
            >>> growth = lambda t, x, p: p["r"] * (1 - x / 100)
            >>> model = pp.Model(growth, species=["N"], params={"r": 1})
            >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
            >>> fit.predict([5]).y.round().tolist()
            [[39.0]]
        """
        number = self.number_of(series)
        own, t = self.t[number], self._checked_times(t, number)
        if t[-1] > own[-1]:
            warn_if_past(self._variants[number].drivers, own[-1], t[-1])
        band = self.inference.predicted(number, t, _level(level))
        said = ["The optimiser did not converge."] * (not self.converged) + list(
            self.internals.doubts
        )
        return replace(band, remarks=(*band.remarks, *said))

    def forecast(self, until: Any, level: float = 0.95, series: Any = 0) -> Prediction:
        """The prediction from the last observation on.

        Args:
            until: a later time or date, or several.
            level: of the bands.
            series: the name or position of one of several.

        Returns:
            A `Prediction`.

        Example:
            >>> import jaxpp as pp
            >>> growth = lambda t, x, p: p["r"] * (1 - x / 100)
            >>> model = pp.Model(growth, species=["N"], params={"r": 1})
            >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
            >>> fit.forecast(20).y[-1].round().tolist()
            [100.0]
        """
        return self.predict(self.forecast_times(until, series), level, series)

    def forecast_times(self, until: Any, series: Any = 0) -> np.ndarray:
        """Those of `forecast`."""
        number = self.number_of(series)
        last, t = self.t[number, -1], Calendar(self.origin).times(until, "until")
        if not t.ndim and t <= last:
            raise InputError(f"A forecast must end after the last observation, at t = {last:g}.")
        return self._checked_times(
            t if t.ndim else even_times(self.model, last, float(t), 201), number
        )

    def of_series(self, series: Any) -> Carried:
        """For `draws=`, where there are several series: the one whose values and end are meant.

        Args:
            series: its name or position.

        Returns:
            What `draws=` takes.

        Example:
            >>> import jaxpp as pp
            >>> growth = lambda t, x, p: p["r"] * (1 - x / 100)
            >>> model = pp.Model(growth, species=["N"], params={"r": 1})
            >>> tanks = {"A": ([0, 2, 4, 6], [5, 13, 27, 52]), "B": ([0, 2, 4, 6], [9, 22, 41, 68])}
            >>> fit = pp.fit(model, tanks)
            >>> pp.simulate(fit.models[1], t=10, draws=fit.of_series("B"), replicates=20).y.shape
            (20, 1)
        """
        doubts = list(self.internals.doubts) + ["The fit did not converge."] * (not self.converged)
        noises = [k for k in self.at_bounds if self.process_noise and k in self.standard_errors]
        if undrawn := dict.fromkeys([*self.unidentifiable, *noises]):
            doubts.append(
                f"The data do not determine {', '.join(undrawn)}, so the draws of a fit understate "
                "the uncertainty. Use pp.posterior, with a prior that says what you know."
            )
        return Carried(self, lambda: self.inference.draws, self.number_of(series), tuple(doubts))

    def drawn(self, count: int | None, rng: np.random.Generator, needs_start: bool) -> Drawn:
        """What `draws=` takes from a fit."""
        return self.of_series(0).as_the_only(needs_start).drawn(count, rng, needs_start)

    def summary(self) -> str:
        return remarks.summary(self)


def _level(level: float) -> float:
    if not positive(level, "level") < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    return level
