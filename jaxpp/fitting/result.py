"""`Fit`: estimates, and the methods that say how well they are known."""

import functools
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxpp.engine.options import positive, whole
from jaxpp.errors import InputError, unknown
from jaxpp.fitting import uncertainty
from jaxpp.fitting.noise import Noise
from jaxpp.fitting.observations import Observations
from jaxpp.fitting.preparation import make_problem
from jaxpp.fitting.problem import Problem
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.results.base import Result, table


class Prediction(Result):
    """The fit at times `t`; each array has shape `(time, species)`.

    `low` to `high` is the confidence band of the mean, by linearisation. `new_low` to `new_high`
    is the prediction band, which holds the noise of a new observation too.
    """

    species: tuple[str, ...]
    t: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    new_low: np.ndarray
    new_high: np.ndarray

    dims: ClassVar = dict.fromkeys(("y", "low", "high", "new_low", "new_high"), ("t", "species"))

    def coordinates(self) -> dict[str, Any]:
        return super().coordinates() | {"t": (("t",), self.t)}


class Fit(Result):
    """A fitted model.

    Attributes:
        model: with the fitted values, and the first series' `y0` as its start.
        params: every constant parameter by name; `standard_errors` has the free ones.
        y0: the state at `t0`, shape `(species,)`; with several series, `(series, species)`.
        sum_of_squares: of the residuals (of logarithms if lognormal); for counts, the deviance.
        spread: the noise's sigma, or the negative binomial's k.
        estimates: by label, each unknown's value, standard error, and 95% Wald interval.
        unidentifiable: labels that the data leave open; their intervals are unbounded or vast.
        starts_at_best: how many of `starts` reached this optimum. A lone one is a warning.
        t, observed, fitted, residuals: by series, time and species.
    """

    model: Model
    params: dict[str, Any]
    y0: np.ndarray
    t0: Any
    sum_of_squares: float
    standard_errors: dict[str, Any]
    converged: bool
    noise: str
    spread: float | None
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
    internals: dict[str, Any]  # what the methods need, in a form that can be saved

    dims: ClassVar = {
        "t": ("series", "row"),
        **dict.fromkeys(("observed", "fitted", "residuals"), ("series", "row", "species")),
    }

    @property
    def aliased(self) -> bool:
        """Whether the fit cycles faster than the data were sampled; its rates are then suspect."""
        return bool(self.internals.get("aliased"))

    @functools.cached_property
    def _problem(self) -> Problem:
        kept = self.internals
        data, guess = (
            Observations(self.t, self.observed, kept["absent"]),
            self.model.with_params(kept["guess"]),
        )
        problem = make_problem(
            guess.with_initial(kept["initial"]),
            data,
            Noise(self.noise),
            kept["settings"],
            {"rtol": kept["rtol"], "backend": "xla" if self.backend == "xla" else "auto"},
        )
        return replace(problem, dispersion=self.spread).at(kept["rtol"], kept["max_steps"])

    def _critical(self, level: float) -> float:
        if not positive(level, "level") < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level}.")
        return uncertainty.critical_value(self._problem, self.internals["freedom"], level)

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
        for label in set(labels) - self.estimates.keys():
            raise unknown("fitted quantity", label, self.estimates)
        entries = np.array([unknowns.labels.index(label) for label in labels], int)
        rise = self._critical(level) ** 2 * kept["variance"] + 1e-300
        ends = np.tile(kept["theta"], (2, 1))
        ends[:, entries] = uncertainty.profile(
            self._problem, kept["theta"], np.sqrt(np.diag(kept["covariance"])), entries, rise
        ).T
        return {
            label: tuple(unknowns.bounded_values(ends)[:, i].tolist())
            for label, i in zip(labels, entries)
        }

    def bootstrap(self, n: int = 200, seed: int = 0) -> dict[str, np.ndarray]:
        """Refits to `n` simulated data sets: shape `(n,)` by label, NaN where one failed."""
        unknowns = self._problem.unknowns
        theta = uncertainty.bootstrap(
            self._problem,
            self.internals["theta"],
            self.spread or 0.0,
            whole(n, "n"),
            whole(seed, "seed", 0),
        )
        return {
            label: column
            for label, column in zip(unknowns.labels, unknowns.values(theta).T)
            if label in self.estimates
        }

    def predict(self, t: Any = None, level: float = 0.95, series: int = 0) -> Prediction:
        """The fitted trajectory of one series with its bands, at times from its `t0` on."""
        problem, own = self._problem, self.t[whole(series, "series", 0)]
        t = (
            np.linspace(own[0], own[-1], 400)
            if t is None
            else np.array(finite_numbers(t, "t"), ndmin=1)
        )
        if t.ndim != 1 or (np.diff(t, prepend=own[0]) < 0).any():
            raise InputError(f"t must be a list of increasing times, none before t0 = {own[0]:g}.")
        times = np.repeat(self.t[:, :1], len(t) + 1, 1)
        times[series, 1:] = t
        paths = replace(problem, plan=replace(problem.plan, max_steps=None)).paths(
            self.internals["theta"][None], times
        )
        mean, slopes = paths.mean[0, series, 1:], paths.slopes[0, series, 1:]
        error = np.sqrt(
            np.einsum("tsi,ij,tsj->ts", slopes, self.internals["covariance"], slopes).clip(0)
        )
        # A trajectory that moves along a direction that the data do not see is not known at all.
        error[abs(slopes @ self.internals["blind"]).max(-1) > 1e-4 * abs(slopes).max((0, 2))] = (
            np.inf
        )
        species, reach = (
            problem.dynamics.is_species,
            self._critical(level) * np.array([-1.0, 1.0])[:, None, None],
        )
        with np.errstate(all="ignore"):
            band = np.where(
                species, np.where(mean > 0, mean * np.exp(reach * error), 0), mean + reach * error
            )
            plain = np.where(species, mean * error, error)
            if problem.noise.counts:  # the noise's own quantiles, widened by the mean's uncertainty
                own_band = problem.noise.distribution(mean, self.spread or 0.0).ppf(
                    (1 + np.sign(reach) * level) / 2
                )
                new = (mean + np.sign(reach) * np.hypot(own_band - mean, reach * plain)).clip(0)
            elif self.noise == "normal":
                new = mean + reach * np.hypot(self.spread or 0.0, plain)
            else:
                new = mean * np.exp(
                    reach * np.hypot(self.spread or 0.0, np.nan_to_num(plain / mean, posinf=np.inf))
                )
        return Prediction(self.model.species, t, mean, *band, *new)

    def summary(self) -> str:
        rows = [
            (
                label,
                *(f"{e[k]:.{digits}g}" for k, digits in (("value", 6), ("error", 3))),
                f"{e['low']:.4g} to {e['high']:.4g}",
            )
            for label, e in self.estimates.items()
        ]
        cost = "deviance" if Noise(self.noise).counts else "sum of squares"
        spread = (
            ""
            if self.spread is None
            else f", {'k' if self.noise == 'negative_binomial' else 'sigma'} {self.spread:.4g}"
        )
        lines = [
            (
                f"{self.model.name}: fitted to {np.isfinite(self.observed).sum()} observations "
                f"with {self.noise} noise, from t0 = {self.t[0, 0]:g}"
            ),
            *table(("", "estimate", "std. error", "95% interval"), rows, 200),
            f"{cost} {self.sum_of_squares:.8g}{spread}, AIC {self.aic:.2f}",
            f"{self.starts_at_best} of {self.starts} starts reached this optimum"
            + ("." if self.starts_at_best > 2 else ", so a better one may exist; try more starts."),
        ]
        poor = self.sum_of_squares > 0.5 * self.internals.get("baseline", np.inf)
        alias_cost = self.internals.get("alias_cost") or 0
        remarks = {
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
