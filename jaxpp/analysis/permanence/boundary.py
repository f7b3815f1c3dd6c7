"""Finding the sets on which some populations are absent, and the invasion rates there."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.cycles import cycle_search
from jaxpp.analysis.cycles.closing import settled_cycle
from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle, nodes_of, same_cycle
from jaxpp.analysis.cycles.periodic_points import extreme_cycles
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.equilibria.faces import faces
from jaxpp.analysis.equilibria.linearization import linearize, typical_rate
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.equilibria.search import depends_on_direction, rates_by_direction
from jaxpp.analysis.permanence import ratios
from jaxpp.analysis.permanence.sets import BoundarySet, borrowed_rates
from jaxpp.analysis.permanence.starts import known_sizes, scattered
from jaxpp.analysis.settling.ends import KIND_NAMES, Ends, Kind, alike
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.simulation.fates import Fate

_MOST_PER_FACE = 12
_SIGMAS = 3
_SUNK, _SAME_PEAKS = -10, 0.2  # log densities; the first is relative to the usual size
_RATIOS_LENGTH = 300  # typical times for the ratios of the rare to settle
_COLLAPSE = 1e12  # typical rates; as a predator's whose carrying capacity is an absent prey
DEEP = -200  # a log density that only a heteroclinic cycle reaches and comes back from


class Anchor(NamedTuple):
    """Where runs beside a set start, at the time 0."""

    position: np.ndarray
    attracts: bool  # within its face
    in_transit: bool = False  # the rates may be those of one stay on a heteroclinic cycle


@dataclass
class Boundary:
    """Collects the boundary sets of one model. Under forcing, `points` are the mean model's."""

    bound: BoundModel
    plan: Plan
    period: float | None
    points: list[Equilibrium]
    anchors: dict[BoundarySet, Anchor] = field(default_factory=dict)
    cycles: list[Cycle] = field(default_factory=list)
    troubles: dict[tuple[str, ...], Status] = field(default_factory=dict)  # faces that failed

    def __post_init__(self) -> None:
        self.model, self.dynamics = self.bound.model, self.bound.dynamics
        self.shooter = Shooter(self.model, self.dynamics, replace(self.plan, rtol=CYCLE_RTOL))
        self.sizes = np.array([np.median(own) for own in known_sizes(self.bound, self.points)])
        usual = self.bound.members(to_position(self.dynamics, self.sizes[None]))
        self.rate = float(typical_rate(self.dynamics, self.plan, usual)[0])

    @property
    def sets(self) -> list[BoundarySet]:
        return sorted(self.anchors, key=lambda s: len(s.residents))

    @property
    def has_a_trap(self) -> bool:
        """Whether an attractor that nothing invades is known, so the verdict needs no long runs."""
        return any(s.is_closed and anchor.attracts for s, anchor in self.anchors.items())

    def lasting(self, typical_times: float) -> float:
        """So long, in whole periods of the forcing for each quarter."""
        length, unit = typical_times / self.rate, 32 * (self.shooter.beat(self.period) or 0)
        return float(np.ceil(length / unit) * unit) if unit else length

    def residents(self, present: np.ndarray) -> tuple[str, ...]:
        return invaders.residents(self.dynamics, self.model.species, present)

    def starts(self, seed: int) -> np.ndarray:
        """Starts in every face; a face of one species needs few."""
        every = faces(self.dynamics)[:-1]
        each = np.where(
            every.sum(1) > 1, 24 if len(every) < 32 and self.dynamics.size <= 8 else 8, 8
        )
        each //= 2 if len(every) * self.dynamics.size > 1000 and not self.model.autonomous else 1
        starts = scattered(self.bound, self.points, np.repeat(every, each, 0), seed)
        if not len(starts):
            return starts
        rates = linearize(self.dynamics, self.plan, self.bound.members(starts)).rates
        here = np.isfinite(starts) & self.dynamics.is_species
        return starts[~(here & (rates < -_COLLAPSE * self.rate)).any(1)]

    def add(
        self, kind: str, anchor: Anchor, rates: np.ndarray, errors: Any, **details: Any
    ) -> None:
        """`rates` and `errors` are by variable. A set with all populations is no boundary."""
        absent = np.isneginf(anchor.position)
        if self.dynamics.next:  # it can take a population to 0 in one step
            is_lost = rates < GONE / 1e6
            rates, errors = np.where(is_lost, -np.inf, rates), np.where(is_lost, 0, errors)
        if not (missing := self.dynamics.missing(absent)):
            return
        if kind != "singular" and depends_on_direction(
            self.bound, self.plan, anchor.position, self.rate
        ):
            return self.add_singular(anchor, kind == "equilibrium", np.max(errors))
        by_name, errors = (
            invaders.by_population(self.dynamics, absent, np.broadcast_to(values, absent.shape))
            for values in (rates, errors)
        )
        details = {"y": to_state(self.dynamics, anchor.position)} | details
        details["borrowed"] = borrowed_rates(missing, by_name, errors)
        self.anchors[BoundarySet(self.residents(~absent), kind, by_name, errors, **details)] = (
            anchor
        )

    def add_singular(self, anchor: Anchor, at_rest: bool, tolerance: float) -> None:
        """Unless all ratios come to one, the rates of the moment must serve in each direction."""
        anchor, length = anchor._replace(attracts=False), self.lasting(_RATIOS_LENGTH)
        outcomes = ratios.settled_rates(self.bound, self.plan, anchor.position, length, at_rest)
        for outcome in outcomes[:_MOST_PER_FACE]:
            self.add("singular", anchor, *outcome)
        if len(outcomes) != 1:
            for _, rates in _extremes(rates_by_direction(self.bound, self.plan, anchor.position)):
                doubt = np.where(
                    rates.max(initial=0, where=np.isneginf(anchor.position)), 0, -rates
                )
                self.add("singular", anchor, rates, tolerance + doubt.clip(0))

    def spread(self, by_name: dict[str, float]) -> np.ndarray:
        """Rates by population, at the variables."""
        rates, populations = np.zeros(self.dynamics.size), self.dynamics.populations
        for name in sorted(by_name, key=lambda name: -len(populations[name])):
            rates[list(populations[name])] = by_name[name]
        return rates

    def add_equilibria(self) -> None:
        for point in (p for p in self.points if p.invasion_rates):
            position = to_position(self.dynamics, np.vstack([point.y, point.continuum]))
            anchor, absent = Anchor(position[0], point.stable), np.isneginf(position[0])
            if point.kind == "singular":
                self.add_singular(anchor, True, point.tolerance)
            elif point.isolated:
                self.add("equilibrium", anchor, self.spread(point.invasion_rates), point.tolerance)
                is_planar = (~absent).sum() == 2 and self.dynamics.is_a_flow
                if is_planar and not (self.dynamics.level or self.dynamics.jumps):
                    self.add_cycles(cycle_search.around(self.shooter, self.plan, point))
            else:
                along = linearize(self.dynamics, self.plan, self.bound.members(position)).rates
                for row, rates in _extremes(np.where(absent, along, 0)):
                    self.add("equilibrium", Anchor(position[row], False), rates, point.tolerance)

    def add_cycles(self, found: Iterable[Cycle | None]) -> bool:
        """Whether there was any cycle in `found`."""
        cycles = [cycle for cycle in found if cycle]
        for cycle in cycles:
            if cycle.invasion_rates and not any(same_cycle(cycle, known) for known in self.cycles):
                self.cycles.append(cycle)
                rates, nodes = self.spread(cycle.invasion_rates), nodes_of(self.dynamics, cycle)
                error = (1e-7 + 10 * cycle.accuracy) / cycle.period + 1e-8 * abs(
                    np.nan_to_num(rates, neginf=0)
                )
                present = np.isfinite(nodes[0])
                clearest = cycle.y[:-1, present].min(1, initial=np.inf).argmax()  # troughs are 0
                anchor = Anchor(
                    nodes[0 if self.period or self.dynamics.next else clearest], cycle.stable
                )
                self.add("cycle", anchor, rates, error, y=cycle.y[clearest], period=cycle.period)
        return bool(cycles)

    def add_periodic_points(self, starts: np.ndarray) -> None:
        """A map's cycles are not found by running it, since most of them repel."""
        present = np.isfinite(starts)
        for face in np.unique(present[present.any(1)], axis=0):
            if self.dynamics.missing(~face):
                self.add_cycles(
                    extreme_cycles(self.shooter, starts[(present == face).all(1)], self.period)
                )

    def add_attractors(self, ends: Ends, aperiodic: bool) -> list[Ends]:
        """Add what starts in the faces settled on, and return those that did not settle."""
        seen: dict[tuple[bytes, int], list[Ends]] = {}
        unsettled = []
        for row in range(len(ends.kind)):
            end = ends.pick(row)
            absent = np.isin(end.fate, (Fate.ABSENT, Fate.DYING))
            if end.status == Status.LEFT_DOMAIN or not self.dynamics.missing(absent):
                continue
            if end.status != Status.OK:
                self.troubles[self.residents(end.fate != Fate.ABSENT)] = Status(int(end.status))
                continue
            if end.kind == Kind.UNDETERMINED and not (
                aperiodic and (end.fate != Fate.UNDETERMINED).all()
            ):
                unsettled.append(end)
                continue
            like = seen.setdefault((absent.tobytes(), int(end.kind)), [])
            if len(like) < _MOST_PER_FACE and not any(
                alike(end, other, ~absent, self.dynamics) for other in like
            ):
                like.append(end)
                self.add_attractor(end, absent)
        return unsettled

    def unlike(self, ends: Ends, rows: np.ndarray) -> list[int]:
        """Of runs that are on their way, a few for each face and each range that they are in."""
        kept: dict[bytes, list[int]] = {}
        for row in rows.tolist():
            end = ends.pick(row)
            sunk = self.dynamics.is_log & (end.high < np.log(self.sizes) + _SUNK)
            absent = end.fate == Fate.ABSENT
            gone = absent | self.dynamics.whole(absent | (sunk & (end.rate < 0)))
            like = kept.setdefault(np.append(absent, gone).tobytes(), [])
            size = np.where(self.dynamics.is_log, 1, self.sizes)
            same = [abs(ends.high[o] - end.high)[~gone] < _SAME_PEAKS * size[~gone] for o in like]
            if len(like) < _MOST_PER_FACE and sum(map(np.all, same)) < 2:
                like.append(row)
        return [row for like in kept.values() for row in like]

    def add_attractor(self, end: Ends, absent: np.ndarray) -> None:
        position, kind = np.where(absent, -np.inf, end.position), str(KIND_NAMES[end.kind])
        if self.period and self.dynamics.jumps and not end.period < 1.5 * self.period:
            self.add_cycles(cycle_search.between_pulses(self.shooter, position, self.period))
        if end.kind == Kind.EQUILIBRIUM:  # a second chance for one that the search missed
            y, atol = to_state(self.dynamics, end.low), 1e-12 * self.sizes
            if not any(
                (abs(y - point.y) <= 1e-4 * abs(y) + atol).all()
                or (not point.isolated and point.residents == self.residents(~absent))
                for point in self.points
            ):
                error = 1e-9 * np.fmax(abs(end.exponent), self.rate)
                self.add(kind, Anchor(end.low, True), end.rate, error)
        elif end.kind == Kind.CYCLE and self.is_on_a_forced_cycle(position):
            return
        elif end.kind != Kind.CYCLE or not self.add_cycles(
            [settled_cycle(self.shooter, end, self.period)]
        ):
            period = float(end.period) if end.kind == Kind.CYCLE else None
            errors = _SIGMAS * end.rate_error + 1e-9 * np.nanmax(abs(end.rate))
            anchor = Anchor(position, bool(end.kind))
            self.add(kind if end.kind else "trajectory", anchor, end.rate, errors, period=period)
            if end.kind == Kind.CHAOS and self.model.autonomous:
                self.add_cycles(cycle_search.embedded(self.shooter, position))

    def is_on_a_forced_cycle(self, position: np.ndarray) -> bool:
        """One that is known. Runs end at the phase 0, where the anchors are."""
        here, size = np.isfinite(position), np.where(self.dynamics.is_log, 1, self.sizes)
        return bool(self.period) and any(
            (np.isfinite(known.position) == here).all()
            and (abs(known.position[here] - position[here]) < 1e-4 * size[here]).all()
            for known in self.anchors.values()
        )

    def running_away(self, ends: Ends) -> np.ndarray:
        """Variables that end at a record high, far above every equilibrium and the start."""
        known = [self.model.initial or np.ones(self.dynamics.size), *(p.y for p in self.points)]
        vast = to_state(self.dynamics, ends.position) > 100 * abs(np.array(known)).max()
        size = np.where(self.dynamics.is_log, 1, abs(ends.high))
        return vast & (ends.position >= ends.high) & (ends.high > ends.low + 0.2 * size)

    def add_unsettled(self, ends: list[Ends], loops: list[set[str]]) -> None:
        """Motion that is not explained by an equilibrium or a heteroclinic loop counts as it is."""
        scale = (
            np.max([abs(point.y) for point in self.points], 0, initial=0) if self.points else None
        )
        for end in ends:
            absent = end.fate == Fate.ABSENT
            residents = self.residents(~absent)
            low, high = (
                to_state(self.dynamics, np.where(absent, -np.inf, edge))
                for edge in (end.low, end.high)
            )
            size = np.maximum(abs(high), 1e-300) if scale is None else np.where(scale > 0, scale, 1)
            known = [
                s.y
                for s in self.anchors
                if s.kind in ("equilibrium", "singular") or not s.residents
            ]
            known += [point for e in self.points for point in e.continuum]
            if any(
                (np.maximum(abs(low - point), abs(high - point)) < 0.02 * size).all()
                for point in known
            ):
                continue
            if any(loop <= set(residents) for loop in loops) and end.low[~absent].min() < DEEP:
                continue
            if self.running_away(end).any():
                self.troubles[residents] = Status.DIVERGED
            elif (
                sum(s.kind == "undetermined" and s.residents == residents for s in self.anchors) < 3
            ):
                depths = (end.low - np.log(self.sizes))[~absent & self.dynamics.is_log]
                anchor = Anchor(end.position, False, not (depths > 4 * _SUNK).all())
                self.add("undetermined", anchor, end.rate, _SIGMAS * end.rate_error)


def _extremes(rates: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The rows at which some species' rate, or their sum, is highest or lowest."""
    columns = np.column_stack([rates, rates.sum(1)])
    return [(int(row), rates[row]) for row in np.unique([columns.argmin(0), columns.argmax(0)])]
