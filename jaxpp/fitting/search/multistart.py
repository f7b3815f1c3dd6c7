"""The search for the best optimum.

A cycle's cost has many optima, one for each number of turns that fits between the first count and
the last, so a descent alone seldom finds the best. The search goes in rounds. Each proposes starts,
takes them all a short way down, and the best quarter to the end.

- Gradient matching (Varah 1982) gives starts at the data's own scale, with no solve.
- Others are scattered round the first guess, and later round the best optima, also at other tempos.
- Unless most go straight to one close fit, half are first fitted to ever longer parts of the data.
  That finds the right period before the phase can slip.
- Later rounds add starts that oscillate as the data do.
- A descent cannot move an event past a count, so a date is tried in each gap between the counts.

It ends when many starts agree on a close fit, or some rounds have brought nothing better.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from jaxpp.errors import NotFoundError
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.search.aliasing import as_good, is_aliased
from jaxpp.fitting.search.descent import descend, polished
from jaxpp.fitting.search.marquardt import Optima
from jaxpp.fitting.search.matching import Matching
from jaxpp.fitting.search.rhythm import Rhythm

_ROUGH, _ROUGHER = 1e-5, 1e-4  # the solver's tolerance in the search, and for rhythms alone
_SAME = 1e-3  # costs that differ by a smaller share belong to one optimum
_EXACT = 1e-7  # of the baseline: costs below this are all alike, as for data without noise
_CLOSE = 0.12  # of the baseline: such a fit has the data's rhythm, and leaves little to gain
_MOST_ROUNDS = 14
_CONVINCING = 6  # starts that agree on a close fit end the search
_SOME, _PATIENCE, _LONGER_PATIENCE = 4, 3, 5  # rounds without gain, if some starts agree or not
_WIDTHS = (0.5, 1.2, 0.8, 2.0)  # of the smoothing, round by round
_OBSERVED_REACH = 0.2  # a start that was counted is scattered less than the other unknowns
_RUN_OFF = 7  # e-folds from where gradient matching puts a parameter
_RECALLED = 0.7  # the chance that such a parameter is put back
_HOPE = 3  # times the gain that a straggler foresees, which it might still make
_MOST_GAPS = 64  # in which a date is tried in one round

# A trial that needs far more steps than the best fit so far is given up, as it is no rival.
_BASE_STEPS, _STEPS_PER_TIME, _STEPS_PER_KNOT = 400, 6, 2
_STEPS_OF_THE_BEST, _MOST_STEPS = 3, 20_000  # the limit grows to this multiple, up to this many
_HOPELESS_ROUND = 3  # the limit is raised fourfold until then, while no start can be solved


def _joined(*parts: Optima) -> Optima:
    return Optima(*map(np.concatenate, zip(*parts)))


def _distinct(found: Optima, count: int) -> Optima:
    """The best of each group of optima that have the same cost."""
    found = found.best(int(np.isfinite(found.cost).sum()))
    first = np.diff(found.cost, prepend=-np.inf) > _SAME * found.cost
    return Optima(*(a[first][:count] for a in found))


def unsolved(problem: Problem) -> NotFoundError:
    is_index = problem.data.expressions and problem.model.initial is None
    cause = "could not be solved over the data's times"
    if problem.at_equilibrium:
        cause = f"had no stable equilibrium with all its species, or {cause},"
    return NotFoundError(
        f"The model {cause} from any start. Give it parameter values nearer the data's scale"
        + (", and an initial state, which sets the scale of an index." if is_index else ".")
    )


class SearchResult(NamedTuple):
    problem: Problem  # with the final tolerance and dispersion
    best: Optima
    starts: int
    starts_at_best: int
    aliased: bool
    others: np.ndarray  # where every start ended, the best first
    alias_cost: float | None = None  # of an optimum about as good, set aside as an alias


@dataclass
class Search:
    problem: Problem
    starts: int
    rng: np.random.Generator
    dates: tuple[str, ...] = ()  # the labels of the unknowns that are points in time

    def __post_init__(self) -> None:
        self.unknowns, times = self.problem.unknowns, self.problem.data.t.shape[1]
        knots = sum(len(table.t) for table in self.problem.model.tables.values())
        self.steps = _BASE_STEPS + _STEPS_PER_TIME * times + _STEPS_PER_KNOT * knots
        self.smoothed = cache(lambda width: Matching(self.problem, width))
        self.can_match = bool(self.unknowns.count and self.matching(0).used.any())
        self.is_parameter = np.arange(len(self.unknowns.guess)) < self.unknowns.count
        hidden = ~self.problem.data.seen[..., : len(self.problem.model.species)].any(1).ravel()
        self.reach = np.append(np.ones(self.unknowns.count), np.where(hidden, 1, _OBSERVED_REACH))
        shortest = min(max(len(self.reach) / self.problem.data.seen.sum(), 4 / times), 0.4)
        self.shares = np.geomspace(shortest, 1, int(np.ceil(np.log2(1 / shortest))) + 1)[:-1]

    def matching(self, number: int) -> Matching:
        return self.smoothed(_WIDTHS[number % len(_WIDTHS)])

    @property
    def rough(self) -> Problem:
        """The problem at the search's tolerance and present limit of steps."""
        return self.problem.at(_ROUGH, self.steps)

    def around(self, centres: np.ndarray, count: int, widths: tuple[float, ...]) -> np.ndarray:
        """Gaussian scatter round each centre in turn, each with one of `widths`, in e-folds."""
        width = self.rng.choice(widths, (count, 1))
        theta = centres[np.arange(count) % len(centres)] + width * self.reach * self.rng.normal(
            size=(count, len(self.reach))
        )
        return theta.clip(self.unknowns.low, self.unknowns.high)

    def matched(self, number: int, hope: float = _HOPE) -> np.ndarray:
        """The best few optima of gradient matching, at this round's smoothing."""
        if not self.can_match:
            return self.unknowns.guess[None]
        theta = self.around(self.unknowns.guess[None], 16, (1, 2.5, 5))
        theta[0], theta[:, self.reach < 1] = (
            self.unknowns.guess,
            self.unknowns.guess[self.reach < 1],
        )
        best = _distinct(self.matching(number).fit(theta, 20, hope), 3).theta
        return best if len(best) else self.unknowns.guess[None]

    def proposals(self, number: int, found: Optima | None) -> np.ndarray:
        """A round's starts. Some come twice, since every second one is grown into the data."""
        # The first round has many other starts, so it need not wait for any stragglers here.
        matched = self.matched(number, _HOPE if number else 0)
        guess = self.unknowns.guess[None]
        count = self.starts * (2 if number else 1)
        parts = [
            guess,
            guess,
            *[matched] * 2,
            self.around(matched, count // 2, (0.3, 0.7, 1.5)),
            self.around(guess, count // 4, (1, 2)),
        ]
        leaders = (
            matched
            if found is None or not np.isfinite(found.cost).any()
            else np.vstack([_distinct(found, 4).theta, matched[:1]])
        )
        # A parameter that has run off to where it does nothing gets another chance.
        lost = (abs(leaders - matched[0]) > _RUN_OFF) & (self.rng.random(leaders.shape) < _RECALLED)
        parts += [
            self.around(np.where(lost, matched[0], leaders), count // 2, (0.1, 0.4, 1, 2))
        ] * bool(number)
        if self.can_match:
            index = self.rng.integers(len(leaders), size=count // 4 * (1 + bool(number)))
            tempo = self.matching(0).tempo(leaders)[index] * self.rng.normal(
                0, 0.4, (len(index), 1)
            )
            starts = self.around(guess, len(index), (1, 4))
            parts.append(np.where(self.is_parameter, leaders[index] + tempo, starts))
        return np.vstack([*parts, *(self.redated(leaders[0], label) for label in self.dates)])

    def redated(self, theta: np.ndarray, label: str) -> np.ndarray:
        """Starts like `theta`, with that date in each gap. Each comes twice, as in `proposals`."""
        times, entry = np.unique(self.problem.data.t), self.unknowns.labels.index(label)
        gaps = self.rng.permutation((times[1:] + times[:-1]) / 2)[:_MOST_GAPS].repeat(2)
        starts = np.tile(theta, (len(gaps), 1))
        starts[:, entry] = (gaps - self.unknowns.origin[entry]) / self.unknowns.unit[entry]
        return starts

    def in_rhythm(self, number: int, found: Optima) -> np.ndarray:
        """Starts that oscillate as the data do, from a population of two kinds by turns."""
        guess = self.unknowns.guess
        theta = np.where(self.is_parameter, self.around(guess[None], 256, (1, 2.5, 4)), guess)
        if number % 2 and self.can_match:
            # A few steps find the data's scale; more would damp every cycle.
            theta = self.matching(0).fit(theta, 5, None).best(128).theta
        else:
            near = self.around(found.best(1).theta, len(theta), (0.5, 2))
            theta = np.where(self.is_parameter & (self.rng.random(theta.shape) < 0.5), near, theta)
        rhythm = Rhythm(self.problem.at(_ROUGHER, self.steps))
        return rhythm.in_phase(rhythm.evolved(theta, self.rng)[:32], self.rng)[: self.starts // 2]

    def slowed(self, theta: np.ndarray) -> np.ndarray:
        """Starts like `theta`, at 0.8 to 0.02 times its tempo."""
        factors = np.geomspace(0.8, 0.02, 2 * self.starts)[:, None]
        slower = theta + self.matching(0).tempo(theta) * np.log(factors)
        return np.where(self.is_parameter, slower, theta)

    def grown(self, theta: np.ndarray) -> np.ndarray:
        """The starts, fitted to ever longer parts of the data."""
        for share in self.shares:
            theta = descend(self.rough, theta, 6, 1e-2, share).theta
        return theta

    def round(self, number: int, found: Optima | None) -> Optima:
        theta = self.proposals(number, found)
        if found is None:
            direct = self.descended(theta)
            lowest = direct.cost.min()
            if self.is_close(lowest) and 2 * self.agreeing(direct, lowest) >= len(theta):
                return direct
            return _joined(direct, self.descended(self.grown(theta[1::2])))
        theta[1::2] = self.grown(theta[1::2])
        if self.unknowns.count and Rhythm.affordable(self.problem):
            theta = np.vstack([theta, self.in_rhythm(number, found)])
        return self.descended(theta)

    def is_close(self, cost: float) -> bool:
        return bool(cost < _CLOSE * self.baseline)

    def descended(self, theta: np.ndarray) -> Optima:
        """All a short way, and the best quarter to the end."""
        found = descend(self.rough, theta, 18, 1e-4, rivals=_HOPE).best(len(theta))
        keep = max(len(theta) // 4, 4)
        if found.converged[:keep].all() and 2 * self.agreeing(found, found.cost[0]) >= len(theta):
            return found  # they are all in one valley, and the best is polished later
        return _joined(
            descend(self.rough, found.theta[:keep], 50, 1e-6), Optima(*(a[keep:] for a in found))
        )

    def run(self) -> SearchResult:
        """The best optimum; but in place of an alias, a slower cycle that fits about as well."""
        found = self.optima()
        outcome = self.concluded(found, _distinct(found, 4))
        # Forcing can set a fast pace for good reason, as seasons do between annual counts.
        if not (outcome.aliased and self.problem.model.autonomous):
            return outcome
        slower = self.slower_rival(found, outcome.best.theta)
        if slower is None or slower.aliased:
            return outcome
        final, alias = outcome.problem, float(outcome.best.cost[0])
        cost = float(final.linearize(slower.best.theta).cost[0])  # at the same dispersion
        if cost > as_good(final, alias):
            return outcome
        return slower._replace(alias_cost=alias if alias <= as_good(final, cost) else None)

    def slower_rival(self, found: Optima, alias: np.ndarray) -> SearchResult | None:
        if self.can_match:
            found = _joined(found, descend(self.rough, self.grown(self.slowed(alias)), 60, 1e-6))
        # Equal costs are not merged here: a closed orbit and its alias fit exactly alike.
        rivals = found.best(int((found.cost <= as_good(self.rough, found.cost.min())).sum()))
        for row, theta in enumerate(rivals.theta):
            if not is_aliased(self.rough, theta):
                return self.concluded(found, Optima(*(a[[row]] for a in rivals)))
        return None

    def concluded(self, found: Optima, leaders: Optima) -> SearchResult:
        problem, best = polished(self.problem.at(self.problem.plan.rtol, 100 * self.steps), leaders)
        if np.isinf(best.cost[0]):
            raise unsolved(problem)
        agreeing = self.agreeing(found, leaders.cost[0])
        aliased = is_aliased(problem, best.theta[0])
        others = found.best(int(np.isfinite(found.cost).sum())).theta
        return SearchResult(problem, best, len(found.cost), agreeing, aliased, others)

    def agreeing(self, found: Optima, cost: float) -> int:
        return int((abs(found.cost - cost) <= _SAME * cost + _EXACT * self.baseline).sum())

    def change_over_for(self, theta: np.ndarray) -> bool:
        """To the implicit solver, for all that follows, if any of these candidates is stiff."""
        if is_stiff := self.problem.is_stiff(theta, _ROUGH):
            self.problem = self.problem.for_stiff_ones()
        return is_stiff

    def optima(self) -> Optima:
        """Where every start of every round ended."""
        found, stale, lowest = None, 0, np.inf
        self.change_over_for(self.unknowns.guess[None])
        for number in range(_MOST_ROUNDS):
            latest = self.round(number, found)
            found = latest if found is None else _joined(found, latest)
            best = found.best(1)
            if np.isinf(best.cost[0]):
                self.change_over_for(latest.theta)
                self.steps *= 4
                if number == _HOPELESS_ROUND:
                    raise unsolved(self.problem)
                continue
            taken = int(self.rough.paths(best.theta, self.problem.data.t).steps[0])
            if _STEPS_OF_THE_BEST * taken > self.steps and self.change_over_for(best.theta):
                stale = 0
                continue
            self.steps = max(self.steps, min(_STEPS_OF_THE_BEST * taken, _MOST_STEPS))
            stale = stale + 1 if best.cost[0] > lowest * (1 - _SAME) else 0
            lowest = best.cost[0]
            agreeing = self.agreeing(found, lowest)
            patience = _PATIENCE if agreeing >= _SOME else _LONGER_PATIENCE
            is_convincing = agreeing >= _CONVINCING and self.is_close(lowest)
            if (is_convincing and (stale or not self.dates)) or stale >= patience:
                break
        assert found is not None
        return found

    @cached_property
    def baseline(self) -> float:
        """The cost of a constant for each column."""
        data, noise = self.problem.data, self.problem.noise
        y = np.ma.masked_invalid(data.y)
        level = np.exp(np.ma.log(y).mean((0, 1))) if noise.in_logs else y.mean((0, 1))
        mean = np.broadcast_to(level.filled(1), y.shape)[data.seen]
        log_mean = np.log(abs(mean) + 1e-300)
        return float(self.problem.compared(data.values, mean, log_mean, data.seen)[0])
