"""The permanence verdict: does every population persist, from every positive start?"""

import textwrap
import warnings
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.cycles import cycle_search
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.cycles.periodic_points import LONGEST
from jaxpp.analysis.equilibria import levels
from jaxpp.analysis.equilibria.faces import require_few_faces, require_few_variables
from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.equilibria.records import rate_list
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.analysis.permanence import invasion_graph as graph
from jaxpp.analysis.permanence import quiet_faces, stochastic, verdicts
from jaxpp.analysis.permanence.boundary import Boundary
from jaxpp.analysis.permanence.laws import StationarySampler
from jaxpp.analysis.permanence.reasons import NOT_PERMANENT, PERMANENT, Finding, Reason
from jaxpp.analysis.permanence.sets import BoundarySet, listing
from jaxpp.analysis.permanence.starts import known_sizes, scattered
from jaxpp.analysis.permanence.trials import Trials
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.analysis.settling.settle import settle
from jaxpp.analysis.settling.thresholds import DEFAULT_EFFORT
from jaxpp.engine.binding import BoundModel, bind
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.ensemble import single_model
from jaxpp.engine.options import Plan, require_float64, whole
from jaxpp.engine.replicates import plan_and_streams
from jaxpp.engine.status import Status
from jaxpp.engine.streams import PathOptions, Streams
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError
from jaxpp.modeling.description import total_text
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tables import TableWarning, warn_if_past
from jaxpp.modeling.variants import frozen_at
from jaxpp.results.base import Result, numbers, table
from jaxpp.results.provenance import recorded

MAX_SPECIES = 8
_TYPICAL = 32
_MOST_DOUBTED = 32
_FIRST_EFFORT, _EFFORT_IF_DECIDED = 20_000, 60_000  # steps
_FORCING_NOTES = {
    "convergent": " These are the rates of the constant system that the forcing tends to.",
    "aperiodic": " The forcing has no period, so the rates are long time means on attractors only.",
}


