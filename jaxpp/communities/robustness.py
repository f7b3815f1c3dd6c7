"""`robustness`: species are taken out one after another, until none is left."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.communities.studies import (
    Setup,
    Trial,
    count_of,
    of_the_kept,
    populations_of,
    removed_together,
)
from jaxpp.engine import ensemble as engine
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.engine.streams import NoisyOptions, drawn_seed
from jaxpp.errors import InputError, unknown
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, compact
from jaxpp.modeling.text import PathLike, as_path
from jaxpp.modeling.webs import LINKS, trophic_levels, web_equations
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted
from jaxpp.results.provenance import recorded
from jaxpp.simulation.batches import Members
from jaxpp.simulation.store import seed_in
from jaxpp.simulation.trajectories import Trajectories

ORDERS = (
    "most connected",
    "least connected",
    "highest level",
    "lowest level",
    "most abundant",
    "rarest",
    "random",
)
_RANKS = "the order of removal"  # a parameter that no equation reads
_NEVER = 1e300  # the rank of a species that is not to be removed


class Robustness(BatchResult):
    """How a community shrinks as its species are removed one after another.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        richness: the number of species that are left after 0, 1, 2, ... removals, shape `(*batch,
            species + 1)`. NaN after a failure, and where an order that was listed has run out.
        removed: the place of the species that each removal took, or -1; shape `(*batch, species)`.
        lost_after: for each species, the number of removals after which it was gone, or -1.
        r50: the share of the species that must be removed for half of them to be gone (Dunne,
            Williams and Martinez 2002). It counts those that outlive the run before any removal.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.models.rosenzweig_macarthur
        >>> pp.robustness(model, t=500, order=["prey"], extinct_below=1e-6).richness.tolist()
        [2.0, 0.0, 0.0]
    """

    richness: np.ndarray
    removed: np.ndarray
    lost_after: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        "richness": ("*batch", "removals"),
        "removed": ("*batch", "removal"),
        "lost_after": ("*batch", "species"),
    }
    side_dims: ClassVar = frozenset({"removal", "species"})

    @property
    def r50(self) -> np.ndarray:
        richness = np.asarray(self.richness)
        first = np.where(richness[..., 0] > 0, richness[..., 0], np.nan)
        is_halved = richness <= first[..., None] / 2
        return np.where(is_halved.any(-1), is_halved.argmax(-1) / first, np.nan)

    def summary(self) -> str:
        r50, first = self.r50.ravel(), np.asarray(self.richness)[..., 0].ravel()
        known, order = r50[np.isfinite(r50)], self.settings["order"]
        value = "undetermined, as half were never lost"
        if len(known):
            spread = f" on average, from {known.min():.3g} to {known.max():.3g}" * (len(r50) > 1)
            value = (
                f"{known.mean():.3g}{spread}"
                + f"; undetermined in {len(r50) - len(known):,}" * (len(known) < len(r50))
            )
        how = (
            "at random"
            if order == "random"
            else f"the {order} first"
            if order in ORDERS
            else "as listed"
        )
        left = np.nansum(first) / max(np.isfinite(first).sum(), 1)
        return "\n".join([
            f"{self.model.name}: {counted(len(r50), 'community', 'communities')}, removing {how}",
            f"Before any removal {left:.4g} species outlive t = {self.settings['t']:g}.",
            f"R50, the share that must be removed to lose half, is {value}.",
            *of_the_kept(self.settings.get("kept", ())),
            *self.notes(),
        ])  # fmt: skip


@dataclass(frozen=True)
class _Sequence:
    t0: float
    span: float
    order: str
    size: int
    dynamics: Dynamics

    @cached_property
    def together(self) -> np.ndarray:
        return removed_together(self.dynamics, self.size)

    def _ranks(self, members: engine.Members, y: np.ndarray, alive: np.ndarray) -> np.ndarray:
        """The lowest goes next. Links and abundances are those that are left."""
        values = members.fixed | members.arrays
        if self.order.endswith("connected"):
            eats = (values[LINKS] > 0) & alive[:, None] & alive[..., None]
            links = eats.sum(1) + eats.sum(2) - eats.diagonal(0, 1, 2)
            return -links if self.order == "most connected" else links
        if self.order in ("most abundant", "rarest"):
            return y @ self.together.T * (1 if self.order == "rarest" else -1)
        return np.broadcast_to(values[_RANKS], alive.shape)

    def __call__(self, members: engine.Members, plan: Plan) -> dict[str, Any]:
        size, count = len(self.together), members.size
        populations = populations_of(self.dynamics, size)
        status, richness = np.zeros(count, np.int8), np.full((count, size + 1), np.nan)
        removed, lost_after = np.full((2, count, size), -1, np.int16)
        rows = np.arange(count)
        for stage in range(size + 1):
            start = self.t0 + stage * self.span
            paths = Trajectories(
                self.dynamics, np.array([start + self.span]), start, wants_fates=False
            )(members, plan)
            assert paths.extinct_at is not None
            status[rows], ok, y = paths.status, paths.status == Status.OK, paths.y[:, 0]
            is_lost = np.isfinite(paths.extinct_at[:, :size])
            lost_after[rows] = np.where(is_lost & (lost_after[rows] < 0), stage, lost_after[rows])
            alive = ~is_lost & self.together.diagonal()
            richness[rows[ok], stage] = count_of(~is_lost[ok], populations)
            done = rows[ok & ~alive.any(1)]
            richness[done, stage:] = richness[done, stage, None]
            ranks = np.where(alive, self._ranks(members, y[:, :size], alive), np.inf)
            goes_on = ok & (ranks.min(1) < _NEVER)
            if not goes_on.any():
                break
            rows, chosen, y = rows[goes_on], ranks[goes_on].argmin(1), y[goes_on]
            removed[rows, stage] = chosen
            y[:, :size] *= ~self.together[chosen]
            members = members.pick(goes_on).at(to_position(self.dynamics, y))
        return dict(status=status, richness=richness, removed=removed, lost_after=lost_after)


def _fixed_ranks(order: Any, ensemble: engine.Ensemble, seed: int) -> np.ndarray:
    """For the orders that are known before any run."""
    model, size = ensemble.model, len(ensemble.model.species)
    if not isinstance(order, str):
        names = [name for name in order if isinstance(name, str)] if np.iterable(order) else []
        if not names or len(names) != len(list(order)):
            raise InputError(
                f"order must be a list of species' names, or one of {', '.join(map(repr, ORDERS))}."
            )
        ranks = np.full(size, _NEVER)
        for rank, name in reversed(list(enumerate(names))):
            known = ensemble.dynamics.populations
            ranks[known[name][0] if name in known else model.index(name)] = rank
        return ranks
    if order not in ORDERS:
        raise unknown("order", order, ORDERS)
    if order.endswith(("connected", "level")) and not web_equations(model):
        raise InputError(
            f"The order {order!r} needs a model from pp.webs. List the species' names in order, or "
            "use 'random', 'rarest' or 'most abundant'."
        )
    if order == "random":
        return np.random.default_rng(seed).random((*ensemble.shape, size))
    if not order.endswith("level"):
        return np.zeros(size)
    links = np.asarray(ensemble.varied.get(LINKS, model.params[LINKS]))
    links = np.broadcast_to(compact(links), (*compact(links).shape[:-2], size, size))
    return np.nan_to_num(trophic_levels(links), nan=1e9) * (1 if order == "lowest level" else -1)


@recorded
def robustness(
    model: Model,
    y0: Any = None,
    t: float | None = None,
    params: Params | None = None,
    *,
    order: Any = "most connected",
    t0: float | None = None,
    draws: Any = None,
    store: PathLike | None = None,
    **options: Unpack[NoisyOptions],
) -> Robustness:
    """Remove species one after another, and let the community settle after each.

    Args:
        model, y0, params, t0, draws, store: as for `simulate`.
        t: the end of the first run, which has no removal. Each later run is as long, and the
            clock runs on.
        order: a list of names; or "most connected", "least connected", "highest level", "lowest
            level", "most abundant", "rarest" or "random". Links and abundances are counted anew
            for each removal. Species that are already lost are passed over, and of equals the
            first goes.
        **options: `extinct_below`, which must be given, and the others of `NoisyOptions`. The
            `seed` is also that of a random order, which each member draws for itself.

    Returns:
        A `Robustness`.

    Method:
        The dynamical removals of Curtsdotter and others (2011).

    Example:
        >>> import jaxpp as pp
        >>> model = pp.webs.bioenergetic(pp.webs.niche(12, 0.15, n=4, seed=1))
        >>> pp.robustness(model, t=500, extinct_below=1e-6).richness.shape
        (4, 13)
    """
    settings: dict[str, Any] = {
        "order": order if isinstance(order, str) or not np.iterable(order) else list(order)
    }
    if isinstance(order, str) and order == "random":
        stored = (
            seed_in(as_path(store))
            if store is not None and options.get("seed") is None
            else options.get("seed")
        )
        settings["seed"] = options["seed"] = drawn_seed(stored)
    trial = Trial.checked(
        "robustness", Setup(Members(model, y0, params, draws), t, t0, store, dict(options))
    )
    ensemble, size = trial.ensemble, len(model.species)
    ranks = _fixed_ranks(settings["order"], ensemble, settings.get("seed", 0))
    is_kept = ~trial.require_thresholds("robustness").any(1)
    if not isinstance(order, str) and (listed := is_kept & (ranks < _NEVER)).any():
        raise InputError(
            f"{model.species[listed.argmax()]} cannot be removed, as it is refilled from 0 or is "
            "no population. Leave it out of order, or set its immigration or restocking to 0."
        )
    fields = trial.described(**settings, kept=np.compress(is_kept, model.species).tolist())
    ranked = ensemble.model.extended({_RANKS: np.zeros(size)})
    varied = ensemble.varied | {_RANKS: np.broadcast_to(ranks, (*ensemble.shape, size))}
    ensemble = replace(ensemble, model=ranked, varied=varied, dynamics=ranked.dynamics(varied))
    rule = order if isinstance(order, str) else "as listed"
    layout = {
        "richness": (float, (size + 1,)),
        **dict.fromkeys(("removed", "lost_after"), (np.int16, (size,))),
    }
    make = partial(_Sequence, trial.t0, trial.end - trial.t0, rule, size)
    return replace(trial, ensemble=ensemble).run(Robustness, make, layout, fields)
