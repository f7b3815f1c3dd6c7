"""The permanence verdict: does every species persist, from every positive start?"""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from jaxpp.analysis import cycle_search, forcing
from jaxpp.analysis import invasion_graph as graph
from jaxpp.analysis.boundary import Boundary, BoundarySet, listing, scattered
from jaxpp.analysis.cycles import Cycle
from jaxpp.analysis.equilibria import equilibria, rate_list, require_few_species
from jaxpp.analysis.settling import DEFAULT_EFFORT, Kind, settle
from jaxpp.analysis.windows import run_windows
from jaxpp.engine.ensemble import members_of, single_model
from jaxpp.engine.fates import Fate
from jaxpp.engine.jobs import Arrays
from jaxpp.engine.options import Options, exact_plan, whole
from jaxpp.engine.results import Result, numbers, table
from jaxpp.engine.status import Status
from jaxpp.engine.system import to_position
from jaxpp.modeling.dynamics import Role
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params

MAX_SPECIES = 8
PERMANENT, NOT_PERMANENT, UNDETERMINED = "permanent", "not permanent", "undetermined"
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
        rows = [
            (", ".join(s.residents) or "none", s.kind, rate_list(s.invasion_rates))
            for s in self.boundary
        ]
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
    if early := _by_roles(model):
        return Persistence(given, *early, (), (), (), None, {}, kind)

    found = Boundary(
        model, plan, period, list(equilibria(model, seed=seed)) if model.autonomous else []
    )
    if not found.dynamics.is_species.any() and (early := _vanishing_inflow(found)):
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
    verdict, reason = _decide(found, sets, interior, weights is not None)
    typical = _typical(interior)
    if verdict == NOT_PERMANENT and "heteroclinic" in reason:
        typical = _typical(interior, deep=True)
    return Persistence(
        given, verdict, reason + _FORCING_NOTES.get(kind, ""), tuple(sets), tuple(found.cycles),
        tuple(graph.edges(sets)), weights if verdict == PERMANENT else None, typical, kind,
    )  # fmt: skip


def _by_roles(model: Model) -> tuple[str, str] | None:
    roles = dict(zip(model.species, model.dynamics().roles))
    if Role.SIGNED in roles.values() and Role.SPECIES not in roles.values():
        return UNDETERMINED, (
            "No variable is a species: they pass through zero and change sign, so permanence "
            "has no meaning here."
        )
    if drained := [name for name, role in roles.items() if role is Role.DRAINED]:
        return NOT_PERMANENT, (
            f"The equations go on removing {' or '.join(drained)} at zero density, as a "
            "fixed quota "
            "does, so a small enough population is wiped out in finite time."
        )
    return None


def _typical(ends: Arrays, deep: bool = False) -> dict[str, int]:
    diverged, fine = ends["status"] == Status.DIVERGED, ends["status"] == Status.OK
    lost = (ends["fate"] == Fate.DYING).any(1)
    if deep:  # on a heteroclinic cycle every species sinks ever lower, each in its turn
        lost |= (ends["kind"] == Kind.UNDETERMINED) & (ends["low"].min(1) < -200)
    kept = fine & ~lost & (ends["fate"] == Fate.PERSISTING).all(1)
    counts = {
        "coexist": int(kept.sum()),
        "lose species": int((fine & lost).sum()),
        "diverge": int(diverged.sum()),
    }
    return counts | {"undetermined": len(fine) - sum(counts.values())}


def _best_rate(s: BoundarySet) -> float:
    return max(s.invasion_rates.values())


def _rates(s: BoundarySet) -> str:
    return f"invasion rate{'s' * (len(s.invasion_rates) > 1)} {rate_list(s.invasion_rates)}"


def _decide(
    found: Boundary, sets: list[BoundarySet], interior: Arrays, weighted: bool
) -> tuple[str, str]:
    species, typical = found.names(found.dynamics.is_species), _typical(interior)
    exact = [s for s in sets if s.kind not in ("undetermined", "singular")]
    if closed := [s for s in exact if all(r < -s.errors[n] for n, r in s.invasion_rates.items())]:
        worst = max(closed, key=lambda s: (len(s.residents), -_best_rate(s)))
        return NOT_PERMANENT, (
            f"{listing(list(worst.invasion_rates))} cannot invade {worst.label} ({_rates(worst)}), "
            "so some starts with every species present lose "
            f"{'them' if len(worst.errors) > 1 else 'it'}."
        )
    if typical["diverge"]:
        return (
            NOT_PERMANENT,
            (
                "Densities grow without bound from some starts with every species present, and "
                "permanence needs them to stay bounded."
            ),
        )
    stuck = [] if weighted else [c for c in graph.components(sets) if not graph.repels(c, species)]
    for component in filter(graph.is_loop, stuck):
        if _attracts(found, component, species):
            communities = ["+".join(c) for c in dict.fromkeys(s.residents for s in component)]
            return NOT_PERMANENT, (
                f"The communities {listing(communities)} replace each other in a "
                "heteroclinic cycle "
                "that attracts: each can be invaded, but the losses outweigh the gains, so every "
                "round takes the rare species lower."
            )
    dying = (interior["fate"] == Fate.DYING) & (interior["status"] == Status.OK)[:, None]
    confirmed = dying[
        (interior["kind"] != Kind.UNDETERMINED)
        | (bool(stuck) and not any(map(graph.is_loop, stuck)))
    ]
    if confirmed.any():
        lost = listing(found.names(confirmed.any(0)))
        return (
            NOT_PERMANENT,
            (
                f"From some starts with every species present, the density of {lost} falls to "
                "zero at a steady exponential rate."
            ),
        )
    return (
        _vanishing_inflow(found)
        or _doubt(found, stuck, interior)
        or (PERMANENT, _why_permanent(sets))
    )