class Persistence(Result):
    """A verdict on permanence, as numerical evidence.

    Attributes:
        model: the model, with the parameter values that were used.
        verdict: "permanent", "not permanent" or "undetermined"; `reason` says why.
        reason: the evidence for the verdict, or what stood in its way, in words.
        boundary: each `BoundarySet` found; `cycles` has the boundary's cycles in full.
        cycles: the boundary's cycles in full, each a `Cycle`.
        edges: the invasion graph, as pairs of communities.
        weights: Hofbauer's weights by population, if one set of them serves the whole boundary.
        typical: of some interior starts, how many "coexist", "lose species", "diverge", "leave the
            domain" or stay "undetermined". They can all coexist in a model that is not permanent.
        forcing: "none", "periodic", "convergent" or "aperiodic".
        witness: for "not permanent", a start at t = 0 from which a run has lost a population. None
            where the starts that lose one fill no region, or no run could show it.
        totals: the conserved totals for which the verdict holds.
        coexistence, evidence: a sentence on `typical`, and one on the `witness`.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.persistence(pp.models.rosenzweig_macarthur)
        >>> [one.residents for one in found.boundary]
        [(), ('prey',)]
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
    witness: np.ndarray | None = None
    totals: str = ""

    @property
    def coexistence(self) -> str:
        """A sentence on what typical interior starts do."""
        words = {
            "coexist": "keep every species",
            "lose species": "lose a species",
            "diverge": "grow without bound",
            "leave the domain": "leave the domain",
            "undetermined": "did not settle",
        }
        parts = [f"{count} {words[name]}" for name, count in self.typical.items() if count]
        return (
            f"Of {sum(self.typical.values())} typical starts with all species, {listing(parts)}."
            if parts
            else ""
        )

    @property
    def evidence(self) -> str:
        """A sentence on the witness, if there is one."""
        if self.witness is None:
            return ""
        runs = "Runs from {} confirm" if self.model.noise else "A run from {} confirms"
        return f"{runs.format(numbers(self.witness, 4))} the loss."

    def summary(self) -> str:
        rows = dict.fromkeys(
            (", ".join(s.residents) or "none", s.kind, rate_list(s.invasion_rates))
            for s in self.boundary
        )
        text = textwrap.wrap(
            " ".join(filter(None, [self.reason, self.evidence, self.coexistence])),
            96,
            initial_indent="  ",
            subsequent_indent="  ",
        )
        return "\n".join(
            [
                f"{self.model.name}: {self.verdict}"
                + " under its noise" * bool(self.model.noise)
                + f" with {self.totals}" * bool(self.totals),
                *text,
                *(table(("residents", "kind", "invasion rates"), rows) if rows else []),
            ]
        )


@recorded
def persistence(
    model: Model,
    *,
    params: Params | None = None,
    totals_from: Any = None,
    seed: int = 0,
    **options: Unpack[PathOptions],
) -> Persistence:
    """Whether the model is permanent: bounded, with every population recovering from any rarity.

    With noise, "permanent" means stochastically persistent: each population is rare for only a
    small share of the time.

    Args:
        model: a `Model`.
        params: values in place of the model's own, by name.
        totals_from: a state that fixes any conserved totals; by default the model's start.
        seed: of the search, and of any noise.
        **options: see `Options`; with noise also `accuracy`, `dt` and `halvings` of `NoisyOptions`.

    Returns:
        A `Persistence`, whose `verdict` is "permanent", "not permanent" or "undetermined", with the
        `reason`.

    Method:
        It finds the sets on which some populations are absent, stable or not, and the invasion
        rates on each. A set that none of them can invade refutes permanence. Weights that make the
        rates add up to above zero, on each component of the invasion graph, support it (Hofbauer
        and Schreiber 2022; with noise, Hening and Nguyen 2018). Either verdict is then checked by
        runs of the model. A set that the search misses can make "permanent" wrong, so this is
        evidence and not proof.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.models.rosenzweig_macarthur
        >>> [pp.persistence(model, params={"K": K}).verdict for K in (0.5, 3)]
        ['not permanent', 'permanent']
    """
    require_few_variables(checked_model(model), MAX_SPECIES, "persistence")  # before any work
    for name in (name for name in ("replicates", "shared_noise") if name in options):
        raise InputError(f"persistence chooses its own runs, so it has no {name}. Leave that out.")
    seed = whole(0 if seed is None else seed, "seed", 0)
    plan, streams = plan_and_streams(model, {**options, "seed": seed})
    bound = bind(admitted("persistence", single_model(model, params)))
    if streams:
        return noisy_persistence(bound, plan, streams, totals_from)
    return persistence_of(bound, require_float64(plan), seed, totals_from)


def noisy_persistence(
    given: BoundModel, plan: Plan, streams: Streams, totals_from: Any
) -> Persistence:
    model, dynamics = given.model, given.dynamics
    require_few_faces(model, dynamics, MAX_SPECIES, "persistence")
    quiet, exact = bind(model.without_noise()), replace(plan, rtol=min(plan.rtol, 1e-8))
    thrown = given.names(quiet.dynamics.is_log & ~dynamics.is_log)
    drained = dynamics.having(Role.DRAINED) & ~dynamics.mask(dynamics.traits)
    if not thrown and (not dynamics.noisy or drained.any()):  # the noise changes nothing
        return replace(persistence_of(quiet, exact, streams.seed, totals_from), model=model)
    warn_if_past(model.drivers, 0.0, np.inf)
    kind, period = forcing.forcing_of(given, plan)
    if dynamics.inexact:
        early = Reason.INEXACT.about(who=listing(given.names(dynamics.mask(dynamics.inexact))))
        return Persistence(model, early.verdict, early.text, (), (), (), None, {}, kind)
    if thrown or not dynamics.populations:
        early = (
            Reason.THROWN_ACROSS.about(who=listing(thrown)) if thrown else Reason.NO_SPECIES.about()
        )
        return Persistence(model, early.verdict, early.text, (), (), (), None, {}, kind)
    bound = bind(frozen_at(model, forcing.FAR_FUTURE)) if kind == "convergent" else given
    bound = levels.on_level(bound, plan, totals_from)
    drift = BoundModel(bound.model.without_noise(), replace(bound.dynamics, diffusion=None))
    points = list(equilibria_of(drift, exact, seed=streams.seed)) if drift.model.autonomous else []
    usual = to_position(dynamics, np.array([[np.median(a) for a in known_sizes(drift, points)]]))
    rate = float(typical_rate(drift.dynamics, exact, drift.members(usual))[0])
    known = []
    if not dynamics.doomed and quiet_faces.exist(bound):
        with warnings.catch_warnings(action="ignore", category=TableWarning):
            sets = persistence_of(quiet, exact, streams.seed, totals_from).boundary
        known = quiet_faces.among(bound, sets, period)
    finding, found, typical = stochastic.decide(
        StationarySampler(bound, plan, streams, points, rate, period), known
    )
    return Persistence(
        model, finding.verdict, finding.text + _FORCING_NOTES.get(kind, ""), tuple(found), (),
        tuple(graph.edges(found)),
        graph.weights(found, list(dynamics.populations)) if finding.verdict == PERMANENT else None,
        typical, kind, finding.witness, levels.level_text(bound),
    )  # fmt: skip


def persistence_of(
    given: BoundModel, plan: Plan, seed: int, totals_from: Any = None
) -> Persistence:
    model = given.model
    if model.history:  # the verdict is about all pasts, and its runs choose their own
        given = BoundModel(
            plain := model.without_history(), plain.dynamics().on(given.dynamics.level)
        )
    require_few_faces(model, given.dynamics, MAX_SPECIES, "persistence")
    warn_if_past(model.drivers, 0.0, np.inf)
    kind, period = forcing.forcing_of(given, plan)
    bound = bind(frozen_at(given.model, forcing.FAR_FUTURE)) if kind == "convergent" else given

    def at_once(finding: Finding) -> Persistence:
        _, verdict, text, witness = finding
        return Persistence(model, verdict, text, (), (), (), None, {}, kind, witness)

    if len(totals := bound.model.conserved()) > len(model.conserved()):
        return at_once(Reason.TOTALS_DRIFT.about(what=total_text(model.species, totals[-1])))
    bound = levels.on_level(bound, plan, totals_from)
    if period:
        points = cycle_search.averaged_equilibria(bound, plan, period)
    else:
        points = list(equilibria_of(bound, plan, seed=seed)) if bound.model.autonomous else []
    found = Boundary(bound, plan, period, points)
    trials, dynamics = Trials(found, given, np.random.default_rng(seed)), bound.dynamics
    inside = scattered(bound, points, np.ones((_TYPICAL, dynamics.size), bool), seed)
    if early := verdicts.by_roles(trials, to_state(dynamics, inside)):
        return at_once(early)
    interior = _explore(found, inside, kind, seed)
    reason, verdict, text, witness = _checked(trials, interior, to_state(dynamics, inside), kind)
    sets = found.sets
    text += _FORCING_NOTES.get(kind, "") + _coverage(dynamics, verdict, kind)
    return Persistence(
        model, verdict, text, tuple(sets), tuple(found.cycles),
        tuple(graph.edges(sets)),
        _weights(sets, dynamics) if verdict == PERMANENT else None,
        verdicts.typical_outcomes(dynamics, interior, deep=reason is Reason.LOOP_ATTRACTS),
        kind, witness, levels.level_text(bound),
    )  # fmt: skip


def _weights(sets: list[BoundarySet], dynamics: Dynamics) -> dict[str, float] | None:
    is_finite = all(rate > -np.inf for s in sets for rate in s.invasion_rates.values())
    return graph.weights(sets, list(dynamics.populations)) if is_finite else None


def _coverage(dynamics: Dynamics, verdict: str, forcing: str) -> str:
    """What a verdict covers, for a kind of model whose boundary can hold more than is sought."""
    if dynamics.delays and verdict == PERMANENT:
        return (
            " With delays this covers the equilibria of each incomplete community, and the "
            "attractors that it reached from constant pasts, but not its unstable cycles."
        )
    if dynamics.next and verdict == PERMANENT and forcing != "aperiodic":
        return f" This covers the map's unstable cycles of up to {LONGEST} steps."
    return " The run's past was constant at its start." * bool(
        dynamics.delays and verdict == NOT_PERMANENT
    )


def _settled(found: Boundary, positions: np.ndarray) -> Ends:
    effort = _EFFORT_IF_DECIDED if found.has_a_trap else DEFAULT_EFFORT // 2
    return settle(found.dynamics, effort, found.bound.members(positions), found.plan)


def _explore(found: Boundary, inside: np.ndarray, kind: str, seed: int) -> Ends:
    """Collect the boundary's sets, and return what the positions `inside` settle on."""
    if found.period:
        found.add_cycles(cycle_search.forced(found.shooter, found.period, found.points))
    else:
        found.add_equilibria()
    starts = found.starts(seed)
    if found.dynamics.next and kind != "aperiodic":
        found.add_periodic_points(starts)
    unsettled = _in_faces(found, starts, kind == "aperiodic") if len(starts) else []
    loops = filter(graph.is_loop, graph.components(found.sets))
    found.add_unsettled(unsettled, [{n for s in loop for n in s.residents} for loop in loops])
    return _settled(found, inside)


