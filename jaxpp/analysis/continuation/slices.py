"""Every equilibrium and cycle of a diagram at one value of its parameter."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct
from jaxpp.analysis.continuation.delayed_branches import cycles_at
from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.periodic import PeriodicCurve
from jaxpp.analysis.continuation.records import Bifurcation, Branch
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle, cycle_from, same_cycle
from jaxpp.analysis.cycles.limit_cycle import limit_cycle
from jaxpp.analysis.cycles.shooting import LEGS, Orbit, Shooter
from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.groups import CUSHION
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.errors import NotFoundError
from jaxpp.modeling.model import Model
from jaxpp.modeling.variants import without_idle_seasons
from jaxpp.results.base import Result, counted

_BEYOND_THE_END = 60  # steps, toward a bifurcation at which a branch stopped just short
_SHORT_OF = 5e-3  # of the span
_ENDS_AT = {
    Ending.BORN_AT_HOPF: "hopf",
    Ending.SHRINKS: "hopf",
    Ending.BORN_AT_DOUBLING: "period_doubling",
    Ending.HALVES: "period_doubling",
    Ending.HOMOCLINIC: "homoclinic",
    Ending.HETEROCLINIC: "heteroclinic",
    Ending.SADDLE_NODE_ON_CYCLE: "saddle_node_on_cycle",
}


class Slice(Result):
    """All that exists at one value of a diagram's parameter: the result of `Continuation.at`.

    Attributes:
        model: the model with that value.
        equilibria: an `Equilibria`.
        cycles: each a `Cycle`, stable or not.
        remarks: on any cycle that could not be closed, and the diagram's own.

    Example:
        >>> import jaxpp as pp
        >>> diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (0.3, 4))
        >>> [cycle.stability for cycle in diagram.at(3).cycles]
        ['stable']
    """

    model: Model
    equilibria: Equilibria
    cycles: tuple[Cycle, ...]
    remarks: tuple[str, ...]

    def summary(self) -> str:
        cycles = [f"  {cycle.summary().splitlines()[0]}" for cycle in self.cycles]
        points = [str(self.equilibria)] * self.model.autonomous
        return "\n".join([*points, counted(len(cycles), "cycle"), *cycles, *self.remarks])


def _stepping(curve: PeriodicCurve, z: np.ndarray, other: np.ndarray) -> tuple[Point | None, float]:
    """The point z of a branch, headed for its neighbour; and the distance to that."""
    nodes, theirs = curve.nodes(z), curve.nodes(other)
    places = np.arange(len(nodes)) * len(theirs) / len(nodes)  # the meshes may differ
    there = [np.interp(places, range(len(theirs)), own, period=len(theirs)) for own in theirs.T]
    chord = np.append(np.transpose(there), other[-2:]) - z
    length = float(np.linalg.norm(curve.weights(z) * chord))
    return (correct(curve, Point(z, chord / length), 0) if length else None), length


def _reaching(curve: PeriodicCurve, point: Point, step: float, unit: float) -> Point | None:
    """From a point along its tangent, until the parameter is `unit`."""
    from scipy.optimize import brentq

    for _ in range(_BEYOND_THE_END):
        point, longest = curve.prepared(point)
        if (ahead := correct(curve, point, step := min(step, longest))) is None:
            step /= 3
        elif (ahead.z[-1] - unit) * (point.z[-1] - unit) > 0:
            point, step = ahead, 1.5 * step
        else:

            def miss(length: float, base: Point = point) -> float:
                found = correct(curve, base, length)
                return found.z[-1] - unit if found else np.nan

            with contextlib.suppress(ValueError, RuntimeError):
                return correct(curve, point, brentq(miss, 0, step, xtol=1e-10))
            return min(point, ahead, key=lambda one: abs(one.z[-1] - unit))
    return None


def _orbits_at(
    curve: PeriodicCurve, branch: Branch, bifurcations: Sequence[Bifurcation], unit: float
) -> Iterator[Orbit | None]:
    """One for each time that the branch passes the value; None where that could not be reached."""
    orbits, axis = branch.orbits, curve.setting.axes[0]
    off = np.array([z[-1] for z in orbits]) - unit
    off[abs(off) < 1e-13] = 0
    yield from (curve.orbit(orbits[k]) for k in np.flatnonzero(off == 0))
    for k in np.flatnonzero(off[:-1] * off[1:] < 0):
        point, length = _stepping(curve, orbits[k], orbits[k + 1])
        found = point and _reaching(curve, point, length, unit)
        yield curve.orbit(found.z) if found else None
    for end, last, before in zip(branch.ends, (0, -1), (1, -2)[: 2 * (len(orbits) > 1)]):
        limits = [axis.unit(b.value) - unit for b in bifurcations if b.kind == _ENDS_AT.get(end)]  # type: ignore[call-overload]
        limit = min(limits, key=lambda one: abs(one - off[last]), default=np.inf)
        if abs(limit - off[last]) < _SHORT_OF and limit * off[last] < 0 and abs(limit) > 1e-9:
            point, length = _stepping(curve, orbits[last], orbits[before])
            found = point and _reaching(curve, replace(point, tangent=-point.tangent), length, unit)
            yield curve.orbit(found.z) if found else None


def _closed(shooter: Shooter, guess: Orbit, period: float | None) -> Cycle | None:
    """Where a group falls apart, as patches do without dispersal, its troughs can be far deeper
    than the diagram's coordinates hold. Such a cycle is found anew, from its fullest state."""
    dynamics, model = shooter.dynamics, shooter.model
    if dynamics.groups and model.dynamics().groups != dynamics.groups:
        y = to_state(dynamics, guess.nodes)
        totals = y.sum(1, keepdims=True)
        shares = np.divide(y, totals, out=np.ones_like(y), where=totals != 0)
        shares = shares[:, dynamics.is_log & guess.present].min(1, initial=1)
        if shares.min() < CUSHION**1.5:
            with contextlib.suppress(NotFoundError):
                return limit_cycle(model, y[shares.argmax()], backend=shooter.plan.backend)
            return None
    return cycle_from(shooter, guess, period)


