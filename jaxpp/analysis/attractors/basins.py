"""Basins of attraction: the attractors that a cloud reaches, and the share of each."""

import functools
from dataclasses import replace
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.attractors.regimes import settle_on_levels
from jaxpp.analysis.cycles.closing import settled_cycle
from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle, same_cycle
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria import levels
from jaxpp.analysis.settling.ends import KIND_NAMES, Ends, Kind, alike
from jaxpp.analysis.settling.thresholds import DEFAULT_EFFORT, SAME_PEAK, SMALLEST_SIZE
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.ensemble import make_ensemble, single_model
from jaxpp.engine.jobs import Job
from jaxpp.engine.options import Options, Plan, exact_plan, whole
from jaxpp.engine.status import Status
from jaxpp.engine.support import admitted
from jaxpp.engine.totals import is_on
from jaxpp.modeling.dynamics import Level
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tables import warn_if_past
from jaxpp.results.base import BATCH_DIMS, BatchResult, Result, counted, numbers, table
from jaxpp.results.provenance import described, recorded
from jaxpp.simulation.fates import Fate

UNSETTLED, DIVERGED, FAILED = -1, -2, -3
LABEL_NAMES = {UNSETTLED: "unsettled", DIVERGED: "diverged", FAILED: "failed"}
_FAMILIES = (
    "The starts differ in their conserved totals, so each row stands for a family of attractors, "
    "and shows one of them."
)


class Attractor(Result):
    """One attractor, of `Basins`, a `Portrait` or a `Region`.

    Attributes:
        kind: "equilibrium", "cycle", "torus" or "chaos".
        survivors: the variables that are present on it.
        y: a point on it, shape `(species,)`.
        low, high: each variable's range on it.
        exponent: its leading Lyapunov exponent.
        period, cycle: of a cycle, its period and the whole `Cycle`; else None.

    Example:
        >>> import jaxpp as pp
        >>> [attractor] = pp.basins(pp.models.rosenzweig_macarthur, [[1, 1]]).attractors
        >>> attractor.kind, attractor.high.round(2).tolist()
        ('cycle', [2.12, 1.96])
    """

    kind: str
    survivors: tuple[str, ...]
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    exponent: float
    period: float | None
    cycle: Cycle | None

    def summary(self) -> str:
        detail = {
            "equilibrium": f" at {numbers(self.y, 5)}",
            "chaos": f", exponent {self.exponent:.2g}",
        }
        text = f", period {self.period:.6g}" if self.period else detail.get(self.kind, "")
        return f"{self.kind} of {', '.join(self.survivors) or 'no species'}{text}"


class Basins(BatchResult):
    """The attractors of a cloud of starts, and where each start ends.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        attractors: each an `Attractor`, the one with the largest basin first.
        labels: shape `batch`; an index into `attractors`, or -1 for a member that did not settle on
            one, -2 for one that diverged, and -3 for one whose solve failed otherwise.
        fractions: each attractor's share of all members, shape `(attractors,)`.
        intervals: their 95% Wilson intervals, shape `(attractors, 2)`.
        y0: the starts.
        remarks: on what could not be determined.

    Example:
        >>> import jaxpp as pp
        >>> rivals = pp.Model(lambda t, x, p: 1 - x - 3 * x[::-1], species=["a", "b"])
        >>> found = pp.basins(rivals, [[0.9, 0.1], [0.8, 0.2], [0.1, 0.9]])
        >>> found.labels.tolist()
        [0, 0, 1]
    """

    attractors: tuple[Attractor, ...]
    labels: np.ndarray
    fractions: np.ndarray
    intervals: np.ndarray
    y0: np.ndarray
    remarks: tuple[str, ...]

    dims: ClassVar = BATCH_DIMS | {"labels": ("*batch",), "y0": ("*batch", "species")}

    def summary(self) -> str:
        rows: list[Any] = [
            (i, a, f"{f:.1%}", "{:.1%} to {:.1%}".format(*span))
            for i, (a, f, span) in enumerate(zip(self.attractors, self.fractions, self.intervals))
        ]
        rows += [
            (k, name, f"{np.mean(self.labels == k):.1%}", "")
            for k, name in LABEL_NAMES.items()
            if k in self.labels
        ]
        title = (
            f"{self.model.name}: {counted(len(self.attractors), 'attractor')} from "
            f"{counted(self.labels.size, 'start')}"
        )
        return "\n".join(
            [
                title,
                *table(("label", "attractor", "share", "95% interval"), rows),
                *self.remarks,
                *self.notes(),
            ]
        )


