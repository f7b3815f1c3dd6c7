"""From the boundary sets and the interior runs to a verdict, and its reason as a sentence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpp.analysis import invasion_graph as graph
from jaxpp.analysis.boundary import Boundary, BoundarySet, listing
from jaxpp.analysis.equilibria import rate_list
from jaxpp.analysis.rounds import Kind
from jaxpp.analysis.windows import run_windows
from jaxpp.engine.ensemble import members_of
from jaxpp.engine.fates import Fate
from jaxpp.engine.jobs import Arrays
from jaxpp.engine.results import numbers
from jaxpp.engine.status import Status
from jaxpp.engine.system import to_position
from jaxpp.modeling.dynamics import Role
from jaxpp.modeling.model import Model

PERMANENT, NOT_PERMANENT, UNDETERMINED = "permanent", "not permanent", "undetermined"


def by_roles(model: Model) -> tuple[str, str] | None:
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


def typical_outcomes(ends: Arrays, deep: bool = False) -> dict[str, int]:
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


def decide(
    found: Boundary, sets: list[BoundarySet], interior: Arrays, weighted: bool
) -> tuple[str, str]:
    species, typical = found.names(found.dynamics.is_species), typical_outcomes(interior)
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
        vanishing_inflow(found)
        or _doubt(found, stuck, interior)
        or (PERMANENT, _why_permanent(sets))
    )


def vanishing_inflow(found: Boundary) -> tuple[str, str] | None:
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