def _in_faces(found: Boundary, starts: np.ndarray, aperiodic: bool) -> list[Ends]:
    """Add the faces' attractors, and return the runs that settled on none.

    Most starts of a face go the same way, so after a short run only a few of each kind go on.
    """
    members = found.bound.members(starts)
    ends = settle(found.dynamics, _FIRST_EFFORT, members, found.plan, irregular=False)
    waiting = (ends.kind == Kind.UNDETERMINED) & (ends.status == Status.OK)
    found.add_attractors(ends.pick(~waiting), aperiodic)
    if not (rows := found.unlike(ends, np.flatnonzero(waiting))):
        return []
    if found.has_a_trap and found.period:  # naming tori takes long, and would change nothing
        return found.add_attractors(ends.pick(np.array(rows)), aperiodic)
    return found.add_attractors(_settled(found, starts[rows]), aperiodic)


def _checked(trials: Trials, interior: Ends, starts: np.ndarray, kind: str) -> Finding:
    """The verdict, which if it is "permanent" has survived runs beside every set."""
    found, finding = trials.found, verdicts.decide(trials, interior, starts)
    if finding.verdict != PERMANENT:
        return finding
    if len(doubted := trials.doubtful_starts()[:_MOST_DOUBTED]):
        ends = _settled(found, to_position(found.dynamics, doubted))
        interior = jax.tree.map(lambda a, b: np.concatenate([a, b]), interior, ends)
        starts = np.vstack([starts, doubted])
        found.add_attractors(ends, kind == "aperiodic")  # they may end on a set that was missed
        finding = verdicts.decide(trials, interior, starts)
    if finding.verdict == PERMANENT:
        return verdicts.contradiction(found, interior, starts) or finding
    return finding
