"""The permanence verdict: does every species persist, from every positive start?"""

import textwrap
from typing import Unpack

import numpy as np

from jaxpp.analysis import cycle_search, forcing
from jaxpp.analysis import invasion_graph as graph
from jaxpp.analysis.boundary import Boundary, BoundarySet, listing, scattered
from jaxpp.analysis.cycles import Cycle
from jaxpp.analysis.equilibria import equilibria, rate_list, require_few_species
from jaxpp.analysis.settling import DEFAULT_EFFORT, settle
from jaxpp.analysis.verdicts import (
    NOT_PERMANENT,
    PERMANENT,
    by_roles,
    decide,
    typical_outcomes,
    vanishing_inflow,
)
from jaxpp.engine.backends import recorded
from jaxpp.engine.ensemble import members_of, single_model
from jaxpp.engine.options import Options, exact_plan, whole
from jaxpp.engine.results import Result, table
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params

MAX_SPECIES = 8
_TYPICAL = 32
_FORCING_NOTES = {
    "convergent": " These are the rates of the constant system that the forcing tends to.",
    "aperiodic": " The forcing has no period, so the rates are long time means on attractors only.",
}


class Persistence(Result):
    """A verdict on permanence, as numerical evidence.

    Attributes:
        verdict: "permanent", "not permanent" or "undetermined"; `reason` says why.
        boundary: each `BoundarySet` found; `cycles` has the boundary's cycles in full.
        edges: the invasion graph, as pairs of communities.
        weights: Hofbauer's weights by species, if one set of them serves the whole boundary.
        typical: of some interior starts, how many "coexist", "lose species", "diverge" or stay
            "undetermined". They can all coexist in a model that is not permanent.
    """

    model: Model
    verdict: str
    reason: str
    boundary: tuple[BoundarySet, ...]
    cycles: tuple[Cycle, ...]
    edges: tuple[tuple[graph.Community, graph.Community], ...]
    weights: dict[str, float] | None
    typical: dict[str, int]
    forcing: str

    @property
    def coexistence(self) -> str:
        """A sentence on what typical interior starts do."""
        words = {
            "coexist": "keep every species",
            "lose species": "lose a species",
            "diverge": "grow without bound",
            "undetermined": "did not settle",
        }
        parts = [f"{count} {words[name]}" for name, count in self.typical.items() if count]
        return (
            f"Of {sum(self.typical.values())} typical starts with all species, {listing(parts)}."
            if parts
            else ""
        )

    def summary(self) -> str:
        rows = dict.fromkeys(
            (", ".join(s.residents) or "none", s.kind, rate_list(s.invasion_rates))
            for s in self.boundary
        )
        text = textwrap.wrap(
            f"{self.reason} {self.coexistence}", 96, initial_indent="  ", subsequent_indent="  "
        )
        return "\n".join(
            [
                f"{self.model.name}: {self.verdict}",
                *text,
                *(table(("residents", "kind", "invasion rates"), rows) if rows else []),
            ]
        )


@recorded
def persistence(
    model: Model, *, params: Params | None = None, seed: int = 0, **options: Unpack[Options]
) -> Persistence:
    """Whether the model is permanent: bounded, with every species recovering from any rarity.

    It finds the sets on which some species are absent, stable or not, and the invasion rates on
    each. A set that no absent species can invade refutes permanence. Weights that make the rates
    add up to above zero, on each component of the invasion graph, support it. A set that the
    search misses can make "permanent" wrong, so this is evidence and not proof.
    """
    given, plan, seed = single_model(model, params), exact_plan(options), whole(seed, "seed", 0)
    require_few_species(given, MAX_SPECIES, "persistence")
    kind, period = forcing.forcing_of(given, plan)
    model = forcing.averaged(given, (forcing.FAR_FUTURE,)) if kind == "convergent" else given
    if early := by_roles(model):
        return Persistence(given, *early, (), (), (), None, {}, kind)

    found = Boundary(
        model,
        plan,
        period,
        list(equilibria(model, seed=seed, backend=plan.backend)) if model.autonomous else [],
    )
    if not found.dynamics.is_species.any() and (early := vanishing_inflow(found)):
        return Persistence(given, *early, (), (), (), None, {}, kind)
    found.add_equilibria()
    if period:
        found.add_cycles(cycle_search.forced(found.shooter, period))
    inside = scattered(model, found.points, np.ones((_TYPICAL, len(model.species)), bool), seed)
    starts = members_of(model, np.vstack([inside, found.starts(seed)]))
    ends = settle(found.dynamics, DEFAULT_EFFORT // 2, starts, plan)
    interior, in_faces = (
        {k: v[part] for k, v in ends.items()} for part in (slice(_TYPICAL), slice(_TYPICAL, None))
    )
    unsettled = found.add_attractors(in_faces, kind == "aperiodic")
    loops = [
        {n for s in c for n in s.residents}
        for c in graph.components(found.sets)
        if graph.is_loop(c)
    ]
    found.add_unsettled(unsettled, loops)

    sets = sorted(found.sets, key=lambda s: len(s.residents))
    weights = graph.weights(sets, found.names(found.dynamics.is_species))
    verdict, reason = decide(found, sets, interior, weights is not None)
    typical = typical_outcomes(interior)
    if verdict == NOT_PERMANENT and "heteroclinic" in reason:
        typical = typical_outcomes(interior, deep=True)
    return Persistence(
        given, verdict, reason + _FORCING_NOTES.get(kind, ""), tuple(sets), tuple(found.cycles),
        tuple(graph.edges(sets)), weights if verdict == PERMANENT else None, typical, kind,
    )  # fmt: skip
