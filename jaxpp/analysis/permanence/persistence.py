"""The permanence verdict: does every species persist, from every positive start?"""

import textwrap
from typing import Unpack

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.cycles import cycle_search
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.search import equilibria_of, rate_list, require_few_species
from jaxpp.analysis.permanence import invasion_graph as graph
from jaxpp.analysis.permanence.boundary import Boundary, BoundarySet, listing, scattered
from jaxpp.analysis.permanence.reasons import PERMANENT, Finding, Reason
from jaxpp.analysis.permanence.verdicts import (
    by_roles,
    decide,
    typical_outcomes,
    vanishing_inflow,
)
from jaxpp.analysis.settling.settle import settle
from jaxpp.analysis.settling.thresholds import DEFAULT_EFFORT
from jaxpp.engine.binding import Bound, bind
from jaxpp.engine.options import Options, Plan, exact_plan, whole
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import Result, table
from jaxpp.results.provenance import recorded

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
    require_few_species(checked_model(model), MAX_SPECIES, "persistence")  # before any work
    return persistence_of(bind(model, params), exact_plan(options), whole(seed, "seed", 0))


def persistence_of(given: Bound, plan: Plan, seed: int) -> Persistence:
    require_few_species(given.model, MAX_SPECIES, "persistence")
    kind, period = forcing.forcing_of(given, plan)
    bound = given
    if kind == "convergent":
        bound = bind(forcing.averaged(given.model, (forcing.FAR_FUTURE,)))

    def at_once(finding: Finding) -> Persistence:
        return Persistence(given.model, finding.verdict, finding.text, (), (), (), None, {}, kind)

    if early := by_roles(bound):
        return at_once(early)
    points = list(equilibria_of(bound, plan, seed=seed)) if bound.model.autonomous else []
    found = Boundary(bound, plan, period, points)
    if not found.dynamics.is_log.any() and (early := vanishing_inflow(found)):
        return at_once(early)
    found.add_equilibria()
    if period:
        found.add_cycles(cycle_search.forced(found.shooter, period))
    inside = scattered(bound, points, np.ones((_TYPICAL, bound.dynamics.size), bool), seed)
    starts = bound.members(np.vstack([inside, found.starts(seed)]))
    ends = settle(found.dynamics, DEFAULT_EFFORT // 2, starts, plan)
    interior, in_faces = ends.pick(slice(_TYPICAL)), ends.pick(slice(_TYPICAL, None))
    unsettled = found.add_attractors(in_faces, kind == "aperiodic")
    loops = [
        {n for s in c for n in s.residents}
        for c in graph.components(found.sets)
        if graph.is_loop(c)
    ]
    found.add_unsettled(unsettled, loops)

    sets = sorted(found.sets, key=lambda s: len(s.residents))
    weights = graph.weights(sets, bound.names(found.dynamics.is_log))
    reason, verdict, text = decide(found, sets, interior, weights is not None)
    typical = typical_outcomes(interior, deep=reason is Reason.LOOP_ATTRACTS)
    text += _FORCING_NOTES.get(kind, "")
    return Persistence(
        given.model, verdict, text, tuple(sets), tuple(found.cycles),
        tuple(graph.edges(sets)), weights if verdict == PERMANENT else None, typical, kind,
    )  # fmt: skip
