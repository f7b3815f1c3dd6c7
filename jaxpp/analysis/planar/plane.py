"""The plane that a portrait shows, and the window on it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.linearization import linearize
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.planar.flows import Flows
from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.options import Plan
from jaxpp.errors import InputError, unknown
from jaxpp.modeling.parameters import finite_numbers

_MARGIN = 0.2  # of the range of what is known, round the default window
_MARGIN_IN_LOGS = 4.0  # a factor


@dataclass(frozen=True)
class Plane:
    """The states `origin + point @ basis`, where a point has the two variables `shown`."""

    bound: BoundModel
    plan: Plan
    shown: list[int]
    origin: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, bound: BoundModel, plan: Plan, shown: list[int], others: np.ndarray) -> "Plane":
        """The other variables follow from any conserved totals, or else are as in `others`."""
        size, level = bound.dynamics.size, bound.dynamics.level
        hidden = ~bound.dynamics.mask(shown)
        origin, basis = np.where(hidden, others, 0.0), np.eye(size)[shown]
        if level and len(level.weights) == hidden.sum():
            own = level.weights[:, hidden]
            if np.linalg.matrix_rank(own) == len(own):
                origin[hidden] = np.linalg.solve(own, level.values)
                basis[:, hidden] = -np.linalg.solve(own, level.weights[:, shown]).T
        return cls(bound, plan, shown, origin, basis)

    @classmethod
    def whole(cls, bound: BoundModel, plan: Plan) -> "Plane | None":
        """The one that is all of the model, if there is any: two variables that fix the others."""
        size = bound.dynamics.size
        pairs = itertools.combinations(range(size), 2) if size - bound.dynamics.held == 2 else ()
        planes = (cls.of(bound, plan, list(pair), np.ones(size)) for pair in pairs)
        return next((plane for plane in planes if plane.spanned.all()), None)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.bound, self.plan)

    @property
    def spanned(self) -> np.ndarray:
        return np.asarray(self.basis.any(0))

    @property
    def is_invariant(self) -> bool:
        """Whether orbits stay in it: any other variables are absent, or fixed by totals."""
        dynamics, rest = self.bound.dynamics, ~self.spanned
        keeps_totals = not dynamics.level or np.allclose(dynamics.level.weights @ self.basis.T, 0)
        return keeps_totals and bool((dynamics.whole(rest & (self.origin == 0)) == rest).all())

    def states(self, points: np.ndarray) -> np.ndarray:
        """NaN where a density would be negative."""
        y = self.origin + points @ self.basis
        is_outside = (y < 0) & self.bound.dynamics.is_non_negative
        return np.where(is_outside.any(-1, keepdims=True), np.nan, y)

    def holds(self, y: np.ndarray) -> bool:
        return bool((y[..., ~self.spanned] == self.origin[~self.spanned]).all())

    def eigenvalues(self, point: Equilibrium) -> np.ndarray:
        """Of an equilibrium in an invariant plane, without the rates of what the plane lacks."""
        if self.spanned.all() or point.jacobian is None:
            return point.eigenvalues
        return np.linalg.eigvals(point.jacobian[self.shown] @ self.basis.T)

    def kind(self, point: Equilibrium) -> str:
        if self.spanned.all() or point.jacobian is None or not point.isolated:
            return point.kind
        return Eigenvalues(self.eigenvalues(point)).kind(point.tolerance)

    def rates(self, points: np.ndarray) -> np.ndarray:
        """Of the two variables; per head for logarithms. NaN outside the model's states."""
        dynamics, y = self.bound.dynamics, self.states(points.reshape(-1, 2))
        rates, rows = np.full((len(y), 2), np.nan), np.isfinite(y).all(1)
        if rows.any():
            local = linearize(
                dynamics, self.plan, self.bound.members(to_position(dynamics, y[rows]))
            )
            rates[rows] = np.where(local.outside[:, None], np.nan, local.rates[:, self.shown])
        return rates.reshape(points.shape)

    def motion(self, points: np.ndarray) -> np.ndarray:
        """The derivatives of the two variables."""
        return self.rates(points) * np.where(self.bound.dynamics.is_log[self.shown], points, 1)


