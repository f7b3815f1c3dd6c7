"""From one policy to the best one near it.

SciPy's L-BFGS-B, or with constraints its SLSQP, works inside a box round the best policy so far, so
that it cannot leap onto a plateau where the population is lost. A pattern search then finishes
where slopes mislead: at a kink, at a jump in the number of events, or beside runs that fail.
"""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpp.decisions.policies.problem import Problem, Scores

MOST_POLISHED = 12  # choices
_MOST_BOXES, _MOST_PATTERNS = 12, 80
_MOST_CALLS, _MOST_ROUGH_CALLS = 2000, 30  # of one of SciPy's searches
_MOST_RETURNS = 40  # to the best policy; on a kink, SLSQP goes round and round it
_FAILED = 1e6  # stands for the scaled cost and shortfall of a policy whose runs failed
_FINEST, _FINEST_FOR_SAMPLES = 1e-7, 5e-4  # of a range
_GAIN = 1e-10  # of the usual cost; a smaller one is the solver's error
_CHEAP = 16  # paths of a policy, up to which the pattern search is thorough


class Policy(NamedTuple):
    units: np.ndarray
    shortfall: float
    cost: float
    converged: bool = True

    @property
    def rank(self) -> tuple[float, float]:
        return self.shortfall, self.cost


class _OutOfCallsError(Exception):
    pass


