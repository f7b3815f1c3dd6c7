"""What the studies of a community share: their batch, and running it here or into a store."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpp.engine.ensemble import Ensemble
from jaxpp.engine.forms import Compute, forms_of, job_of
from jaxpp.engine.options import Plan, positive
from jaxpp.engine.widening import widened
from jaxpp.errors import InputError
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.model import checked_model
from jaxpp.modeling.parameters import compact
from jaxpp.modeling.tables import warn_if_past
from jaxpp.modeling.text import PathLike, as_path
from jaxpp.modeling.webs import LINKS, trophic_levels, web_equations
from jaxpp.results.base import BatchResult
from jaxpp.results.provenance import described
from jaxpp.simulation.batches import Members, checked
from jaxpp.simulation.identity import identity
from jaxpp.simulation.store import RESUME, Store, seed_in

Study = TypeVar("Study", bound=BatchResult)
Layout = Mapping[str, tuple[Any, tuple[int, ...]]]  # each array's type, and its shape for a member
_PATIENCE = 2000  # explicit steps ahead of a stiff member, as in a simulation
_SMALLEST_STORED = 128  # members in a chunk


class Setup(NamedTuple):
    """The arguments that the studies have in common, as the user gave them."""

    members: Members
    t: Any
    t0: Any
    store: PathLike | None
    options: dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """A study that has been checked but not started."""

    ensemble: Ensemble
    plan: Plan
    t0: float
    end: float
    store: PathLike | None

    @classmethod
    def checked(cls, call: str, setup: Setup) -> "Trial":
        (members, t, t0, store, options), model = setup, checked_model(setup.members.model)
        if options.get("extinct_below") is None:
            raise InputError(
                f"{call} needs extinct_below, the density under which a species is lost, as in "
                "extinct_below=1e-6."
            )
        if t is None or np.ndim(t):
            raise InputError(f"{call} needs one time t, at which a run ends.")
        if store is not None and options.get("seed") is None:
            options = options | {"seed": seed_in(as_path(store))}
        if t0 is None and members.y0 is None and members.draws is None:
            t0 = model.initial_time
        ensemble, plan, t0, times = checked(call, members, t, t0, options)
        positive(float(times) - t0, "The time from t0 to t")
        warn_if_past(model.drivers, t0, float(times))
        return cls(ensemble, replace(plan, patience=_PATIENCE), t0, float(times), store)

    def run(
        self,
        kind: type[Study],
        make: Callable[[Dynamics], Compute],
        layout: Layout,
        fields: Mapping[str, Any],
    ) -> Study:
        """`make(dynamics)` computes the arrays of `layout`, and `fields` has the others."""
        ensemble, layout = self.ensemble, {**layout, "status": (np.int8, ()), "stiff": (bool, ())}
        numbers = sum(np.prod(tail, dtype=int) for _, tail in layout.values())
        numbers += (
            sum(np.prod(ensemble.model.equations.shapes[k], dtype=int) for k in ensemble.varied)
            // 8
        )
        job = job_of(
            make, widened(ensemble), self.plan, 8 * int(numbers), heavy=True, in_shares=True
        )
        if self.store is None:
            found = job.run()
            return kind(**fields, **{name: found[name] for name in layout})
        blanks: dict[str, Any] = {
            k: np.broadcast_to(np.zeros((), t), ensemble.shape + tail)
            for k, (t, tail) in layout.items()
        }
        settings = {**fields["settings"], "study": kind.__name__}
        own = identity(ensemble, self.plan, np.array([self.end]), settings)
        try:
            store = Store.for_run(
                as_path(self.store), kind(**fields, **blanks), own, job.chunk_of(_SMALLEST_STORED)
            )
            return store.finished(job.results).result()
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Finished chunks are kept in {self.store}. {RESUME}")
            raise

    @functools.cached_property
    def _groupings(self) -> list[np.ndarray]:
        """`removed_together` for each form of the model that some member has."""
        size = len(self.ensemble.model.species)
        return [removed_together(form, size) for form in forms_of(self.ensemble)[1].values()]

    def require_thresholds(self, call: str) -> np.ndarray:
        """`removed_together`, with the populations that any member has. Each needs a threshold."""
        model, together = self.ensemble.model, self._groupings[0]
        for own in self._groupings[1:]:
            together = np.where(together.any(1, keepdims=True), together, own)
        if not together.any():
            raise InputError(
                f"{model.name} has no population to remove: each variable is refilled from 0. See "
                "its structure with print(model)."
            )
        assert self.plan.extinction is not None
        spared = together.any(1) & (together @ self.plan.extinction.levels == 0)
        if spared.any():
            names = ", ".join(np.array(model.species)[spared][:8])
            raise InputError(f"{call} needs a positive extinct_below for {names} too.")
        return together

    def require_one_grouping(self, call: str, together: np.ndarray) -> None:
        """A run's start is shared by the members, so a removal must take the same from each."""
        names = np.array(self.ensemble.model.species)
        for own in self._groupings:
            if (differ := own.any(1) & (own != together).any(1)).any():
                raise InputError(
                    f"{', '.join(names[differ][:8])} are one population in some members and apart "
                    f"in others, as where a rate of dispersal is 0. Call {call} for each kind, or "
                    "declare them a group with groups=."
                )

    def described(self, **settings: Any) -> dict[str, Any]:
        return described(self.ensemble, self.plan, t0=self.t0, t=self.end, **settings)


def of_the_kept(names: Sequence[str]) -> list[str]:
    """A line for the variables that no removal takes, if there are any."""
    said = f"Not removed, as they are refilled from 0 or are no populations: {', '.join(names)}."
    return [said] * bool(names)


def links_of(result: BatchResult) -> np.ndarray | None:
    """Who eats whom, as it broadcasts against the batch; None unless the model is a web's."""
    if not web_equations(result.model):
        return None
    links = compact(np.asarray(result.params.get(LINKS, result.model.params[LINKS])))
    return np.broadcast_to(links, (*links.shape[:-2], *[len(result.species)] * 2))


def levels_of(result: BatchResult) -> np.ndarray | None:
    """The same for the trophic levels."""
    return None if (links := links_of(result)) is None else trophic_levels(links)


def removed_together(dynamics: Dynamics, size: int) -> np.ndarray:
    """Row i has the variables of the smallest population that i is in, if it is in any."""
    together = np.zeros((size, size), bool)
    for members in sorted(dynamics.populations.values(), key=len, reverse=True):
        if max(members) < size:
            together[list(members)] = dynamics.mask(members)[:size]
    return together


def populations_of(dynamics: Dynamics, size: int) -> np.ndarray:
    """For each variable, the first of those that count as one species with it; -1 for a trait.

    A supplied variable counts by itself, as nothing tells a nutrient from an immigrant.
    """
    together, own = removed_together(dynamics, size), np.arange(size)
    first = own.copy()
    for row in np.flatnonzero(together.any(1)):
        first[row] = (together == together[row]).all(1).argmax()
    return np.where(
        dynamics.mask(dynamics.traits)[:size]
        | ~(dynamics.is_density | dynamics.having(Role.DRAINED))[:size],
        -1,
        first,
    ).astype(np.int16)


def count_of(chosen: np.ndarray, populations: np.ndarray) -> np.ndarray:
    """The populations that have a chosen variable, along the last axis."""
    labels = np.sort(np.where(chosen, populations, -1), -1)
    return (np.diff(labels, prepend=-1) > 0).sum(-1)
