"""Cycles that no trajectory settles on: between basins, inside chaos, or under forcing."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxpp.analysis.cycles import delayed
from jaxpp.analysis.cycles.cycle import Cycle, cycle_from, returns_of
from jaxpp.analysis.cycles.shooting import LEGS, Orbit, Shooter
from jaxpp.analysis.equilibria.faces import faces
from jaxpp.analysis.equilibria.linearization import linearize
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.analysis.settling.thresholds import RETURNS
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.crossings import Marks, find_crossings
from jaxpp.engine.options import Plan
from jaxpp.modeling.variants import averaged

_RAY = 64
_GUESSES = 2048  # starts in all faces; the attracting cycles are also found by simulation
_TURN_STEPS = 20_000  # a start that has not come round by then has come to rest


def around(shooter: Shooter, plan: Plan, centre: Equilibrium) -> Iterator[Cycle | None]:
    """The cycles round an equilibrium of a plane: where the return map along a ray changes sign."""
    dynamics, middle = shooter.dynamics, to_position(shooter.dynamics, centre.y)
    first, second = np.flatnonzero(np.isfinite(middle))
    size = 1 if dynamics.is_log[first] else abs(middle[first]) or 1
    slowest = abs(centre.eigenvalues)[abs(centre.eigenvalues) > centre.tolerance].min(
        initial=np.inf
    )

    def displacement(reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts = np.tile(middle, (len(reach), 1))
        starts[:, first] += size * reach
        members, level = shooter.members(starts, None), np.nan_to_num(middle, neginf=0)
        ahead = np.sign(linearize(dynamics, plan, members).rates[:, second, None])
        marks = Marks(height=-ahead * (np.arange(dynamics.size) == second), level=level)
        run = find_crossings(dynamics, plan, members, marks, (0, 0, 1000 / slowest), RETURNS, 1)
        return (run.position[:, 0, first] - starts[:, first]) / size, run.t[:, 0], starts

    if np.isinf(slowest):
        return
    plan = replace(plan, max_steps=_TURN_STEPS, chosen_solver=True)
    reach = np.geomspace(1e-3, 6, _RAY)
    moved = displacement(reach)[0]
    clear = abs(moved) > 1e-6
    for index in np.flatnonzero((moved[:-1] < 0) & (moved[1:] > 0) & (clear[:-1] | clear[1:]))[:3]:
        ends, best = reach[index : index + 2], None
        for _ in range(4):  # a repelling cycle needs a very close start
            between = np.linspace(ends[0], ends[1], _RAY)
            gaps, times, starts = displacement(between)
            if not (crossing := np.flatnonzero((gaps[:-1] <= 0) & (gaps[1:] > 0))).size:
                break
            ends, best = (
                between[crossing[0] : crossing[0] + 2],
                (starts[crossing[0]], times[crossing[0]]),
            )
        if best:
            yield cycle_from(shooter, shooter.trace(*best), None)


def embedded(shooter: Shooter, position: np.ndarray) -> Iterator[Cycle | None]:
    """Short cycles inside a chaotic attractor, from the trajectory's closest returns."""
    if shooter.dynamics.delays:  # a run cannot be taken up from a position
        return
    times, points = returns_of(shooter, shooter.members(position[None], None), None)
    here = np.isfinite(position)
    for lag in range(1, min(6, len(times))):
        misses = abs(points[lag:, here] - points[:-lag, here]).max(1)
        for index in np.argsort(misses)[:2]:
            yield cycle_from(
                shooter, shooter.trace(points[index], times[index + lag] - times[index]), None
            )


def between_pulses(shooter: Shooter, position: np.ndarray, period: float) -> Iterator[Cycle | None]:
    """Cycles of one or two pulses amid a longer attractor, from its middle and close returns."""
    if shooter.dynamics.delays:
        if delayed.can_collocate(shooter):
            yield delayed.through(shooter, np.tile(position, (LEGS, 1)), period, is_forced=True)
        return
    _, points = returns_of(shooter, shooter.members(position[None], None), period)
    here = np.isfinite(position)
    if not (here.any() and np.isfinite(points[:, here]).all()):
        return
    yield cycle_from(shooter, shooter.trace(points.mean(0), period), period)
    for lag in (1, 2):
        closest = abs(points[lag:, here] - points[:-lag, here]).max(1).argmin()
        yield cycle_from(shooter, shooter.trace(points[closest], lag * period), period)


def averaged_equilibria(bound: BoundModel, plan: Plan, period: float) -> list[Equilibrium]:
    """Those of the model whose rates are the means of this one's over a period."""
    if bound.dynamics.jumps:
        return []  # the mean of the flow alone says little
    mean = averaged(bound.model, period, 24 if bound.dynamics.size <= 8 else 8)
    dynamics = replace(
        bound.dynamics,
        equations=mean.change,
        domain=mean.conditions,
        switches=None,
        delays=None,
        next=mean.equations if mean.is_map else None,
    )
    starts = int(np.clip(_GUESSES // len(faces(dynamics)), 8, 256))
    return list(equilibria_of(BoundModel(mean, dynamics), plan, starts))


def forced(shooter: Shooter, period: float, points: list[Equilibrium]) -> Iterator[Cycle | None]:
    """Responses to periodic forcing, stable or not, from the equilibria of the averaged model."""
    for point in points:
        if point.invasion_rates:
            nodes = np.tile(to_position(shooter.dynamics, point.y), (LEGS, 1))
            if not shooter.dynamics.delays:
                yield cycle_from(shooter, Orbit(nodes, period), period)
            elif delayed.can_collocate(shooter):
                yield delayed.through(shooter, nodes, period, is_forced=True)