@dataclass
class Descent:
    problem: Problem
    scale: float  # how much the cost usually differs between policies
    best: Policy

    @classmethod
    def at(cls, problem: Problem, scale: float, units: np.ndarray) -> "Descent":
        descent = cls(problem, scale, Policy(units, np.inf, np.inf))
        descent.tried(units[None])
        return descent

    def _noted(self, units: np.ndarray, scores: Scores) -> Scores:
        row = scores.order[0]
        policy = Policy(units[row].copy(), scores.shortfall[row], scores.cost[row])
        self.best = policy if policy.rank < self.best.rank else self.best
        return scores

    def tried(self, units: np.ndarray) -> Scores:
        return self._noted(units, self.problem.at(units))

    def _has_gained(self, old: Policy) -> bool:
        if old.shortfall > 0:
            return self.best.shortfall < old.shortfall * (1 - 1e-6)
        return self.best.cost < old.cost - _GAIN * min(self.scale, abs(old.cost) or np.inf)

    def _by_scipy(self, start: np.ndarray, radius: float, weight: float) -> tuple[np.ndarray, bool]:
        """Where it ends, and whether in time. A `weight` of 0 only seeks what is allowed."""
        from scipy.optimize import minimize

        problem, size, known = self.problem, len(start), dict[bytes, list[Any]]()
        most = _MOST_ROUGH_CALLS * (1 + size // 10) if problem.is_rough else _MOST_CALLS
        first, last, returns = self.tried(start[None]), start, 0
        offset, is_plain = first.cost[0], not problem.constraints and first.costs.shape[1] == 1
        if not np.isfinite(offset):
            return start, True

        def found(z: np.ndarray, slopes: bool) -> Scores:
            nonlocal last, returns
            if len(known) > most or returns > _MOST_RETURNS:
                raise _OutOfCallsError
            last = z[:size].clip(0, 1)
            is_new = last.tobytes() not in known
            returns += is_new and abs(last - self.best.units).max() < _FINEST
            entry = known.setdefault(last.tobytes(), [None, None])
            if entry[1] is None and (slopes or (is_plain and problem.trials.has_tangents)):
                centre, entry[1] = problem.with_slopes(last, radius / 8)
                entry[0] = entry[0] or (centre and self._noted(last[None], centre))
            entry[0] = entry[0] or self.tried(last[None])
            return entry[slopes]

        def costs(z: np.ndarray) -> np.ndarray:
            own = (found(z, False).costs[0] - offset) / self.scale
            return np.nan_to_num(own, nan=_FAILED).clip(-1e100, _FAILED)

        def margins(z: np.ndarray) -> np.ndarray:
            own = np.nan_to_num(found(z, False).margins[0], nan=-_FAILED).clip(-_FAILED, 1e100)
            return np.append(own, z[size] - costs(z)) if len(z) > size else own

        def of_margins(z: np.ndarray) -> np.ndarray:
            slopes = found(z, True)
            if len(z) == size:
                return slopes.margins.T
            rows = np.vstack([slopes.margins.T, -slopes.costs.T / self.scale])
            return np.column_stack([rows, np.arange(len(rows)) >= slopes.margins.shape[1]])

        bounds: list[Any] = list(zip((start - radius).clip(0), (start + radius).clip(max=1)))
        if first.costs.shape[1] > 1:  # the highest cost is one more unknown, above them all
            start, bounds = np.append(start, 0), [*bounds, (None, None)]
            goal: Any = (lambda z: weight * z[size], lambda z: weight * np.eye(size + 1)[size])
        else:
            goal = (
                lambda z: weight * costs(z)[0],
                lambda z: weight * found(z, True).costs[:, 0] / self.scale,
            )
        options: dict[str, Any] = {"ftol": 1e-6 if problem.is_rough else 1e-12, "maxiter": most}
        limits = [] if is_plain else [{"type": "ineq", "fun": margins, "jac": of_margins}]
        options |= {"gtol": 1e-10, "maxcor": 30} if is_plain else {}
        with contextlib.suppress(_OutOfCallsError):
            method = "L-BFGS-B" if is_plain else "SLSQP"
            end = minimize(
                goal[0],
                start,
                jac=goal[1],
                method=method,
                bounds=bounds,
                constraints=limits,
                options=options,
            )
            return end.x[:size].clip(0, 1), True
        return last, problem.is_rough or returns > _MOST_RETURNS

    def _toward(self, end: np.ndarray, radius: float) -> None:
        """SLSQP nears a constraint from outside, so its last point may need a nudge."""
        if self.tried(end[None]).shortfall[0] > 0 and self.problem.constraints:
            if not self.problem.is_rough:
                end, _ = self._by_scipy(end, radius, 0.0)
            shares = 0.3 ** np.arange(1, 7 if self.problem.is_rough else 17)[:, None]
            self.tried(np.vstack([end, end + shares * (self.best.units - end)]))

    def by_slopes(self, radius: float) -> None:
        weight, converged, misses = max(self.problem.levers.most_pieces, 1), True, 0
        for _ in range(_MOST_BOXES):
            old = self.best
            end, converged = self._by_scipy(old.units, radius, weight)
            self._toward(end, radius)
            if not self._has_gained(old):
                radius, misses = radius / 5, misses + 1
                if misses > 1 or abs(end - old.units).max() < radius / 100:
                    break
            elif not converged or (
                abs(self.best.units - old.units).max() < 0.99 * radius
                and abs(end - self.best.units).max() < radius / 100
            ):
                break
        self.best = self.best._replace(converged=converged)

    def by_patterns(self, rng: np.random.Generator) -> None:
        size, is_cheap = len(self.best.units), self.problem.paths <= _CHEAP
        radius, converged = 0.02, self.best.converged
        for _ in range(_MOST_PATTERNS if size <= MOST_POLISHED else 0):
            ways = np.eye(size)
            if size > 1:
                turned = rng.normal(size=((8 if is_cheap else 1) * size, size))
                ways = np.vstack([ways, turned / np.linalg.norm(turned, axis=1, keepdims=True)])
            lengths = radius * np.array([1, -1, 0.5, -0.5] if is_cheap else [1, -1])
            old = self.best
            self.tried((old.units + (lengths[:, None, None] * ways).reshape(-1, size)).clip(0, 1))
            radius /= 1 if self._has_gained(old) else 4 if is_cheap else 2.5
            if radius < (_FINEST if is_cheap else _FINEST_FOR_SAMPLES):
                break
        self.best = self.best._replace(converged=converged)
