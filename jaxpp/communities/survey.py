"""`survey`: the richness, biomass and variability of many communities, with no trajectory kept."""

from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.communities.moments import moments
from jaxpp.communities.studies import Setup, Trial, count_of, levels_of
from jaxpp.engine.forms import by_form
from jaxpp.engine.options import positive
from jaxpp.engine.streams import NoisyOptions
from jaxpp.errors import InputError
from jaxpp.modeling.declarations import variables
from jaxpp.modeling.maps import require_whole
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.text import PathLike
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, table
from jaxpp.results.provenance import recorded
from jaxpp.simulation.batches import Members

_WINDOW = 0.25  # of the run


class Survey(BatchResult):
    """Communities at the end of their runs. A member that failed has NaN.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        y: the last state, shape `(*batch, species)`.
        extinct_at: when each species was lost; infinite if never.
        mean, deviation: each species' mean over the window, and its standard deviation.
        population_deviation: the same, with that of its group's total for a variable in a group.
        total_deviation: that of the populations' total; shape `batch`.
        population: for each variable, the place of its population's first; -1 if it is not counted.
        richness: the number of populations that are left. A group counts once, and so does a
            supplied variable that is not 0 throughout.
        persistence: their share of those that were there at the start.
        biomass: the mean of the populations' total.
        biomass_by_level: for a web, the same for the species with a trophic level from 1 to under
            2, from 2 to under 3, and so on; shape `(*batch, levels)`.
        variability: the total's coefficient of variation.
        population_variability: the mean of the surviving species' own.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.models.rosenzweig_macarthur
        >>> pp.survey(model, t=500, params={"K": [0.5, 2]}, extinct_below=1e-6).richness.tolist()
        [1.0, 2.0]
    """

    y: np.ndarray
    extinct_at: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    population_deviation: np.ndarray
    total_deviation: np.ndarray
    population: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        **dict.fromkeys(
            ("y", "extinct_at", "mean", "deviation", "population"), ("*batch", "species")
        ),
        "population_deviation": ("*batch", "species"),
        "total_deviation": ("*batch",),
    }

    def _count(self, is_there: np.ndarray) -> np.ndarray:
        return np.where(self.ok, count_of(is_there, np.asarray(self.population)), np.nan)

    @property
    def _counted(self) -> np.ndarray:
        return np.asarray(self.population) >= 0

    @property
    def _is_seen(self) -> np.ndarray:
        """A supplied variable is never lost, but it may be 0 throughout."""
        return (np.asarray(self.mean) != 0) | (np.asarray(self.y) != 0)

    @property
    def richness(self) -> np.ndarray:
        return self._count(np.isposinf(np.asarray(self.extinct_at)) & self._is_seen)

    @property
    def persistence(self) -> np.ndarray:
        lost_at = np.asarray(self.extinct_at)
        at_first = self._count(
            (lost_at > self.settings["t0"]) & (np.isfinite(lost_at) | self._is_seen)
        )
        return self.richness / np.where(at_first > 0, at_first, np.nan)

    @property
    def biomass(self) -> np.ndarray:
        return np.where(self._counted, self.mean, 0).sum(-1)

    @property
    def biomass_by_level(self) -> np.ndarray:
        if (levels := levels_of(self)) is None:
            raise InputError(
                "Only a model from pp.webs has trophic levels. Use .mean, or .biomass."
            )
        whole = np.floor(levels)
        chosen = (whole == level for level in range(1, int(np.nanmax(whole, initial=1)) + 1))
        return np.stack(
            [(np.asarray(self.mean) * (own & self._counted)).sum(-1) for own in chosen], -1
        )

    @property
    def variability(self) -> np.ndarray:
        return np.asarray(self.total_deviation) / np.where(self.biomass > 0, self.biomass, np.nan)

    @property
    def population_variability(self) -> np.ndarray:
        population, mean = np.asarray(self.population), np.where(self._counted, self.mean, 0)
        places = (*np.indices(mean.shape, sparse=True)[:-1], population.clip(0))
        totals, variables = np.zeros((2, *mean.shape))
        np.add.at(totals, places, mean)
        np.add.at(variables, places, self._counted)
        totals, variables = totals[places], variables[places]
        is_left = np.isposinf(np.asarray(self.extinct_at)) & self._counted & (totals > 0)
        shares = is_left / np.maximum(variables, 1)  # so that a group counts once
        own = np.asarray(self.population_deviation) / np.where(is_left, totals, 1)
        return (shares * own).sum(-1) / np.where(is_left.any(-1), shares.sum(-1), np.nan)

    def summary(self) -> str:
        names = ("richness", "persistence", "biomass", "variability", "population_variability")
        found = {name.replace("_", " "): getattr(self, name) for name in names}
        if levels_of(self) is not None:
            by_level = np.moveaxis(self.biomass_by_level, -1, 0)
            found |= {f"biomass at level {k}": own for k, own in enumerate(by_level[:4], 1)}
            found |= {"biomass at higher levels": by_level[4:].sum(0)} if len(by_level) > 4 else {}
        is_one, rows = self.ok.size == 1, []
        for name, values in found.items():
            known = values[np.isfinite(values)] if np.isfinite(values).any() else np.array([np.nan])
            shown = [known.mean(), *np.quantile(known, [0.05, 0.95])]
            rows.append((name, *(f"{value:.4g}" for value in shown[: 1 if is_one else 3])))
        end, window = self.settings["t"], self.settings["window"]
        return "\n".join([
            f"{self.model.name}: {counted(self.ok.size, 'community', 'communities')}, over t = "
            f"{end - window:g} to {end:g}",
            *table(("measure", "value") if is_one else ("measure", "mean", "5%", "95%"), rows),
            *self.notes(),
        ])  # fmt: skip


