"""What is reported of the policy that a search has chosen."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.decisions import remarks
from jaxpp.decisions.averages import averaged, standard_error
from jaxpp.decisions.policies.descent import MOST_POLISHED, Policy
from jaxpp.decisions.policies.problem import Problem
from jaxpp.decisions.policies.records import Optimum
from jaxpp.decisions.policies.search import SCREENING_PATHS
from jaxpp.decisions.runs.trials import Trials
from jaxpp.decisions.runs.window import Paths
from jaxpp.engine.status import Status, failure_lines
from jaxpp.modeling.language.quantities import Constraint, Quantity
from jaxpp.modeling.model import Model

_PROFILED = 41  # values of each constant
_NUDGE, _ON_A_BOUND = 0.02, 1e-9  # of a range
_BINDING, _ROUGHLY_BINDING = 1e-5, 0.01  # of a constraint's size
_BESIDE, _ROUGHLY_BESIDE = 1e-5, 3e-3  # of a range
_ALIKE = 1e-7  # of the value
_MOST_OTHERS = 5


class Estimate(NamedTuple):
    value: float
    error: float


class Verdict(NamedTuple):
    optimum: Optimum
    doubts: list[str]  # the remarks that deserve a warning


@dataclass(frozen=True)
class Judge:
    """`fresh` has other noise and other draws than the search had, if there can be any."""

    problem: Problem
    fresh: Trials | None
    model: Model
    settings: dict[str, Any]

    def _estimate(self, quantity: Quantity, paths: Paths) -> Estimate:
        window = self.problem.trials.window
        value, samples, slope = averaged(
            quantity, paths.values, paths.status == Status.OK, window.tie
        )
        error = standard_error(samples, window.ensemble.sample, slope)
        return Estimate(float(value[0]), float(error[0]))

    def _standing(self, number: int, best: Policy) -> dict[str, bool]:
        """A sample's margin has jumps, so there a better policy close by that breaks it counts."""
        problem, size = self.problem, len(best.units)
        alone = replace(
            problem, constraints=[problem.constraints[number]], sizes=(problem.sizes[number],)
        )
        own = alone.at(best.units[None])
        is_binding = own.margins.min() < (_ROUGHLY_BINDING if problem.is_rough else _BINDING)
        if not is_binding and size <= MOST_POLISHED:
            step = _ROUGHLY_BESIDE if problem.is_rough else _BESIDE
            near = alone.at(
                (best.units + step * np.vstack([np.eye(size), -np.eye(size)])).clip(0, 1)
            )
            is_binding = ((near.shortfall > 0) & (near.cost < own.cost)).any()
        return {"met": not own.shortfall[0], "binding": bool(is_binding and not best.shortfall)}

    def _is_broken(self, constraint: Constraint, paths: Paths) -> bool:
        """By more than the two samples' errors allow."""
        lower, upper = (
            self._estimate(side, paths) for side in (constraint.lower, constraint.upper)
        )
        gap = lower.value - upper.value
        gap = abs(gap) if constraint.relation == "==" else gap
        return not gap <= 3 * 2**0.5 * (lower.error + upper.error) + 1e-6 * abs(upper.value)

    def _profiles(self, best: Policy) -> dict[str, np.ndarray]:
        problem, found = (
            replace(self.problem, paths=min(self.problem.paths, 4 * SCREENING_PATHS)),
            {},
        )
        for number, lever in enumerate(problem.levers.levers):
            if not lever.pieces:
                points, own = np.tile(best.units, (_PROFILED, 1)), problem.levers.owners == number
                points[:, own] = np.linspace(0, 1, _PROFILED)[:, None]
                scores, values = problem.at(points), problem.levers.chosen(points)[:, own][:, 0]
                value = np.where(np.isfinite(scores.cost), problem.sign * scores.cost, np.nan)
                found[lever.name] = np.array([values, value, scores.shortfall == 0])
        return found

    def _about_the_constants(self, best: Policy) -> tuple[dict[str, str], list[str]]:
        problem, at_bounds, said = self.problem, {}, []
        for number, lever in enumerate(problem.levers.levers):
            if lever.pieces or best.shortfall:
                continue
            own = problem.levers.owners == number
            [unit], beside = (
                best.units[own],
                problem.at((best.units + _NUDGE * np.outer([0, -1, 1], own)).clip(0, 1)),
            )
            is_alike = (beside.shortfall == 0) & np.isclose(beside.cost, beside.cost[0], _ALIKE, 0)
            has_room = np.array([False, unit > _NUDGE, unit < 1 - _NUDGE])
            if min(unit, 1 - unit) < _ON_A_BOUND:
                at_bounds[lever.name] = "high" if unit > 0.5 else "low"
            if (is_alike & has_room).any():
                said.append(f"Other values of {lever.name} near this one do just as well.")
            elif lever.name in at_bounds:
                said.append(
                    f"{lever.name} lies on the {at_bounds[lever.name]} bound of its range, so a "
                    "wider one may do better."
                )
        return at_bounds, said

    def _others(self, policies: list[Policy]) -> tuple[list[dict[str, Any]], list[str]]:
        levers, (best, *rest) = self.problem.levers, policies
        rest = [one for one in rest if not one.shortfall][:_MOST_OTHERS]
        labels = [label for lever in levers.levers for label in lever.labels]
        others = [
            {
                "value": float(self.problem.sign * one.cost),
                "params": dict(zip(labels, levers.chosen(one.units).tolist())),
            }
            for one in rest
        ]
        if not rest:
            return others, []
        if np.isclose(rest[0].cost, best.cost, _ALIKE, 0):
            return others, ["Quite another policy does just as well; see .others."]
        return others, [
            f"Other starts ended at other policies, the best with {others[0]['value']:.6g}."
        ]

    def __call__(self, policies: list[Policy]) -> Verdict:
        problem, levers, best = self.problem, self.problem.levers, policies[0]
        searched = paths = problem.run(best.units[None])
        if self.fresh:
            paths = self.fresh(levers.values(best.units[None]))
        feasible, found = not best.shortfall, self._estimate(problem.goal, paths)
        at_bounds, said = self._about_the_constants(best)
        others, of_others = self._others(policies)
        doubts = [
            f"On fresh paths {one.text} fails, so the search has fitted its own sample. Use more "
            "replicates."
            for one in problem.constraints
            if feasible and self.fresh and self._is_broken(one, paths)
        ]
        if not feasible:
            doubts.append(
                "The constraints cannot be met by any policy that was found within the ranges, so "
                "the problem seems infeasible. This policy comes nearest."
            )
        if not (window := problem.trials.window).plan.extinction or window.paths > 1:
            densities = itertools.compress(self.model.species, window.ensemble.dynamics.is_density)
            doubts += remarks.of_bare_survival(problem.constraints, list(densities))
        doubts += ["The search ran out of steps, and had not converged."] * (not best.converged)
        if failed := (paths.status != Status.OK).mean():
            doubts.append(f"Under this policy {failed:.2%} of the paths failed, and are left out.")
        optimum = Optimum(
            model=levers.applied(self.model, best.units),
            goal="minimize" if problem.sign > 0 else "maximize",
            quantity=problem.goal.text,
            value=found.value if feasible else np.nan,
            error=found.error if feasible else np.nan,
            searched=self._estimate(problem.goal, searched).value,
            names=tuple(label for lever in levers.levers for label in lever.labels),
            chosen=levers.chosen(best.units),
            over={lever.name: (lever.low, lever.high) for lever in levers.levers},
            pieces={lever.name: lever.pieces for lever in levers.levers if lever.pieces},
            feasible=feasible,
            constraints=self._constraints(best, paths),
            at_bounds=at_bounds,
            others=tuple(others),
            profiles=self._profiles(best),
            converged=best.converged,
            remarks=(*doubts, *said, *of_others, *remarks.of_stops(paths.stopped.mean())),
            settings=self.settings,
        )
        return Verdict(optimum, doubts)

    def _constraints(self, best: Policy, paths: Paths) -> dict[str, dict[str, Any]]:
        return {
            one.text: self._estimate(one.subject, paths)._asdict() | self._standing(i, best)
            for i, one in enumerate(self.problem.constraints)
        }

    def failures(self) -> list[str]:
        """Remarks on all the runs of this call so far."""
        return [
            f"Of the search's runs, {line}. Policies that fail so were passed over."
            for line in failure_lines(self.problem.log.statuses)
        ]
