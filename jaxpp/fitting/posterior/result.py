"""`Posterior`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxpp.engine.draws import Drawn
from jaxpp.fitting import remarks
from jaxpp.fitting.carrying import Carried
from jaxpp.fitting.result import Fit
from jaxpp.results.base import Result, table


class Posterior(Result):
    """Draws of a fit's unknowns, given the data and the priors.

    Attributes:
        fit: the one that it was made from.
        names: those of `fit.estimates`, and the errors' sizes, such as "sigma" or "sigma(prey)".
        values, draws: an array of shape `(draw, name)`, chain after chain; and a dict of the same.
        chain: the number of each draw's chain.
        log_density, diverged: of each draw. The first is up to a constant.
        ess, rhat: by name, the effective number of draws, and how far the chains disagree.
        priors: by name, in words.
        grid, prior_density: shape `(point, name)`: each prior as a curve, for the picture.
        in_logs: by name, whether that density is per unit of the logarithm.
        doubts: what the call has warned of.
        seed: of the sampler.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: p["r"] * (1 - x / 100), species=["N"], params={"r": 1})
        >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
        >>> pp.posterior(fit, seed=1).names
        ('r', 'N(t0)', 'sigma')
    """

    fit: Fit
    names: tuple[str, ...]
    values: np.ndarray
    chain: np.ndarray
    log_density: np.ndarray
    diverged: np.ndarray
    ess: Mapping[str, float]
    rhat: Mapping[str, float]
    priors: Mapping[str, str]
    grid: np.ndarray
    prior_density: np.ndarray
    in_logs: np.ndarray  # by name: whether that density is per unit of the logarithm
    doubts: tuple[str, ...]
    seed: int

    dims: ClassVar = {
        "values": ("draw", "unknown"),
        **dict.fromkeys(("chain", "log_density", "diverged"), ("draw",)),
    }

    def coordinates(self) -> dict[str, Any]:
        return {"unknown": (("unknown",), np.array(self.names))}

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """By name, each of shape `(draw,)`."""
        return dict(zip(self.names, self.values.T))

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The central credible interval of one unknown.

        Args:
            name: one of `names`.
            level: the share of the draws that it holds.

        Returns:
            `(low, high)`.

        Example:
            >>> import jaxpp as pp
            >>> growth = lambda t, x, p: p["r"] * (1 - x / 100)
            >>> model = pp.Model(growth, species=["N"], params={"r": 1})
            >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
            >>> low, high = pp.posterior(fit, seed=1).interval("r")
            >>> low < fit.params["r"] < high
            True
        """
        low, high = np.quantile(self.draws[name], [(1 - level) / 2, (1 + level) / 2])
        return float(low), float(high)

    def _theta(self) -> np.ndarray:
        unknowns = self.fit.inference.objective.unknowns
        values = np.tile(unknowns.values(unknowns.guess), (len(self.values), 1))
        for i, label in enumerate(unknowns.labels):
            values[:, i] = self.draws.get(label, values[:, i])
        return unknowns.transformed(values)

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
            >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
            >>> draws = pp.posterior(fit, seed=1).of_series(0)
            >>> pp.simulate(fit.model, t=12, draws=draws).y.shape
            (2000, 1)
        """
        doubts = (*self.fit.internals.lasting_doubts, *self.doubts)
        return Carried(self.fit, self._theta, self.fit.number_of(series), doubts, len(self.values))

    def drawn(self, count: int | None, rng: np.random.Generator, needs_start: bool) -> Drawn:
        """What `draws=` takes from a posterior."""
        return self.of_series(0).as_the_only(needs_start).drawn(count, rng, needs_start)

    def to_arviz(self) -> Any:
        """The chains as ArviZ takes them, for its plots and checks.

        Returns:
            An `xarray.DataTree` with the groups `posterior` and `sample_stats`, each by chain and
            draw; or an `InferenceData`, if ArviZ before 1.0 is installed.

        Example:
            >>> import jaxpp as pp
            >>> growth = lambda t, x, p: p["r"] * (1 - x / 100)
            >>> model = pp.Model(growth, species=["N"], params={"r": 1})
            >>> fit = pp.fit(model, pp.Series([0, 2, 4, 6, 8, 10], [5, 13, 27, 52, 73, 90], ["N"]))
            >>> pp.posterior(fit, seed=1).to_arviz().posterior["r"].dims
            ('chain', 'draw')
        """
        from importlib import metadata

        import xarray

        count = int(self.chain.max()) + 1
        length = int(np.bincount(self.chain).min())
        rows = np.array([np.flatnonzero(self.chain == k)[:length] for k in range(count)])

        def group(arrays: Mapping[str, np.ndarray]) -> Any:
            variables = {name: (("chain", "draw"), own[rows]) for name, own in arrays.items()}
            return xarray.Dataset(variables, {"chain": range(count), "draw": range(length)})

        # In a tree, a slash would part a name into a path.
        named = {name.replace("/", " per "): own for name, own in self.draws.items()}
        statistics = {"lp": self.log_density, "diverging": self.diverged}
        groups = {"posterior": group(named), "sample_stats": group(statistics)}
        if any(one.version.startswith("0.") for one in metadata.distributions(name="arviz")):
            import arviz

            return arviz.InferenceData(**groups)
        return xarray.DataTree.from_dict(groups)

    def summary(self) -> str:
        rows = []
        for name, own in self.draws.items():
            low, high = self.interval(name)
            median = remarks.with_enough_digits(float(np.median(own)), high - low, 4)
            quality = f"{self.ess[name]:.0f}", f"{self.rhat[name]:.3f}"
            rows.append((name, median, remarks.interval(low, high), *quality, self.priors[name]))
        title = (
            f"{self.fit.model.name}: {len(self.values):,} draws from the posterior, in "
            f"{self.chain.max() + 1} chains (seed {self.seed})"
        )
        header = ("", "median", "95% interval", "ESS", "R-hat", "prior")
        return "\n".join(
            [title, *table(header, rows, 200), *self.fit.internals.lasting_doubts, *self.doubts]
        )
