"""The sets on which some species are absent, and the invasion rates there."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpp.analysis.cycles import cycle_search
from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle, same_cycle, settled_cycle
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria.linearization import linearize
from jaxpp.analysis.equilibria.roots import faces
from jaxpp.analysis.equilibria.search import Equilibrium, rate_list, rates_by_direction
from jaxpp.analysis.settling.ends import KIND_NAMES, Ends, Kind, alike
from jaxpp.engine.binding import Bound
from jaxpp.engine.coordinates import to_position, to_state
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Role
from jaxpp.results.base import Result, numbers
from jaxpp.simulation.fates import Fate

_MOST_PER_FACE = 12
_SIGMAS = 3
DEEP = -200  # a log density that only a heteroclinic cycle reaches and comes back from


class BoundarySet(Result):
    """An invariant set on which some species are absent.

    Attributes:
        residents: the species that are present.
        kind: "equilibrium", "cycle", "torus", "chaos", "trajectory" (under aperiodic forcing),
            "singular" (the rates depend on the direction of approach) or "undetermined".
        invasion_rates, errors: by absent species. A rate within its error counts as zero.
        y: one point of the set, shape `(species,)`; on a cycle, where its rarest resident is least
            rare.
    """

    residents: tuple[str, ...]
    kind: str
    invasion_rates: dict[str, float]
    errors: dict[str, float]
    y: np.ndarray
    period: float | None = None

    @property
    def label(self) -> str:
        """The set, as the subject of a sentence."""
        if not self.residents:
            return "the empty state"
        who = listing(self.residents) + (" alone" if len(self.residents) == 1 else "")
        if self.kind == "equilibrium":
            return f"the equilibrium of {who} at {numbers(self.y, 4)}"
        if self.kind == "cycle":
            return f"the cycle of {who} (period {self.period:.5g})"
        noun = {
            "chaos": "chaotic attractor",
            "undetermined": "unsettled motion",
            "singular": "singular point",
        }
        return f"the {noun.get(self.kind, self.kind)} of {who}"

    def summary(self) -> str:
        return f"{self.label}: {rate_list(self.invasion_rates)}"


def listing(names: tuple[str, ...] | list[str]) -> str:
    """As in "x, y and z"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def scattered(
    bound: Bound, points: list[Equilibrium], present: np.ndarray, seed: int
) -> np.ndarray:
    """A start per row of `present`: beside the equilibria, and at their scale but far from them."""
    rng, model, dynamics = np.random.default_rng(seed), bound.model, bound.dynamics
    known = abs(np.array([model.initial or np.ones(dynamics.size), *(e.y for e in points)]))
    own = [
        column[1:][column[1:] > 0] if column[1:].any() else [column[0] or 1.0] for column in known.T
    ]
    y = np.transpose([rng.choice(values, len(present)) for values in own])
    y *= np.exp(rng.uniform(-3, 1, y.shape))
    signed = np.array([role is Role.SIGNED for role in dynamics.roles])
    y *= np.where(signed, rng.choice([-1, 1], y.shape), 1)
    by_face: dict[bytes, list[np.ndarray]] = {}
    for point in points:
        by_face.setdefault(((point.y != 0) | ~dynamics.is_log).tobytes(), []).append(point.y)
    for row in range(0, len(y), 4):
        if near := by_face.get(present[row].tobytes()):
            y[row] = (
                near[row // 4 % len(near)] * np.exp(rng.normal(0, 0.03, dynamics.size))
                + 1e-3 * y[row]
            )
    return np.where(present, to_position(dynamics, y), -np.inf)


@dataclass
class Boundary:
    """Collects the boundary sets of one model."""

    bound: Bound
    plan: Plan
    period: float | None
    points: list[Equilibrium]
    sets: list[BoundarySet] = field(default_factory=list)
    cycles: list[Cycle] = field(default_factory=list)
    troubles: dict[tuple[str, ...], Status] = field(default_factory=dict)  # faces that failed

    def __post_init__(self) -> None:
        self.model, self.dynamics = self.bound.model, self.bound.dynamics
        self.shooter = Shooter(self.model, self.dynamics, replace(self.plan, rtol=CYCLE_RTOL))

    def starts(self, seed: int) -> np.ndarray:
        """Starts in every face; a face of one species needs few."""
        every = faces(self.dynamics)[:-1]
        each = np.where(every.sum(1) > 1, 24 if len(every) < 32 else 8, 8)
        return scattered(self.bound, self.points, np.repeat(every, each, 0), seed)

    def add(
        self,
        kind: str,
        y: np.ndarray,
        absent: np.ndarray,
        rates: np.ndarray,
        errors: Any,
        period: float | None = None,
    ) -> None:
        missing, errors = (
            self.bound.names(absent),
            np.broadcast_to(np.asarray(errors, float), absent.shape),
        )
        by_name = [dict(zip(missing, values[absent].tolist())) for values in (rates, errors)]
        self.sets.append(
            BoundarySet(self.bound.names(~absent), kind, by_name[0], by_name[1], y, period)
        )

    def spread(self, by_name: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        species = self.model.species
        return np.array([name in by_name for name in species]), np.array(
            [by_name.get(name, 0.0) for name in species]
        )

    def add_equilibria(self) -> None:
        for point in (p for p in self.points if p.invasion_rates):
            absent, rates = self.spread(point.invasion_rates)
            position = to_position(self.dynamics, np.vstack([point.y, point.continuum]))
            if point.kind == "singular":
                for each in _extremes(rates_by_direction(self.bound, self.plan, position[0])):
                    self.add("singular", point.y, absent, each[1], point.tolerance)
            elif point.isolated:
                self.add("equilibrium", point.y, absent, rates, point.tolerance)
                if (~absent).sum() == 2:
                    self.add_cycles(cycle_search.around(self.shooter, self.plan, point))
            else:
                along = linearize(self.dynamics, self.plan, self.bound.members(position)).rates
                for row, each_rate in _extremes(np.where(absent, along, 0)):
                    self.add(
                        "equilibrium",
                        to_state(self.dynamics, position[row]),
                        absent,
                        each_rate,
                        point.tolerance,
                    )

    def add_cycles(self, found: Iterable[Cycle | None]) -> bool:
        """Whether there was any cycle in `found`."""
        cycles = [cycle for cycle in found if cycle]
        for cycle in cycles:
            if not any(same_cycle(cycle, known) for known in self.cycles):
                self.cycles.append(cycle)
                absent, rates = self.spread(cycle.invasion_rates)
                error = (1e-7 + 10 * cycle.accuracy) / cycle.period + 1e-8 * abs(rates)
                clearest = cycle.y[:, ~absent].min(1, initial=np.inf).argmax()  # troughs round to 0
                self.add("cycle", cycle.y[clearest], absent, rates, error, cycle.period)
        return bool(cycles)

    def add_attractors(self, ends: Ends, aperiodic: bool) -> list[Ends]:
        """Add what starts in the faces settled on, and return those that did not settle."""
        seen: dict[tuple[bytes, int], list[Ends]] = {}
        unsettled = []
        for row in range(len(ends.kind)):
            end = ends.pick(row)
            absent = np.isin(end.fate, (Fate.ABSENT, Fate.DYING))
            if end.status != Status.OK:
                self.troubles[self.bound.names(end.fate != Fate.ABSENT)] = Status(int(end.status))
                continue
            if end.kind == Kind.UNDETERMINED and not (
                aperiodic and (end.fate != Fate.UNDETERMINED).all()
            ):
                unsettled.append(end)
                continue
            like = seen.setdefault((absent.tobytes(), int(end.kind)), [])
            if len(like) < _MOST_PER_FACE and not any(
                alike(end, other, ~absent, self.dynamics.is_log) for other in like
            ):
                like.append(end)
                self.add_attractor(end, absent)
        return unsettled

    def add_attractor(self, end: Ends, absent: np.ndarray) -> None:
        position = np.where(absent, -np.inf, end.position)
        y, kind = to_state(self.dynamics, position), str(KIND_NAMES[end.kind])
        if end.kind == Kind.EQUILIBRIUM:  # a second chance for one that the search missed
            y = to_state(self.dynamics, end.low)
            if not any(
                np.allclose(y, point.y, rtol=1e-4, atol=1e-12) or not point.isolated
                for point in self.points
            ):
                self.add(kind, y, absent, end.rate, 1e-9 * abs(end.exponent))
        elif end.kind != Kind.CYCLE or not self.add_cycles(
            [settled_cycle(self.shooter, end, self.period)]
        ):
            period = float(end.period) if end.kind == Kind.CYCLE else None
            errors = _SIGMAS * end.rate_error + 1e-9 * np.nanmax(abs(end.rate))
            self.add(kind if end.kind else "trajectory", y, absent, end.rate, errors, period)
            if end.kind == Kind.CHAOS and self.model.autonomous:
                self.add_cycles(cycle_search.embedded(self.shooter, position))

    def running_away(self, ends: Ends) -> np.ndarray:
        """Variables that end at a record high, far above every equilibrium and the start."""
        known = [self.model.initial or np.ones(self.dynamics.size), *(p.y for p in self.points)]
        vast = to_state(self.dynamics, ends.position) > 100 * abs(np.array(known)).max()
        size = np.where(self.dynamics.is_log, 1, abs(ends.high))
        return vast & (ends.position >= ends.high) & (ends.high - ends.low > 0.2 * size)

    def add_unsettled(self, ends: list[Ends], loops: list[set[str]]) -> None:
        """Motion that is not explained by an equilibrium or a heteroclinic loop counts as it is."""
        scale = (
            np.max([abs(point.y) for point in self.points], 0, initial=0) if self.points else None
        )
        for end in ends:
            absent, y = end.fate == Fate.ABSENT, to_state(self.dynamics, end.position)
            low, high = (
                to_state(self.dynamics, np.where(absent, -np.inf, edge))
                for edge in (end.low, end.high)
            )
            size = np.maximum(abs(high), 1e-300) if scale is None else np.where(scale > 0, scale, 1)
            known = [
                s.y for s in self.sets if s.kind in ("equilibrium", "singular") or not s.residents
            ]
            known += [point for e in self.points for point in e.continuum]
            if any(
                (np.maximum(abs(low - point), abs(high - point)) < 0.02 * size).all()
                for point in known
            ):
                continue
            if (
                any(loop <= set(self.bound.names(~absent)) for loop in loops)
                and end.low[~absent].min() < DEEP
            ):
                continue
            if self.running_away(end).any():
                self.troubles[self.bound.names(~absent)] = Status.DIVERGED
            elif (
                sum(
                    s.kind == "undetermined" and s.residents == self.bound.names(~absent)
                    for s in self.sets
                )
                < 3
            ):
                self.add("undetermined", y, absent, end.rate, _SIGMAS * end.rate_error)


def _extremes(rates: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The rows at which some species' rate, or their sum, is highest or lowest."""
    columns = np.column_stack([rates, rates.sum(1)])
    return [(int(row), rates[row]) for row in np.unique([columns.argmin(0), columns.argmax(0)])]