def wilson(share: np.ndarray, count: int, z: float = 1.959964) -> np.ndarray:
    """Wilson's score interval for each share."""
    half = z * np.sqrt(share * (1 - share) / count + (z / count / 2) ** 2)
    middle = share + z * z / count / 2
    return (np.stack([middle - half, middle + half], -1) / (1 + z * z / count)).clip(0, 1)


@recorded
def basins(
    model: Model,
    y0: Any,
    *,
    params: Params | None = None,
    effort: int = DEFAULT_EFFORT,
    **options: Unpack[Options],
) -> Basins:
    """The attractors that many starts reach, and the share of the starts that reaches each.

    Args:
        model: a `Model`.
        y0: starts of shape `(*batch, species)`, such as a `cloud`. One without a species finds the
            attractors without it.
        params: values in place of the model's own, by name.
        effort: about the most solver steps that a member gets to settle.
        **options: those of the solver, such as `rtol`; see `Options`.

    Returns:
        A `Basins`.

    Method:
        Each member runs in ever longer rounds, until it passes the test for an equilibrium, a
        cycle, a torus or chaos. The shares have Wilson's (1927) intervals.

    Example:
        >>> import jaxpp as pp
        >>> rivals = pp.Model(lambda t, x, p: 1 - x - 3 * x[::-1], species=["a", "b"])
        >>> found = pp.basins(rivals, pp.cloud([0.1, 0.1], [1, 1], n=200))
        >>> sorted(one.survivors for one in found.attractors)
        [('a',), ('b',)]
    """
    ensemble = make_ensemble(admitted("basins", single_model(model, params)), y0, None)
    plan = exact_plan(options)
    warn_if_past(ensemble.model.drivers, 0.0, np.inf)
    starts, weights = np.array(ensemble.starts(0, ensemble.size)), ensemble.model.conserved()
    for dynamics in ensemble.dynamics.forms(starts):
        compute = functools.partial(settle_on_levels, dynamics, weights, whole(effort, "effort"))
        members = replace(ensemble, dynamics=dynamics)
        batch = Job(compute, members, plan, 60 * dynamics.size + 50, heavy=True).run()
        if not (batch.status == Status.LEFT_DOMAIN).any():
            break
    ends = batch.map(lambda a: a.reshape(ensemble.size, *a.shape[len(ensemble.shape) :]))
    bound, fine = BoundModel(ensemble.model, dynamics), replace(plan, rtol=CYCLE_RTOL)
    labels, attractors, remarks = _grouped(bound, fine, ends, starts)
    counts = np.bincount(labels[labels >= 0], minlength=len(attractors))
    order = np.argsort(-counts, kind="stable")
    labels[labels >= 0] = np.argsort(order)[labels[labels >= 0]]
    return Basins(
        **described(ensemble, plan, effort=effort),
        status=batch.status,
        stiff=batch.stiff,
        attractors=tuple(attractors[i] for i in order),
        labels=labels.reshape(ensemble.shape),
        fractions=counts[order] / ensemble.size,
        intervals=wilson(counts[order] / ensemble.size, ensemble.size),
        y0=starts.reshape(*ensemble.shape, -1),
        remarks=remarks,
    )


