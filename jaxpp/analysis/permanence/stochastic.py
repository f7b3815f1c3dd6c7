"""The verdict on stochastic persistence (Schreiber et al. 2011; Hening and Nguyen 2018).

The test is Hofbauer's, with the boundary's stationary laws in place of its invariant sets. Their
rates are estimates, so the runs grow longer until each sign that decides is beyond doubt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.analysis.permanence import invasion_graph as graph
from jaxpp.analysis.permanence import verdicts
from jaxpp.analysis.permanence.laws import RUNS, Law, Sample, StationarySampler
from jaxpp.analysis.permanence.reasons import Finding, Reason
from jaxpp.analysis.permanence.sets import BoundarySet, listing
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.status import Status
from jaxpp.engine.totals import moved_onto
from jaxpp.results.base import numbers
from jaxpp.simulation.fates import Fate

_LENGTHS = (100, 400, 1600, 6400, 25_600, 102_400)  # typical times
_MOST_STEPS = 1e8  # variables times steps; no round begins after so many
_DEPTHS = (15, 250)  # of a witness, in e-folds
_SUNK = -60  # e-folds below the usual size
_REFINED = (Reason.RATE_NEAR_ZERO, Reason.RATE_UNDECIDED, Reason.LOOP_UNDECIDED, Reason.NOT_MIXED)


class Outcome(NamedTuple):
    finding: Finding
    sets: list[BoundarySet]
    typical: dict[str, int]


def decide(laws: StationarySampler, exact: Sequence[BoundarySet]) -> Outcome:
    """`exact` are the invariant sets of faces that have no noise, which runs can miss."""
    dynamics = laws.dynamics
    inside = laws.starts([np.ones(dynamics.size, bool)])
    if not len(inside):
        return Outcome(Reason.ALL_LEAVE.about(), [], {})
    if dynamics.doomed:
        return Outcome(_by_chance(laws, inside[0]), [], {})
    chosen, interior = laws.faces, laws.sampled(inside, _LENGTHS[1])
    for length in _LENGTHS:
        laws.sample(chosen, length)
        found = laws.found()
        found += [
            Law(s, True, 0.0, 0.0) for s in exact if not any(_same(s, o.facts) for o in found)
        ]
        finding, stuck = _finding(laws, found, interior)
        if finding.reason not in _REFINED or laws.steps * dynamics.size > _MOST_STEPS:
            break
        unclear = [law.facts for law in found if _has_unclear_sign(law.facts)]
        wanted = {s.residents for s in (*unclear, *stuck)}
        # A face just above an unclear sign may yet turn out to have a law.
        chosen = [
            face
            for face in laws.faces
            if (own := set(laws.bound.names(face & ~dynamics.mask(dynamics.traits))))
            in map(set, wanted)
            or any(set(s.residents) < own for s in unclear)
        ]
        if finding.reason is Reason.LOOP_UNDECIDED:
            interior = laws.sampled(inside, 4 * length)
    return Outcome(finding, [law.facts for law in found], _typical(laws, interior))


def _same(a: BoundarySet, b: BoundarySet) -> bool:
    return a.residents == b.residents and all(
        abs(rate - b.invasion_rates[name]) <= a.errors[name] + b.errors[name] + 1e-4 * abs(rate)
        for name, rate in a.invasion_rates.items()
    )


def _has_unclear_sign(s: BoundarySet) -> bool:
    return any(abs(rate) <= s.errors[name] for name, rate in s.invasion_rates.items())


def _finding(
    laws: StationarySampler, found: list[Law], interior: Sample
) -> tuple[Finding, list[BoundarySet]]:
    """With the sets that stand in the way of "permanent"."""
    sets, names = [law.facts for law in found], list(laws.dynamics.populations)
    closed = sorted(
        (law for law in found if law.facts.is_closed), key=lambda law: law.facts.best_rate
    )
    for law in (law for law in closed if law.certain):
        return _lost_beside(laws, law), []
    if laws.unbounded(interior).any():
        return Reason.UNBOUNDED.about(), []
    components = [] if graph.weights(sets, names) is not None else graph.components(sets)
    stuck = [component for component in components if not graph.repels(component, names)]
    blocking = [s for component in stuck for s in component]
    for loop in filter(graph.is_loop, stuck):
        if graph.weights(loop, names, -1) and (sunk := _sunk(laws, interior)).any():
            communities = ["+".join(c) or "none" for c in dict.fromkeys(s.residents for s in loop)]
            witness = to_state(laws.dynamics, interior.starts[sunk][0])
            return Reason.LOOP_ATTRACTS.about(witness, who=listing(communities)), []
    for residents, status in laws.troubles.items():
        who = listing(residents) or "the environment"
        return Reason.BOUNDARY_FAILED.about(who=who, failed=status.in_the_long_run), []
    if closed:
        return Reason.NOT_MIXED.about(where=closed[0].facts.label), blocking
    if stuck:
        return verdicts.why_stuck(stuck[0]), blocking
    return _against_permanence(laws, sets, interior) or verdicts.why_permanent(sets), []


def _sunk(laws: StationarySampler, sample: Sample) -> np.ndarray:
    depths = sample.run.position[:, -1] - np.log(laws.sizes)
    return (depths[:, laws.dynamics.is_log] < _SUNK).any(1)


def _against_permanence(
    laws: StationarySampler, sets: list[BoundarySet], interior: Sample
) -> Finding | None:
    dynamics, status = laws.dynamics, interior.run.status
    if (status == Status.LEFT_DOMAIN).all():
        return Reason.ALL_LEAVE.about()
    if failed := [Status(int(s)) for s in status if s and s != Status.LEFT_DOMAIN]:
        return Reason.INTERIOR_FAILED.about(failed=failed[0].meaning)
    if dynamics.ratio_dependent:
        return Reason.DEPENDS_ON_RATIOS.about(where=sets[0].label)
    if unread := laws.bound.names(dynamics.mask(dynamics.unread)):
        return Reason.UNREAD.about(who=listing(unread))
    # A random walk may pass for a loss, so a run that shows one goes on for as long again.
    if (doubted := laws.having(interior, Fate.DYING).any(1)).any():
        again = laws.sampled(interior.run.position[doubted, -1], interior.length * laws.rate)
        lost = laws.having(again, Fate.DYING)
        for start, who in zip(interior.starts[doubted][lost.any(1)], lost[lost.any(1)]):
            names = listing(np.array(list(dynamics.populations))[who].tolist())
            return Reason.RECOVERY_NOT_SEEN.about(
                start=numbers(to_state(dynamics, start), 4), who=names
            )
    return None


def _lost_beside(laws: StationarySampler, law: Law) -> Finding:
    """Runs from so near the law that chance is unlikely to undo the decline, which must go on."""
    s, dynamics = law.facts, laws.dynamics
    speed, variance = -s.best_rate, law.variance + laws.rate
    depth = np.clip(3 * variance / speed, *_DEPTHS)
    absent = dynamics.mask(i for name in s.errors for i in dynamics.populations[name])
    start = moved_onto(dynamics, np.where(absent, laws.sizes * np.exp(-depth), s.y)[None])
    needed = laws.rate * max(30 / speed, 4 * variance / speed**2)
    sample = laws.sampled(to_position(dynamics, start).repeat(RUNS, 0), min(needed, _LENGTHS[-2]))
    totals = laws.totals(sample)[..., [name in s.errors for name in dynamics.populations]]
    falling = (totals[:, -1] < totals[:, 0] - 3).all(1)
    details = dict(
        who=listing(list(s.errors)), where=s.label, rates=verdicts.rates_text(s),
        them="them" if len(s.errors) > 1 else "it",
    )  # fmt: skip
    if falling.mean() > 0.5:
        return Reason.CANNOT_INVADE.about(start[0], **details)
    # An exact set may be a saddle, which only a thin set of starts approaches.
    refuted = (
        law.length and needed <= _LENGTHS[-2] and not falling.any() and np.isfinite(totals).all()
    )
    return (Reason.LOSS_NOT_SEEN if refuted else Reason.CANNOT_INVADE).about(None, **details)


def _by_chance(laws: StationarySampler, position: np.ndarray) -> Finding:
    """Demographic noise ends a small enough population; a run must show that."""
    dynamics = laws.dynamics
    who = listing(laws.bound.names(dynamics.mask(dynamics.doomed)))
    for own in (own for own in dynamics.populations.values() if set(own) & set(dynamics.doomed)):
        for smallness in (1e-4, 1e-12):
            start = to_state(dynamics, position) * np.where(dynamics.mask(own), smallness, 1)
            run = laws.sampled(to_position(dynamics, start[None]).repeat(RUNS, 0), 20).run
            if (run.position[..., list(own)] < -1e6).all(-1).any():
                return Reason.CHANCE_ENDS.about(start, who=who)
    return Reason.PARTLY_DEMOGRAPHIC.about(who=who)


def _typical(laws: StationarySampler, interior: Sample) -> dict[str, int]:
    diverged, status = laws.unbounded(interior), interior.run.status
    lost = laws.having(interior, Fate.DYING).any(1) & ~diverged
    kept = laws.having(interior, Fate.PERSISTING).all(1) & ~diverged
    counts = {
        "coexist": int(kept.sum()),
        "lose species": int(lost.sum()),
        "diverge": int(diverged.sum()),
    }
    if left := int((status == Status.LEFT_DOMAIN).sum()):
        counts["leave the domain"] = left
    return counts | {"undetermined": len(status) - sum(counts.values())}
