"""`removals`: each species is taken out in turn."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.communities.studies import Setup, Trial, count_of, of_the_kept
from jaxpp.engine import ensemble as engine
from jaxpp.engine.forms import by_form
from jaxpp.engine.options import Plan
from jaxpp.engine.replicates import with_common_cells
from jaxpp.engine.status import Status
from jaxpp.engine.streams import NoisyOptions
from jaxpp.errors import JaxppWarning, callers_level
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.text import PathLike
from jaxpp.results.base import BatchResult, counted, table
from jaxpp.results.provenance import recorded
from jaxpp.simulation.batches import Members
from jaxpp.simulation.trajectories import Trajectories

_MOST_NAMED = 6


class Removals(BatchResult):
    """What follows the loss of each species.

    It has a run for each species, and last one of the intact community. A variable of a group is
    removed with its group, and a supplied variable not at all.

    Attributes:
        model, params, settings: as for every `BatchResult`, and so are `seed` and `species`.
        status, stiff, ok: for each run; shape `(*batch, species + 1)`.
        lost: whether each species was lost after each removal, shape `(*batch, removed, species)`.
            It is false for what was removed, and where a run failed before the loss.
        secondary: the same, without those that the intact community loses too.
        counts: the number of secondary losses after each removal, in which a group counts once.
        saved: those that the intact community loses, and that outlive a removal.
        intact: those that the intact community loses, shape `(*batch, species)`.
        extinct_at: when each was lost in each run; infinite if never, NaN if the run failed first.
        removed: the variables that each removal takes, shape `(removed, species)`.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.removals(pp.models.rosenzweig_macarthur, t=500, extinct_below=1e-6)
        >>> found.secondary.tolist()
        [[False, True], [False, False]]
    """

    extinct_at: np.ndarray
    removed: np.ndarray

    dims: ClassVar = {
        "status": ("*batch", "run"),
        "stiff": ("*batch", "run"),
        "extinct_at": ("*batch", "run", "species"),
    }

    @property
    def _gone(self) -> np.ndarray:
        return np.isfinite(np.asarray(self.extinct_at))

    @property
    def intact(self) -> np.ndarray:
        return self._gone[..., -1, :]

    @property
    def lost(self) -> np.ndarray:
        return self._gone[..., :-1, :] & ~self.removed

    @property
    def secondary(self) -> np.ndarray:
        return self.lost & np.isposinf(np.asarray(self.extinct_at)[..., -1:, :])

    @property
    def saved(self) -> np.ndarray:
        return np.isposinf(np.asarray(self.extinct_at)[..., :-1, :]) & self.intact[..., None, :]

    @property
    def _first(self) -> np.ndarray:
        """Of the variables that each is removed with."""
        return (self.removed[:, None] == self.removed).all(-1).argmax(1)

    @property
    def counts(self) -> np.ndarray:
        return count_of(self.secondary, self._first)

    def axes(self) -> dict[str, tuple[str, ...]]:
        return {
            "*batch": tuple(
                "member" if len(self.status.shape) == 2 and name == "member_0" else name
                for name in super().axes()["*batch"][:-1]
            )
        }

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        runs = [*(f"without {name}" for name in self.species), "intact"]
        return super().coordinates() | {"run": (("run",), np.array(runs))}

    def summary(self) -> str:
        size, secondary = len(self.species), self.secondary
        count, means = secondary.size // size**2, self.counts.reshape(-1, size).mean(0)
        order = [i for i in np.argsort(-means, kind="stable") if means[i] and self._first[i] == i]
        later = self.intact & (np.asarray(self.extinct_at)[..., -1, :] > self.settings["t0"])
        if count == 1:
            rows = [
                (self.species[i], int(means[i]), self._named(secondary[..., i, :])) for i in order
            ]
            header, anyway = ("removed", "secondary losses", "who"), self._named(later)
        else:
            highest = self.counts.reshape(-1, size).max(0)
            rows = [(self.species[i], f"{means[i]:.3g}", highest[i]) for i in order]  # type: ignore[misc]
            header = ("removed", "mean secondary losses", "most")
            anyway = f"{count_of(later, self._first).mean():.3g} species on average"
        return "\n".join([
            f"{self.model.name}: removals from {counted(count, 'community', 'communities')}, by "
            f"t = {self.settings['t']:g}",
            *(table(header, rows, 12) if rows else ["No removal brings a secondary loss."]),
            f"Lost without any removal: {anyway or 'none'}.",
            *of_the_kept(np.compress(~self.removed.any(1), self.species).tolist()),
            *self.notes(),
        ])  # fmt: skip

    def _named(self, chosen: np.ndarray) -> str:
        names = [name for name, yes in zip(self.species, chosen.ravel()) if yes]
        return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (
            len(names) > _MOST_NAMED
        )


def _losses(
    dynamics: Dynamics, t0: float, end: float, size: int, members: engine.Members, plan: Plan
) -> dict[str, Any]:
    paths = Trajectories(dynamics, np.array([end]), t0, wants_fates=False)(members, plan)
    assert paths.extinct_at is not None
    return {"status": paths.status, "extinct_at": paths.extinct_at[:, :size]}


@recorded
def removals(
    model: Model,
    y0: Any = None,
    t: float | None = None,
    params: Params | None = None,
    *,
    t0: float | None = None,
    draws: Any = None,
    store: PathLike | None = None,
    **options: Unpack[NoisyOptions],
) -> Removals:
    """Remove each species in turn from the start, and see who else is lost.

    Args:
        model, y0, params, t0, draws, store: as for `simulate`. To remove species from a community
            that has settled, give the end of a run as `y0`.
        t: the time at which each run ends.
        **options: `extinct_below`, the density under which a species is lost, which must be given;
            and the others of `NoisyOptions`. With noise, a member's runs all meet the same noise.

    Returns:
        A `Removals`.

    Method:
        One run for each species, which starts at 0, and one of the intact community.

    Example:
        >>> import jaxpp as pp
        >>> chain = pp.webs.Web([[0, 0, 0], [1, 0, 0], [0, 1, 0]], ["grass", "hare", "lynx"])
        >>> found = pp.removals(pp.webs.bioenergetic(chain), t=2000, extinct_below=1e-6)
        >>> found.secondary.sum(-1).tolist()
        [2, 1, 0]
    """
    trial = Trial.checked(
        "removals", Setup(Members(model, y0, params, draws), t, t0, store, dict(options))
    )
    ensemble, size = with_common_cells(trial.ensemble, trial.plan, trial.t0), len(model.species)
    removed, shapes = trial.require_thresholds("removals"), ensemble.model.equations.shapes
    trial.require_one_grouping("removals", removed)
    runs = replace(
        ensemble,
        shape=(*ensemble.shape, size + 1),
        y0=np.asarray(ensemble.y0)[..., None, :] * np.vstack([~removed, np.ones(size)]),
        varied={k: np.expand_dims(v, -1 - len(shapes[k])) for k, v in ensemble.varied.items()},
        streams=ensemble.streams and replace(ensemble.streams, repeats=size + 1),
    )
    trial = replace(trial, ensemble=runs)
    fields = trial.described()
    fields["settings"].pop("replicates", None)
    found = trial.run(
        Removals,
        by_form(_losses, trial.t0, trial.end, size),
        {"extinct_at": (float, (size,))},
        fields | {"removed": removed},
    )
    if failed := np.count_nonzero(np.asarray(found.status) != Status.OK):
        warnings.warn(
            f"{failed:,} of the runs failed, so some losses may be missing. See .status.",
            JaxppWarning,
            stacklevel=callers_level(),
        )
    return found