def slice_at(
    setting: Family,
    drive: Drive | None,
    branches: Sequence[Branch],
    bifurcations: Sequence[Bifurcation],
    value: float,
) -> Slice:
    axis, dynamics = setting.axes[0], setting.dynamics
    bound = BoundModel(setting.model.with_params({axis.name: value}), dynamics)
    shooter = Shooter(bound.model, dynamics, replace(setting.plan, rtol=CYCLE_RTOL))
    period = drive.period(np.array([value])) if drive else None
    cycles, remarks = list[Cycle](), []

    def shot(branch: Branch) -> Iterator[Cycle | None]:
        present = np.isfinite(to_position(dynamics, branch.y.max(0)))
        if present.any():
            curve = PeriodicCurve(setting, present, drive)
            guesses = list(_orbits_at(curve, branch, bifurcations, axis.unit(value)))
        else:
            guesses = [Orbit(np.full((LEGS, len(present)), -np.inf), period or np.nan)]
        for guess in guesses:
            if guess and period:
                guess = replace(guess, period=round(guess.period / period) * period)
            yield _closed(shooter, guess, period) if guess else None

    for branch in (branch for branch in branches if branch.kind == "cycle"):
        for cycle in cycles_at(setting, branch, value, period) if dynamics.delays else shot(branch):
            if cycle is None:
                remarks.append(
                    f"The diagram has a cycle of {', '.join(branch.residents)} here that could "
                    "not be closed. Try pp.limit_cycle."
                )
            elif not any(same_cycle(cycle, c) for c in cycles):
                cycles.append(cycle)
    if drive and not dynamics.next and without_idle_seasons(bound.model, None).autonomous:
        remarks.append(
            "Here the forcing has size 0, and the diagram holds only cycles of its period. For "
            "the model's own cycles, use pp.portrait or pp.limit_cycle."
        )
    guesses_y = np.array([
        branch.y[k]
        for branch in branches
        if branch.kind == "equilibrium"
        for first in np.flatnonzero(np.diff(np.sign(branch.values - value)))
        for k in (first, first + 1)
    ])  # fmt: skip
    # At a rate of 0 the model may have more species than over the span, and a singular origin.
    own = BoundModel(bound.model, bound.model.dynamics().on(dynamics.level))
    found = (
        equilibria_of(own, setting.plan, near=guesses_y)
        if bound.model.autonomous
        else Equilibria(bound.model, ())
    )
    return Slice(bound.model, found, tuple(cycles), tuple(remarks))