@dataclass(frozen=True)
class Window:
    """A rectangle, which `places` takes to the unit square."""

    ends: np.ndarray  # (2 variables, low and high)
    log: np.ndarray

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.log, np.log(np.maximum(points, 1e-300)), points)

    def places(self, points: np.ndarray) -> np.ndarray:
        low, high = self._scaled(self.ends.T)
        return (self._scaled(points) - low) / (high - low)

    def points(self, places: np.ndarray) -> np.ndarray:
        low, high = self._scaled(self.ends.T)
        scaled = low + places * (high - low)
        return np.where(self.log, np.exp(np.where(self.log, scaled, 0)), scaled)

    def velocities(self, points: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """The derivatives of the places."""
        low, high = self._scaled(self.ends.T)
        return motion / np.where(self.log, points, 1) / (high - low)

    def grid(self, count: int, inset: float = 0.0) -> np.ndarray:
        """Points of shape (rows, columns, 2); the first variable changes along a row."""
        line = np.linspace(inset, 1 - inset, count)
        return self.points(np.stack(np.meshgrid(line, line), -1))


def shown_variables(names: Sequence[str], species: Any) -> list[int]:
    chosen = names[:2] if species is None else [species] if isinstance(species, str) else species
    for name in chosen:
        if name not in names:
            raise unknown("species", name, names)
    if len(names) < 2:
        raise InputError(
            "A portrait needs two variables, and this model has one. For its phase line, use "
            "pp.plot(pp.equilibria(model))."
        )
    if len(set(chosen)) != 2 or len(chosen) != 2:
        raise InputError(f"species must name two different variables, of {', '.join(names)}.")
    return [names.index(name) for name in chosen]


def window_on(plane: Plane, given: Any, log: Any, known: np.ndarray) -> Window:
    """The user's window. What that leaves open holds the `known` points, with a margin."""
    names = [plane.bound.model.species[i] for i in plane.shown]
    if np.shape(log) not in ((), (2,)):
        raise InputError("log must be True, False, or one of them for each of the two variables.")
    log = np.broadcast_to(np.asarray(log, bool), 2)
    if not isinstance(given, Mapping | None):
        pairs = finite_numbers(given, "window")
        if pairs.shape != (2, 2):
            raise InputError(
                f"window must be ((low, high), (low, high)), or a dict as {{{names[0]!r}: (0, 5)}}."
            )
        given = dict(zip(names, pairs))
    is_density = ~plane.bound.dynamics.takes_either_sign[plane.shown]
    ends = np.array(list(map(_around, known.T, log, is_density)))
    for i, (low, high) in plane.bound.dynamics.traits.items():
        if i in plane.shown and not log[place := plane.shown.index(i)]:
            ends[place] = ends[place].clip(low, high)
    for name, span in (given or {}).items():
        if name not in names:
            raise unknown("variable of the window,", name, names)
        span = finite_numbers(span, f"The window of {name}")
        if span.shape != (2,) or not span[0] < span[1]:
            raise InputError(f"The window of {name} must be (low, high), with low below high.")
        if log[names.index(name)] and span[0] <= 0:
            raise InputError(f"On a logarithmic axis, the window of {name} must lie above 0.")
        ends[names.index(name)] = span
    return Window(ends, log)


def _around(values: np.ndarray, log: bool, is_density: bool) -> tuple[float, float]:
    if log:
        values = values[values > 0] if (values > 0).any() else np.ones(1)
        return values.min() / _MARGIN_IN_LOGS, values.max() * _MARGIN_IN_LOGS
    low, high = (min(values.min(), 0) if is_density else values.min()), values.max()
    margin = _MARGIN * (high - low) or abs(high) or 1
    return low - margin * (low < 0 or not is_density), high + margin
