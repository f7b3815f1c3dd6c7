"""From a `Setup` to its optimum, with the noise's sizes and the unknowns' covariance."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.fitting import preparation, scales
from jaxpp.fitting.objective import Objective
from jaxpp.fitting.observation import sizes
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.process import starts as process_starts
from jaxpp.fitting.process.filtering import Filter
from jaxpp.fitting.search.aliasing import is_aliased
from jaxpp.fitting.search.multistart import Search, SearchResult
from jaxpp.fitting.setups import Setup
from jaxpp.fitting.sized.search import searched
from jaxpp.fitting.uncertainty import estimates, intervals
from jaxpp.fitting.uncertainty.estimates import Scatter

_RESCALINGS = 4
_FILTER_RTOL = 1e-8
_FROM_THE_STAND_IN = 12  # starts
_ALIAS_TRIALS = 24


class Optimum(NamedTuple):
    setup: Setup  # with the scales that were used
    objective: Objective
    outcome: SearchResult
    scatter: Scatter
    sum_of_squares: float
    log_densities: np.ndarray  # of each observation; NaN for one that is not scored
    baseline: float
    doubts: list[str]
    fitted: np.ndarray | None = None  # the trajectories, where they have been solved


def _with_dates(setup: Setup) -> tuple[Setup, Problem]:
    problem = setup.problem()
    unknowns = problem.unknowns
    guesses = unknowns.values(unknowns.guess)[: unknowns.count]
    found, dates = scales.of_dates(setup.models, setup.data.t, unknowns.labels, guesses)
    if not found:
        return setup, problem
    setup = setup.with_scales(found, dates=dates)
    return setup, setup.problem()


def _search(setup: Setup, problem: Problem, starts: int, rng: np.random.Generator) -> Search:
    return Search(problem, starts, rng, tuple(setup.settings.get("dates", ())))


def _least_squares(
    setup: Setup, starts: int, rng: np.random.Generator
) -> tuple[Setup, Search, SearchResult]:
    setup, problem = _with_dates(setup)
    dates = list(setup.settings.get("scales", ()))
    outcome = (search := _search(setup, problem, starts, rng)).run()
    for _ in range(_RESCALINGS):
        if not (rescaled := scales.of_effects(outcome.problem, outcome.best.theta[0], dates)):
            break
        values = outcome.problem.unknowns.values(outcome.best.theta[0])
        problem = (setup := setup.with_scales(rescaled)).problem()
        guess = problem.unknowns.transformed(values)
        is_rescaled = np.isin(problem.unknowns.labels, list(rescaled)) | (
            abs(problem.unknowns.guess) > 1e3
        )
        guess = np.where(is_rescaled & ~problem.unknowns.is_log, guess, problem.unknowns.guess)
        problem = replace(problem, unknowns=replace(problem.unknowns, guess=guess))
        outcome = (search := _search(setup, problem, starts, rng)).run()
    return setup, search, outcome


def _without_aliases(outcome: SearchResult) -> SearchResult:
    """Cycles faster than the sampling are no rivals of a slower one."""
    others, theta = outcome.others[:_ALIAS_TRIALS], outcome.best.theta[0]
    if outcome.alias_cost is None:
        return outcome
    near = abs(others - theta).max(1) < 0.1
    kept = [close or not is_aliased(outcome.problem, one) for one, close in zip(others, near)]
    return outcome._replace(others=others[kept])


def _by_least_squares(setup: Setup, starts: int, rng: np.random.Generator) -> Optimum:
    from scipy.special import gammaln

    setup, search, outcome = _least_squares(setup, starts, rng)
    problem, data, noise = outcome.problem, setup.data, outcome.problem.noise
    scatter = estimates.scatter_at(problem, outcome.best.theta[0])
    fitted, logs = (part[0] for part in problem.trajectories(outcome.best.theta))
    mean, log_mean = fitted[data.seen], logs[data.seen]
    squares = float(outcome.best.cost[0])
    if noise.has_sigma and noise.sizes == "separate":
        squares = float(noise.linearized(data.values, mean, log_mean, 1)[0].sum())
    densities = noise.log_density(data.values, mean, log_mean, scatter.likeliest, np, gammaln)
    doubts = sizes.doubts(data, noise, problem.columns, scatter.residuals, scatter.column_freedom)
    if np.ndim(spread := scatter.spread):
        spread = {problem.columns[i]: float(spread[i]) for i in np.unique(data.column)}
    scatter, outcome = scatter._replace(spread=spread), _without_aliases(outcome)
    return Optimum(
        setup, problem, outcome, scatter, squares, densities, search.baseline, doubts, fitted
    )


def _by_likelihood(setup: Setup, starts: int, rng: np.random.Generator) -> Optimum:
    rounds: Any
    if setup.process_noise:
        setup, problem = _with_dates(
            replace(setup, options={"rtol": _FILTER_RTOL, **setup.options})
        )
        search = _search(setup, setup.sized(problem).problem, starts, rng)
        search.change_over_for(search.unknowns.guess[None])
        steps, aliased = 4 * search.steps, False
        problem = replace(problem, plan=search.problem.plan)
        objective = setup.sized(problem.at(problem.plan.rtol, 25 * steps))
        assert isinstance(objective, Filter)
        rounds = process_starts.rounds(
            objective, search, preparation.only_in_the_noise(problem.model)
        )
    else:
        setup, search, near = _least_squares(setup, starts, rng)
        objective, steps, aliased = setup.sized(near.problem), 2 * search.steps, near.aliased
        theta = np.vstack([near.best.theta, _without_aliases(near).others[:_FROM_THE_STAND_IN]])
        guess = objective.unknowns.guess[objective.width :]
        rounds = [np.hstack([theta, np.tile(guess, (len(theta), 1))])]
    found = searched(objective, rounds, steps)
    theta, unknowns = found.best.theta[0], objective.unknowns
    terms, count = objective.terms(found.best.theta), int(objective.scored.sum())
    curvature = intervals.curvature(objective.linearize(found.best.theta).jacobian[0], unknowns)
    freedom = max(count - max(curvature.rank - len(objective.counting.labels), 0), 1)
    is_shown = objective.scored & ~objective.spent & ~setup.data.censored[setup.data.seen]
    residuals = np.where(is_shown, terms.standardised[0], np.nan)
    scatter = Scatter(
        spread=objective.counting.reported(theta[objective.width :]),
        likeliest=None,
        variance=count / freedom,
        residuals=residuals,
        curvature=curvature._replace(covariance=count / freedom * curvature.covariance),
        freedom=np.full(len(theta), freedom),
        column_freedom=np.zeros(1),
    )
    outcome = SearchResult(
        objective.problem, found.best, found.starts, found.starts_at_best, aliased, found.others
    )
    densities = np.where(objective.scored & ~objective.spent, terms.log_density[0], np.nan)
    return Optimum(
        setup, objective, outcome, scatter, float(np.nansum(residuals**2)), densities, np.inf, []
    )


def optimum_of(setup: Setup, starts: int, rng: np.random.Generator) -> Optimum:
    return (_by_least_squares if setup.is_least_squares else _by_likelihood)(setup, starts, rng)
