"""From the boundary sets and the interior runs to a verdict and its reason."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpp.analysis.equilibria.search import rate_list
from jaxpp.analysis.exponents.windows import run_windows
from jaxpp.analysis.permanence import invasion_graph as graph
from jaxpp.analysis.permanence.boundary import DEEP, Boundary, BoundarySet, listing
from jaxpp.analysis.permanence.reasons import Finding, Reason
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.engine.binding import Bound
from jaxpp.engine.coordinates import to_position
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Role
from jaxpp.results.base import numbers
from jaxpp.simulation.fates import Fate


def by_roles(bound: Bound) -> Finding | None:
    roles = bound.dynamics.roles
    if Role.SIGNED in roles and Role.SPECIES not in roles:
        return Reason.ALL_SIGNED.about()
    if drained := bound.names(np.array([role is Role.DRAINED for role in roles])):
        return Reason.DRAINED.about(who=" or ".join(drained))
    return None


def typical_outcomes(ends: Ends, deep: bool = False) -> dict[str, int]:
    diverged, fine = ends.status == Status.DIVERGED, ends.status == Status.OK
    lost = (ends.fate == Fate.DYING).any(1)
    if deep:  # on a heteroclinic cycle every species sinks ever lower, each in its turn
        lost |= (ends.kind == Kind.UNDETERMINED) & (ends.low.min(1) < DEEP)
    kept = fine & ~lost & (ends.fate == Fate.PERSISTING).all(1)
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


def decide(found: Boundary, sets: list[BoundarySet], interior: Ends, weighted: bool) -> Finding:
    species = found.bound.names(found.dynamics.is_log)
    exact = [s for s in sets if s.kind not in ("undetermined", "singular")]
    if closed := [s for s in exact if all(r < -s.errors[n] for n, r in s.invasion_rates.items())]:
        worst = max(closed, key=lambda s: (len(s.residents), -_best_rate(s)))
        return Reason.CANNOT_INVADE.about(
            who=listing(list(worst.invasion_rates)),
            where=worst.label,
            rates=_rates(worst),
            them="them" if len(worst.errors) > 1 else "it",
        )
    if (interior.status == Status.DIVERGED).any():
        return Reason.UNBOUNDED.about()
    stuck = [] if weighted else [c for c in graph.components(sets) if not graph.repels(c, species)]
    for component in filter(graph.is_loop, stuck):
        if _attracts(found, component, species):
            communities = ["+".join(c) for c in dict.fromkeys(s.residents for s in component)]
            return Reason.LOOP_ATTRACTS.about(who=listing(communities))
    dying = (interior.fate == Fate.DYING) & (interior.status == Status.OK)[:, None]
    confirmed = dying[
        (interior.kind != Kind.UNDETERMINED) | (bool(stuck) and not any(map(graph.is_loop, stuck)))
    ]
    if confirmed.any():
        return Reason.DIES_OUT.about(who=listing(found.bound.names(confirmed.any(0))))
    return vanishing_inflow(found) or _doubt(found, stuck, interior) or _why_permanent(sets)


def vanishing_inflow(found: Boundary) -> Finding | None:
    """Variables that feed each other, such as life stages, can vanish together."""
    supplied = np.array([role is Role.SUPPLIED for role in found.dynamics.roles])
    if supplied.any() and not found.model.autonomous and not found.dynamics.is_log.any():
        return Reason.NO_SPECIES.about()
    for point in sorted(found.points, key=lambda e: not e.stable):
        if names := found.bound.names(supplied & (point.y == 0)):
            return (Reason.VANISHES if point.stable else Reason.MAY_VANISH).about(
                who=f"{listing(names)} vanish{'es' * (len(names) == 1)}", where=numbers(point.y, 4)
            )
    return None


def _doubt(found: Boundary, stuck: list[list[BoundarySet]], interior: Ends) -> Finding | None:
    for residents, status in found.troubles.items():
        who = listing(residents) or "the environment"
        return Reason.BOUNDARY_FAILED.about(who=who, failed=status.meaning)
    for component in stuck:
        weakest = min(component, key=_best_rate)
        if weakest.kind == "singular":
            return Reason.DEPENDS_ON_RATIOS.about(where=weakest.label)
        if graph.is_loop(component) and all(graph.weights([s], list(s.errors)) for s in component):
            return Reason.LOOP_UNDECIDED.about()
        name = max(
            weakest.invasion_rates, key=lambda n: weakest.invasion_rates[n] + weakest.errors[n]
        )
        rate, error = weakest.invasion_rates[name], weakest.errors[name]
        reason = Reason.RATE_NEAR_ZERO if abs(rate) <= error else Reason.RATE_UNDECIDED
        return reason.about(who=name, where=weakest.label, rate=f"{rate:.2g} ± {error:.1g}")
    if failed := [Status(int(s)) for s in interior.status if s]:
        return Reason.INTERIOR_FAILED.about(failed=failed[0].meaning)
    rising = (interior.kind == Kind.UNDETERMINED)[:, None] & found.running_away(interior)
    if rising.any():
        return Reason.KEPT_RISING.about(who=listing(found.bound.names(rising.any(0))))
    return None


def _why_permanent(sets: Sequence[BoundarySet]) -> Finding:
    if not sets:
        return Reason.ALL_REPLENISHED.about()
    weakest, loops = min(sets, key=_best_rate), any(map(graph.is_loop, graph.components(sets)))
    reason = Reason.LOOPS_REPEL if loops else Reason.ALL_INVADED
    return reason.about(where=weakest.label, rates=_rates(weakest))


def _attracts(found: Boundary, loop: Sequence[BoundarySet], species: Sequence[str]) -> bool:
    """Whether trajectories that start beside a loop sink toward it, or toward one part of it."""
    depth, slowest = 100.0, min(map(_best_rate, loop))
    if slowest <= 0:
        return False
    points = to_position(found.dynamics, np.repeat([s.y for s in loop], 8, 0))
    depths = depth * np.random.default_rng(0).uniform(1, 2, points.shape)
    starts = found.bound.members(np.where(np.isneginf(points), -depths, points))
    plan = replace(found.plan, max_steps=2_000_000, chosen_solver=True)
    run = run_windows(found.dynamics, plan, starts, 0, 0, 100 * depth / slowest)
    rarest = run.position[:, 1:, found.dynamics.is_log].min(2)
    shallowest = rarest.reshape(len(rarest), 4, -1).max(2)
    # Where the rates prove attraction, staying deep confirms it. Otherwise the sinking must show.
    if graph.weights(loop, species, sign=-1):
        return bool((shallowest[:, 2:] < -depth / 2).all(1).any())
    return bool(
        ((shallowest[:, 3] < -10 * depth) & (shallowest[:, 3] < 1.3 * shallowest[:, 1])).any()
    )