@recorded
def survey(
    model: Model,
    y0: Any = None,
    t: float | None = None,
    params: Params | None = None,
    *,
    window: float | None = None,
    species: Any = None,
    t0: float | None = None,
    draws: Any = None,
    store: PathLike | None = None,
    **options: Unpack[NoisyOptions],
) -> Survey:
    """Run many communities, and keep only who is left, how much of them, and how steadily.

    Args:
        model, y0, params, t0, draws, store: as for `simulate`.
        t: the time at which each run ends.
        window: the length of its last part, over which the means are taken; by default a quarter.
        species: the variables that count, as for leaving out a nutrient; by default all densities.
        **options: `extinct_below`, which must be given, and the others of `NoisyOptions`.

    Returns:
        A `Survey`.

    Method:
        The means and variances are integrals along the solver's own interpolants.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.webs.bioenergetic(pp.webs.niche(12, 0.15, n=4, seed=1))
        >>> pp.survey(model, t=1000, extinct_below=1e-6).persistence.shape
        (4,)
    """
    trial = Trial.checked(
        "survey", Setup(Members(model, y0, params, draws), t, t0, store, dict(options))
    )
    span, size = trial.end - trial.t0, len(model.species)
    if window is None:
        window = float(np.ceil(_WINDOW * span)) if model.is_map else _WINDOW * span
    if (window := positive(window, "window")) > span * (1 + 1e-12):
        raise InputError(f"The window is {window:g}, but the whole run lasts {span:g}. Shorten it.")
    if model.is_map:
        require_whole([window], "The window is")
    names = model.species if species is None else variables(species, model.species, "species")
    chosen = np.isin(model.species, names)
    times = np.array([trial.t0, max(trial.end - window, trial.t0), trial.end])
    layout = {
        **dict.fromkeys(("y", "extinct_at", "mean", "deviation"), (float, (size,))),
        "population_deviation": (float, (size,)),
        "total_deviation": (float, ()),
        "population": (np.int16, (size,)),
    }
    fields = trial.described(window=window, counted=np.flatnonzero(chosen).tolist())
    return trial.run(Survey, by_form(moments, times, chosen), layout, fields)
