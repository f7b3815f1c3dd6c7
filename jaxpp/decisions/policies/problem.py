"""A policy's cost and how far it is inside each constraint, with their slopes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxpp.decisions.averages import averaged, evaluated, leeway
from jaxpp.decisions.policies.levers import Levers
from jaxpp.decisions.runs.trials import Trials
from jaxpp.decisions.runs.window import Paths
from jaxpp.engine.status import Status, count_statuses
from jaxpp.modeling.language.quantities import Constraint, Quantity

SLACK = 1e-8  # of a constraint's size: a policy that misses it by less meets it
_STRICT = 1e-7  # and by so much it must clear a limit that it may not touch
_EQUAL, _ROUGHLY_EQUAL = 1e-6, 1e-3  # the same for ==
_ALONG_TANGENTS, _FINE = 1e-6, 1e-4  # steps of the differences, in the unit cube
_MOST_REMEMBERED = 2**21  # paths


class Scores(NamedTuple):
    """Each has a row for each policy. Several columns of costs stand for the highest of them."""

    costs: np.ndarray
    margins: np.ndarray  # positive inside the constraints

    @property
    def cost(self) -> np.ndarray:
        return np.nan_to_num(self.costs.max(1), nan=np.inf, posinf=np.inf)

    @property
    def shortfall(self) -> np.ndarray:
        """0 for a policy that is allowed, and infinite for one whose runs failed."""
        worst = -self.margins.min(1, initial=0)
        is_known = np.isfinite(worst) & np.isfinite(self.cost)
        return np.where(is_known, np.where(worst > SLACK, worst, 0), np.inf)

    @property
    def order(self) -> np.ndarray:
        """The best first."""
        return np.lexsort((self.cost, self.shortfall))


@dataclass
class Log:
    """Shared by all the problems of one call."""

    statuses: np.ndarray = field(default_factory=lambda: np.zeros(len(Status), int))
    remembered: dict[tuple[bytes, int], Paths] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    trials: Trials
    levers: Levers
    goal: Quantity
    sign: int  # that makes the goal a cost
    constraints: Sequence[Constraint]
    paths: int  # of each policy
    sizes: tuple[float, ...] = ()  # of the constraints
    log: Log = field(default_factory=Log)

    @property
    def is_rough(self) -> bool:
        """Whether the scores have the small jumps of a finite sample."""
        quantities = [self.goal, *(q for c in self.constraints if not _chance(c) for q in c[1:3])]
        has_shares = any(one.chances for one in quantities)  # type: ignore[union-attr]
        return bool(self.trials.window.ensemble.streams) or has_shares

    def _mean(self, quantity: Quantity, paths: Paths) -> np.ndarray:
        ok = paths.status == Status.OK
        return averaged(quantity, paths.values, ok, self.trials.window.tie).value

    def _columns(self, quantity: Quantity, paths: Paths, kind: str) -> np.ndarray:
        """An extreme of that kind gets a column for each part of the window.

        A control may hold a path on its limit for a while, and one number for all that time would
        have a kink wherever its place jumps.
        """
        if (term := quantity.term) and term.kind == kind and self.paths == 1:
            return paths.by_part[term.name][:, 0]
        return self._mean(quantity, paths)[:, None]

    def _of_a_chance(self, constraint: Constraint, paths: Paths, size: float | None) -> np.ndarray:
        """A share of paths has no slope, but the leeway of the first path too many has.

        That is flat where the paths have died out, so the number of paths to spare counts too.
        Without a `size` it is the leeway alone.
        """
        chance, tie = _chance(constraint), self.trials.window.tie
        assert chance is not None and chance.condition is not None
        is_a_cap, count = chance is constraint.lower, paths.status.shape[1]
        limit = self._mean(constraint.upper if is_a_cap else constraint.lower, paths)[0]
        most = count * (limit if is_a_cap else 1 - limit)
        allowed = math.ceil(most - 1e-9) - 1 if constraint.relation == "<" else int(most + 1e-9)
        if most < 0 or not 0 <= allowed < count:
            return np.full((len(paths.status), 1), 1.0 if allowed >= count else -1.0)
        with np.errstate(all="ignore"):
            is_bad = (evaluated(chance.condition, paths.values, tie) != 0) == is_a_cap
            safety = leeway(chance.condition, paths.values, tie) * (-1 if is_a_cap else 1)
            safety = safety / (size or 1)
        safety = np.where(is_bad, np.minimum(safety, -2 * SLACK), np.maximum(safety, 0))
        safety = np.where(paths.status == Status.OK, safety, -np.inf)
        first = np.partition(safety, allowed, 1)[:, allowed, None]
        if size is None:
            return np.where(abs(first) > 2 * SLACK, first, 0)
        spare = allowed - (safety < 0).sum(1, keepdims=True)
        spare = np.where(spare < 0, spare + 1, spare * self.is_rough)  # tangents would not see it
        return first + spare / max(allowed, count / 20, 1)

    def _margins(self, constraint: Constraint, paths: Paths, size: float) -> np.ndarray:
        if _chance(constraint):
            return self._of_a_chance(constraint, paths, size)
        _, lower, upper, relation, _ = constraint
        if relation == "==":
            gap = (self._mean(upper, paths) - self._mean(lower, paths))[:, None] / size
            return (_ROUGHLY_EQUAL if self.is_rough else _EQUAL) + np.hstack([gap, -gap])
        lows = self._columns(upper, paths, "lowest")
        gaps = lows - self._columns(lower, paths, "highest" * (lows.shape[1] == 1))
        if relation == "<" and lower.node == 0.0:  # a population that is lost is exactly 0
            return np.where(gaps == 0, -1.0, gaps / size)
        kinds = {side.term.kind for side in (lower, upper) if side.term}
        # A count, or a state at which an event acts, can stay on the limit for many policies.
        can_stay = constraint.meets_an_event or bool(kinds & {"final", "integral"})
        return gaps / size - _STRICT * (relation == "<" and can_stay)

    def scores(self, paths: Paths) -> Scores:
        costs = self.sign * self._columns(
            self.goal, paths, "highest" if self.sign > 0 else "lowest"
        )
        sizes = self.sizes or [1.0] * len(self.constraints)
        margins = [self._margins(one, paths, size) for one, size in zip(self.constraints, sizes)]
        return Scores(costs, np.hstack([costs[:, :0], *margins]))

    def run(self, units: np.ndarray) -> Paths:
        log, key = self.log, (units.tobytes(), self.paths)
        if (paths := log.remembered.get(key)) is None:
            paths = self.trials(self.levers.values(units), self.paths)
            log.statuses += count_statuses(paths.status)
            if len(units) > 1 and (len(log.remembered) + 1) * paths.status.size < _MOST_REMEMBERED:
                log.remembered[key] = paths  # a curve's searches all begin alike
        return paths

    def at(self, units: np.ndarray) -> Scores:
        return self.scores(self.run(units))

    def sized_by(self, units: np.ndarray) -> "Problem":
        """With each constraint measured against its usual size among these policies."""
        paths = self.run(units)

        def size(constraint: Constraint) -> float:
            if _chance(constraint):
                return usual_size(self._of_a_chance(constraint, paths, None))
            sides = abs(np.array([self._mean(side, paths) for side in constraint[1:3]]))  # type: ignore[arg-type]
            return usual_size(sides.min(0), usual_size(sides.max(0)))

        return replace(self, sizes=tuple(map(size, self.constraints)))

    def with_slopes(self, units: np.ndarray, reach: float) -> tuple[Scores | None, Scores]:
        """At one point: its scores if they come for nothing, and a row of slopes for each choice.

        Differences of a sample's scores span `reach`, so as to pass over its jumps.
        """
        count, centre = len(units), None
        if self.trials.has_tangents and not self.is_rough:
            values, directions = self.levers.values(units[None]), self.levers.directions(units)
            near = self.scores(self.trials.beside(values, directions, _ALONG_TANGENTS, self.paths))
            centre = Scores(*((a[:1] + a[count : count + 1]) / 2 for a in near))
            spans = np.full(count, 2 * _ALONG_TANGENTS)
        else:
            steps = (reach if self.is_rough else _FINE) * np.eye(count)
            points = np.vstack([units + steps, units - steps]).clip(0, 1)
            near = self.scores(self.trials(self.levers.values(points), self.paths))
            spans = np.diag(points[:count] - points[count:])
        with np.errstate(invalid="ignore"):
            slopes = ((a[:count] - a[count:]) / spans[:, None] for a in near)
            return centre, Scores(*(np.where(np.isfinite(a), a, 0) for a in slopes))


def _chance(constraint: Constraint) -> Quantity | None:
    """The probability that it holds against a fixed number, if it is of that kind."""
    _, lower, upper, relation, _ = constraint
    for one, other in ((lower, upper), (upper, lower)) if relation != "==" else ():
        if one.condition is not None and isinstance(other.node, float):
            return one
    return None


def usual_size(values: np.ndarray, otherwise: float = 1.0) -> float:
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if sizes.size else otherwise