def _vanishing_inflow(found: Boundary) -> tuple[str, str] | None:
    """Variables that feed each other, such as life stages, can vanish together."""
    supplied = np.array([role is Role.SUPPLIED for role in found.dynamics.roles])
    if supplied.any() and not found.model.autonomous and not found.dynamics.is_species.any():
        return (
            UNDETERMINED,
            "No variable is a species, so there are no invasion rates to decide by.",
        )
    for point in sorted(found.points, key=lambda e: not e.stable):
        if names := found.names(supplied & (point.y == 0)):
            where = (
                f"{listing(names)} vanish{'es' * (len(names) == 1)} at the equilibrium "
                f"{numbers(point.y, 4)}"
            )
            if point.stable:
                return NOT_PERMANENT, f"{where}, which is stable."
            return UNDETERMINED, (
                f"{where}. It is unstable, but a variable that is fed by others is not a species "
                "and has no invasion rate, so the test for permanence does not apply."
            )
    return None


def _doubt(
    found: Boundary, stuck: list[list[BoundarySet]], interior: Arrays
) -> tuple[str, str] | None:
    for residents, status in found.troubles.items():
        return UNDETERMINED, (
            f"With only {listing(residents) or 'the environment'} present, trajectories "
            f"{status.meaning}. "
            "The test for permanence needs bounded motion on the whole boundary."
        )
    for component in stuck:
        weakest = min(component, key=_best_rate)
        if weakest.kind == "singular":
            return (
                UNDETERMINED,
                (
                    f"Near {weakest.label} the growth rates depend on the ratios of the rare "
                    "species, and not all ratios let them recover."
                ),
            )
        if graph.is_loop(component) and all(graph.weights([s], list(s.errors)) for s in component):
            return (
                UNDETERMINED,
                (
                    "Some communities replace each other in a circle (a heteroclinic cycle), and "
                    "the invasion rates do not show that it repels or that it attracts."
                ),
            )
        name = max(
            weakest.invasion_rates, key=lambda n: weakest.invasion_rates[n] + weakest.errors[n]
        )
        rate, error = weakest.invasion_rates[name], weakest.errors[name]
        why = "cannot be told from zero" if abs(rate) <= error else "does not settle the question"
        return (
            UNDETERMINED,
            (
                f"The deciding rate, that of {name} invading {weakest.label}, is {rate:.2g} ± "
                f"{error:.1g}, which {why}."
            ),
        )
    if failed := [Status(int(s)) for s in interior["status"] if s]:
        return (
            UNDETERMINED,
            (
                "Every boundary set can be invaded, but some interior trajectories "
                f"{failed[0].meaning}."
            ),
        )
    rising = (interior["kind"] == Kind.UNDETERMINED)[:, None] & found.running_away(interior)
    if rising.any():
        return (
            UNDETERMINED,
            (
                f"Every boundary set can be invaded, but {listing(found.names(rising.any(0)))} "
                "kept rising to the end of the runs, so the densities may be unbounded."
            ),
        )
    return None


def _why_permanent(sets: Sequence[BoundarySet]) -> str:
    if not sets:
        return "Every variable is replenished at zero density, and all runs stayed bounded."
    weakest = min(sets, key=_best_rate)
    loops = (
        " Where communities replace each other in a circle, the gains outweigh the losses."
        * any(map(graph.is_loop, graph.components(sets)))
    )
    return (
        "Wherever some species are missing, one of them can invade, and all runs stayed bounded."
        f"{loops} The closest call is {weakest.label}, with {_rates(weakest)}."
    )


def _attracts(found: Boundary, loop: Sequence[BoundarySet], species: Sequence[str]) -> bool:
    """Whether trajectories that start beside a loop sink toward it, or toward one part of it."""
    depth, slowest = 100.0, min(map(_best_rate, loop))
    if slowest <= 0:
        return False
    points = to_position(found.dynamics, np.repeat([s.y for s in loop], 8, 0))
    depths = depth * np.random.default_rng(0).uniform(1, 2, points.shape)
    starts = members_of(found.model, np.where(np.isneginf(points), -depths, points))
    plan = replace(found.plan, max_steps=2_000_000, chosen_solver=True)
    run = run_windows(found.dynamics, plan, starts, 0, 0, 100 * depth / slowest)
    rarest = run["position"][:, 1:, found.dynamics.is_species].min(2)
    shallowest = rarest.reshape(len(rarest), 4, -1).max(2)
    # Where the rates prove attraction, staying deep confirms it. Otherwise the sinking must show.
    if graph.weights(loop, species, sign=-1):
        return bool((shallowest[:, 2:] < -depth / 2).all(1).any())
    return bool(
        ((shallowest[:, 3] < -10 * depth) & (shallowest[:, 3] < 1.3 * shallowest[:, 1])).any()
    )
