"""From the boundary sets and the interior runs to a verdict and its reason."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.records import rate_list
from jaxpp.analysis.exponents.windows import WINDOWS, run_windows
from jaxpp.analysis.permanence import invasion_graph as graph
from jaxpp.analysis.permanence.boundary import DEEP, Boundary
from jaxpp.analysis.permanence.reasons import Finding, Reason
from jaxpp.analysis.permanence.sets import BoundarySet, listing
from jaxpp.analysis.permanence.trials import Trials
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.analysis.settling.thresholds import FIRST_LENGTH
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.results.base import numbers
from jaxpp.simulation.fates import Fate

_MOST_TRIED = 8  # closed sets
_ALL_BUT_GONE = 1e-100


def by_roles(trials: Trials, inside: np.ndarray) -> Finding | None:
    """What follows from the structure alone. `inside` are states with everything present."""
    found, dynamics = trials.found, trials.found.dynamics
    drained = dynamics.having(Role.DRAINED) & ~dynamics.mask(dynamics.traits)
    if Role.SIGNED in dynamics.roles and not dynamics.populations:
        return Reason.ALL_SIGNED.about()
    if dynamics.inexact:
        return Reason.INEXACT.about(who=listing(found.bound.names(dynamics.mask(dynamics.inexact))))
    if drained.any() and not (drained & ~dynamics.mask(dynamics.unread)).any():
        return Reason.MAY_BE_DRAINED.about(who=listing(found.bound.names(drained)))
    if drained.any():
        return _by_draining(trials, drained, inside)
    for i in (i for i in dynamics.ending if i not in dynamics.traits):
        if (witness := trials.of_drained(dynamics.mask([i]), inside)) is not None:
            return Reason.ENDS.about(witness, who=found.model.species[i])
    if not dynamics.populations and len(dynamics.replenished) < dynamics.is_density.sum():
        return Reason.NO_SPECIES.about()
    if who := listing(found.bound.names(_would_be_populations(found))):
        return Reason.TURNS_NEGATIVE.about(who=who)
    return None if len(inside) else Reason.ALL_LEAVE.about()


def _by_draining(trials: Trials, drained: np.ndarray, inside: np.ndarray) -> Finding:
    """An outflow that needs nobody else is a proof. One that does needs a run that can be trusted.

    Where the equations divide by the drained, a run crosses 0 by its own error: parasites kill
    their last hosts only while the load per host is finite.
    """
    found, who = trials.found, " or ".join(trials.found.bound.names(drained))
    usual, t = np.asarray(found.sizes, float), 0.37 / found.rate
    at_zero, alone = (
        np.asarray(found.model.derivatives(t, np.where(drained, own, others * usual)))
        for own, others in ((0, 1), (_ALL_BUT_GONE**2, _ALL_BUT_GONE))
    )
    is_proven = (alone < -(_ALL_BUT_GONE**0.25) * usual * found.rate)[drained].any()
    is_trusted = is_proven or np.isfinite(at_zero).all()
    witness = trials.of_drained(drained, inside) if is_trusted else None
    reason = Reason.DRAINED if is_proven or witness is not None else Reason.DRAIN_NOT_SEEN
    return reason.about(witness, who=who)


def _would_be_populations(found: Boundary) -> np.ndarray:
    """Variables that were found to be signed, but have no inflow and do not swing through 0."""
    model, dynamics = found.model, found.dynamics
    start = np.array(model.initial or found.sizes)
    declared = np.isin(model.species, (*model.signed, *model.traits))
    suspect = dynamics.having(Role.SIGNED) & ~declared & (start >= 0)
    if not suspect.any():
        return suspect
    suspect &= np.asarray(model.derivatives(0.37 / found.rate, np.where(suspect, 0, start))) <= 0
    members = found.bound.members(to_position(dynamics, start[None]))
    run = run_windows(dynamics, found.plan, members, 0, 0, found.lasting(FIRST_LENGTH))
    late = slice(WINDOWS // 2, None)
    swings = (run.low[0, late].min(0) < -1e-6 * start) & (run.high[0, late].max(0) > 1e-6 * start)
    return suspect & ~swings


def lost_populations(dynamics: Dynamics, ends: Ends) -> np.ndarray:
    """Shape (members, populations)."""
    dying = (ends.fate == Fate.DYING) & (ends.status == Status.OK)[:, None]
    lost = [dying[:, list(own)].all(1) for own in dynamics.populations.values()]
    return np.reshape(lost, (len(lost), len(dying))).T.astype(bool)


def typical_outcomes(dynamics: Dynamics, ends: Ends, deep: bool = False) -> dict[str, int]:
    fine, lost = ends.status == Status.OK, lost_populations(dynamics, ends).any(1)
    if deep:  # on a heteroclinic cycle every species sinks ever lower, each in its turn
        lost |= fine & (ends.kind == Kind.UNDETERMINED) & (ends.low.min(1) < DEEP)
    holding, kept = ends.fate == Fate.PERSISTING, fine & ~lost
    for own in dynamics.populations.values():
        kept &= holding[:, list(own)].any(1)
    counts = {
        "coexist": int(kept.sum()),
        "lose species": int(lost.sum()),
        "diverge": int((ends.status == Status.DIVERGED).sum()),
    }
    if left := int((ends.status == Status.LEFT_DOMAIN).sum()):
        counts["leave the domain"] = left
    return counts | {"undetermined": len(fine) - sum(counts.values())}


def rates_text(s: BoundarySet) -> str:
    return f"invasion rate{'s' * (len(s.invasion_rates) > 1)} {rate_list(s.invasion_rates)}"


def _names(found: Boundary, chosen: Any) -> str:
    return listing([name for name, yes in zip(found.dynamics.populations, chosen) if yes])


def _lacks_a_reset(found: Boundary, s: BoundarySet) -> bool:
    """Whether a variable is 0 there that counts as supplied only since a condition may reset it.

    It may be a population all the same, and then no start with everything present need come near.
    """
    dynamics = found.dynamics
    reset = dynamics.mask(i for jump in dynamics.jumps if jump.condition for i in jump.targets)
    return bool((reset & dynamics.having(Role.SUPPLIED) & (s.y == 0)).any())


def _by_closed_sets(trials: Trials) -> Finding | None:
    """A set that nothing can invade refutes permanence. If it attracts, a run must show that."""
    anchors = trials.found.anchors
    closed = [s for s in anchors if s.is_closed and not anchors[s].in_transit]
    closed.sort(key=lambda s: (not anchors[s].attracts, -len(s.residents), s.best_rate))
    unconfirmed = []
    for s in closed[:_MOST_TRIED]:
        trial, them = trials.of_closed(s), "them" if len(s.errors) > 1 else "it"
        details = dict(who=listing(list(s.errors)), where=s.label, rates=rates_text(s), them=them)
        if trial.witness is not None:
            return Reason.CANNOT_INVADE.about(trial.witness, **details)
        if trial.refuted and anchors[s].attracts:
            return Reason.LOSS_NOT_SEEN.about(None, **details)
        if s.kind not in ("singular", "undetermined") and not _lacks_a_reset(trials.found, s):
            unconfirmed.append(Reason.CANNOT_INVADE.about(None, **details))
    return next(iter(unconfirmed), None)


def decide(trials: Trials, interior: Ends, starts: np.ndarray) -> Finding:
    """`interior` is what the states `starts`, with everything present, settled on."""
    found, sets, names = trials.found, trials.found.sets, list(trials.found.dynamics.populations)
    if finding := _by_closed_sets(trials):
        return finding
    if (interior.status == Status.DIVERGED).any():
        return Reason.UNBOUNDED.about()
    components = [] if graph.weights(sets, names) is not None else graph.components(sets)
    stuck = [component for component in components if not graph.repels(component, names)]
    for loop in filter(graph.is_loop, stuck):
        if (sinking := trials.of_loop(loop)) is not None:
            communities = ["+".join(c) or "none" for c in dict.fromkeys(s.residents for s in loop)]
            return Reason.LOOP_ATTRACTS.about(
                trials.for_the_given(sinking), who=listing(communities)
            )
    lost = lost_populations(found.dynamics, interior)
    if not stuck or any(map(graph.is_loop, stuck)):
        lost &= (interior.kind != Kind.UNDETERMINED)[:, None]
    if lost.any():
        witness = trials.for_the_given(starts[lost.any(1)])
        return Reason.DIES_OUT.about(witness, who=_names(found, lost.any(0)))
    return _doubt(found, stuck, interior) or why_permanent(sets)


def contradiction(found: Boundary, ends: Ends, starts: np.ndarray) -> Finding | None:
    """Between "permanent" and what some runs from `starts` came to."""
    lost = lost_populations(found.dynamics, ends)
    for start, who in zip(starts[lost.any(1)], lost[lost.any(1)]):
        return Reason.RECOVERY_NOT_SEEN.about(start=numbers(start, 4), who=_names(found, who))
    return None


def why_stuck(component: list[BoundarySet]) -> Finding:
    """For a component of the invasion graph that is not known to repel."""
    weakest = min(component, key=lambda s: s.best_rate)
    if weakest.kind == "singular":
        return Reason.DEPENDS_ON_RATIOS.about(where=weakest.label)
    if graph.is_loop(component) and all(graph.weights([s], list(s.errors)) for s in component):
        return Reason.LOOP_UNDECIDED.about()
    name = max(weakest.invasion_rates, key=lambda n: weakest.invasion_rates[n] + weakest.errors[n])
    rate, error = weakest.invasion_rates[name], weakest.errors[name]
    reason = Reason.RATE_NEAR_ZERO if abs(rate) <= error else Reason.RATE_UNDECIDED
    return reason.about(who=name, where=weakest.label, rate=f"{rate:.2g} ± {error:.1g}")


def _doubt(found: Boundary, stuck: list[list[BoundarySet]], interior: Ends) -> Finding | None:
    for residents, status in found.troubles.items():
        # A rate of 0 sets no time scale, so a run there goes on until its clock gives out.
        if status == Status.STEP_TOO_SMALL and stuck and stuck[0][0].residents == residents:
            continue
        who = listing(residents) or "the environment"
        return Reason.BOUNDARY_FAILED.about(who=who, failed=status.in_the_long_run)
    if stuck:
        return why_stuck(stuck[0])
    if (interior.status == Status.LEFT_DOMAIN).all():
        return Reason.ALL_LEAVE.about()
    if failed := [Status(int(s)) for s in interior.status if s and s != Status.LEFT_DOMAIN]:
        return Reason.INTERIOR_FAILED.about(failed=failed[0].meaning)
    rising = (interior.kind == Kind.UNDETERMINED)[:, None] & found.running_away(interior)
    if rising.any():
        return Reason.KEPT_RISING.about(who=listing(found.bound.names(rising.any(0))))
    if unread := found.bound.names(found.dynamics.mask(found.dynamics.unread)):
        return Reason.UNREAD.about(who=listing(unread))
    return None


def why_permanent(sets: Sequence[BoundarySet]) -> Finding:
    if not sets:
        return Reason.ALL_REPLENISHED.about()
    weakest, loops = (
        min(sets, key=lambda s: s.best_rate),
        any(map(graph.is_loop, graph.components(sets))),
    )
    reason = Reason.LOOPS_REPEL if loops else Reason.ALL_INVADED
    return reason.about(where=weakest.label, rates=rates_text(weakest))