def _on_this_cycle(
    shooter: Shooter, many: Ends, one: Ends, cycle: Cycle, drive: float | None
) -> np.ndarray:
    """Ranges are only sampled, and under forcing all periods agree. So two cycles can be `alike`.

    The member whose peaks differ most from `one`'s is closed too. If it is on another cycle, so
    are those whose peaks are nearer to its.
    """
    resident, kept = one.fate == Fate.PERSISTING, np.ones(len(many.kind), bool)
    size = np.where(shooter.dynamics.is_log, 1, abs(one.high) + abs(one.low) + SMALLEST_SIZE)

    def distances(end: Ends) -> np.ndarray:
        return (abs(many.high[:, resident] - end.high[resident]) / size[resident]).max(1, initial=0)

    while (own := np.where(kept, distances(one), 0)).max() > SAME_PEAK:
        other = settled_cycle(shooter, farthest := many.pick(own.argmax()), drive)
        if other is None or same_cycle(other, cycle):
            break
        kept &= own < distances(farthest)
    return kept


def _grouped(
    bound: BoundModel, plan: Plan, ends: Ends, starts: np.ndarray
) -> tuple[np.ndarray, list[Attractor], tuple[str, ...]]:
    model, dynamics, weights = bound.model, bound.dynamics, bound.model.conserved()
    one_level = is_on(Level(weights, weights @ starts[0], 0.0), starts).all()
    labels = np.select(
        [ends.status == Status.DIVERGED, ends.status != Status.OK],
        [DIVERGED, FAILED],
        UNSETTLED,
    )
    waiting, alive = (
        (labels == UNSETTLED) & (ends.kind != Kind.UNDETERMINED),
        ends.fate == Fate.PERSISTING,
    )
    drive = forcing.forcing_of(bound, plan)[1]
    attractors: list[Attractor] = []
    remarks = set() if one_level else {_FAMILIES}
    while waiting.any():
        end = ends.pick(row := waiting.argmax())
        held = levels.through(bound, plan, starts[row], weights) if len(weights) else bound
        shooter = Shooter(model, held.dynamics, plan)
        resident = end.fate == Fate.PERSISTING
        kin = waiting & (ends.kind == end.kind) & (alive == resident).all(1)
        same = kin.copy()
        if one_level:
            same[kin] = alike(ends.pick(kin), end, resident, dynamics)
        cycle = (
            settled_cycle(shooter, end, drive)
            if end.kind == Kind.CYCLE and (drive or model.autonomous)
            else None
        )
        if cycle and one_level and cycle.leading_in_its_face <= -1e-5:
            same[same] = _on_this_cycle(shooter, ends.pick(same), end, cycle, drive)
        if cycle and cycle.leading_in_its_face > -1e-5:
            neutral = abs(cycle.leading_in_its_face) < 1e-5
            waiting &= ~(kin if neutral else same)
            remarks.add(
                "Some starts lie on "
                f"{'neutral cycles, which attract nothing' if neutral else 'an unstable cycle'}."
            )
            continue
        if cycle:  # members that are still closing in on a known cycle
            known = [i for i, a in enumerate(attractors) if a.cycle and same_cycle(a.cycle, cycle)]
            if known:
                labels[same], waiting = known[0], waiting & ~same
                continue
        labels[same], waiting = len(attractors), waiting & ~same
        low, high = (
            to_state(dynamics, np.where(resident, edge, -np.inf))
            for edge in (ends.low[same].min(0), ends.high[same].max(0))
        )
        y = to_state(
            dynamics,
            np.where(resident, end.low if end.kind == Kind.EQUILIBRIUM else end.position, -np.inf),
        )
        period = cycle.period if cycle else float(end.period) if end.kind == Kind.CYCLE else None
        survivors = bound.names(end.fates(dynamics) == Fate.PERSISTING)
        exponent = float(np.mean(ends.exponent[same]))
        attractors.append(
            Attractor(
                str(KIND_NAMES[end.kind]),
                survivors,
                cycle.y[0] if cycle else y,
                low,
                high,
                exponent,
                period,
                cycle,
            )
        )
    return labels, attractors, tuple(sorted(remarks))
