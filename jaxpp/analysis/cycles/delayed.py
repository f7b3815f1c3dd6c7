"""The cycles of a model with delays: from a run's last period to a `Cycle`."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.analysis.cycles.collocation import Collocation, Periodic
from jaxpp.analysis.cycles.cycle import NEUTRAL, Cycle
from jaxpp.analysis.cycles.meshes import Mesh
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.analysis.stability.interface import largest_first
from jaxpp.analysis.stability.multipliers import Multipliers
from jaxpp.engine.coordinates.positions import to_logs, to_state
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.retries import with_stiff_fallback
from jaxpp.engine.system import Invading, State
from jaxpp.simulation.fates import Fate

POINTS = 512
_TOLERANCE = 1e-9
_ECHOES = 3
_EMPTIED = 1e-5  # of its peak; a population that a pulse takes so low is not kept as a logarithm


class _Path(Solved):
    position: np.ndarray


@Kernel
def _path(lane: Lane, _: object, times: Array) -> _Path:
    driver, position = lane.begin()

    def read(carry: Any) -> Array:
        return jnp.where(carry.ok, lane.system.unpack(carry.state.position), jnp.nan)

    carry, path = driver.visit(
        driver.start(0.0, State(position), times[-1]), times, len(times), read
    )
    return _Path.traced(position=path, status=carry.status)


def problem_for(
    shooter: Shooter, y: np.ndarray, present: np.ndarray, is_forced: bool
) -> Collocation:
    """`y` has some states of the solution."""
    dynamics, largest = shooter.dynamics, abs(y).max(0)
    in_logs = dynamics.is_species & present
    if dynamics.jumps:
        in_logs &= y.min(0) > _EMPTIED * largest
    sizes = np.where(largest > 0, largest, 1)
    return Collocation(shooter.model, dynamics, shooter.plan, present, in_logs, sizes, is_forced)


def _kinks(problem: Collocation, period: float) -> np.ndarray:
    """The phases of the pulses, and of their first echoes."""
    found = newest = np.array([phase for phase, _ in problem.pulses(period)])
    for _ in range(
        _ECHOES if problem.delays.lags and problem.delays.are_fixed and len(found) else 0
    ):
        lags = problem.lags(np.zeros(1))[0, : problem.delays.lags] / period
        newest = np.unique(np.add.outer(newest, lags) % 1)[:40]
        found = np.append(found, newest)
    return found


def guess_from(problem: Collocation, values: np.ndarray, period: float) -> Periodic:
    """From values at even phases, the last of which is 1. The mesh is fine where they turn fast."""
    even = Mesh(np.linspace(0, 1, len(values)))
    bends = abs(np.diff(values, 2, axis=0, prepend=values[-2:-1])).max(1, initial=0) ** 0.4
    bends = np.convolve(np.pad(bends, 4, "wrap"), np.ones(9) / 9, "valid") + 1e-9
    count = int(np.clip(1.5 * bends.sum(), 32, 300))
    mesh = Mesh.through(even.spread(bends + bends.mean() / 2, count).edges, _kinks(problem, period))
    phases = mesh.phases()
    columns = [np.interp(phases, even.edges, column) for column in values.T]
    return Periodic(mesh, np.moveaxis(np.reshape(columns, (-1, *phases.shape)), 0, -1), period)


def own_multipliers(problem: Collocation, orbit: Periodic) -> tuple[np.ndarray, np.ndarray]:
    """Within the face: those that decide its stability, and the trivial one if there is one."""
    [values] = problem.multipliers(orbit, [problem.present])
    trivial = [] if problem.is_forced else [int(abs(values - 1).argmin())]
    return np.delete(values, trivial), values[trivial]


def _of_the_absent(
    problem: Collocation, orbit: Periodic
) -> tuple[np.ndarray, dict[str, float], float]:
    """Their multipliers, each population's rate, and the error of its logarithm."""
    dynamics, absent = problem.dynamics, ~problem.present
    if not absent.any():
        return np.zeros(0, complex), {}, 0.0
    missing, fine = dynamics.missing(absent), problem.for_invaders(orbit)
    sets = [dynamics.mask(own) for own in missing.values()]
    *each, values = problem.multipliers(fine.on(fine.mesh.split(np.array(2))), [*sets, absent])
    with np.errstate(divide="ignore", invalid="ignore"):
        gains, rough = (
            np.log([abs(one[0]) for one in found])
            for found in (each, problem.multipliers(fine, sets))
        )
        error = abs(np.where(gains == rough, 0, gains - rough)).max(initial=0)
    return values, dict(zip(missing, (gains / orbit.period).tolist())), float(error)


def described(problem: Collocation, guess: Periodic) -> Cycle | None:
    """The cycle that Newton's method reaches from a guess, if it passes its own check."""
    if (orbit := problem.refined(guess, _TOLERANCE)) is None:
        return None
    if not problem.is_forced and np.ptp(orbit.values, axis=(0, 1)).max() < 1e-5:
        return None
    (inner, trivial), (outer, rates, error) = (
        own_multipliers(problem, orbit),
        _of_the_absent(problem, orbit),
    )
    accuracy = max(error, *abs(trivial - 1), problem.errors(orbit).sum() / 10)
    if not accuracy < 1e-3 or np.isnan(inner).any():
        return None
    with np.errstate(divide="ignore"):
        logs, own = np.log(np.concatenate([inner, outer])), np.log(abs(inner)).max(initial=-np.inf)
        values = orbit.mesh.at(orbit.values, np.arange(POINTS + 1) % POINTS / POINTS + 1e-10)
        y = np.where(problem.present, problem.states(values)[:, : len(problem.present)], 0)
        y = np.where(problem.dynamics.is_non_negative, y.clip(0), y)
        log_y = np.log(np.where(y < 0, np.nan, y))
    log_y[:, problem.in_logs] = values[:, : problem.present.sum()][
        :, problem.in_logs[problem.present]
    ]
    leading, logs = logs.real.max(initial=-np.inf), largest_first(np.append(logs, np.log(trivial)))
    logs = logs[logs.real > logs.real[0] - 30] if len(logs) else logs  # the others are rounding
    return Cycle(
        model=problem.model,
        period=float(orbit.period),
        t=np.linspace(0, orbit.period, POINTS + 1),
        y=y,
        log_y=log_y,
        multipliers=Multipliers(logs).values,
        log_multipliers=logs,
        stable=bool(leading < -max(NEUTRAL, accuracy)),
        neutral=bool(abs(leading) <= max(NEUTRAL, accuracy)),
        leading_in_its_face=float(own),
        invasion_rates=rates,
        accuracy=float(accuracy),
        present=invaders.residents(problem.dynamics, problem.model.species, problem.present),
    )


def can_collocate(shooter: Shooter) -> bool:
    """Thresholds would need their times as unknowns, and a total makes the equations singular."""
    dynamics = shooter.dynamics
    return not (dynamics.switches or dynamics.level) and all(j.endless for j in dynamics.jumps)


def through(
    shooter: Shooter, positions: np.ndarray, period: float, is_forced: bool
) -> Cycle | None:
    """From positions at even phases, the last of which is 1."""
    y, log_y = to_state(shooter.dynamics, positions), to_logs(shooter.dynamics, positions)
    problem = problem_for(shooter, y, np.isfinite(positions[0]), is_forced)
    return described(problem, guess_from(problem, problem.values(y, log_y, period), period))


def settled(shooter: Shooter, end: Ends, drive: float | None) -> Cycle | None:
    """From one member's entry in what `settle` returned. It is run again, for its past."""
    dynamics, is_known = shooter.dynamics, end.kind == Kind.CYCLE
    if not (is_known or drive):
        return None
    period = (
        max(round(np.nan_to_num(end.period) / drive), 1) * drive if drive else float(end.period)
    )
    first = np.ceil(end.t / drive) * drive if drive else float(end.t)
    times = first + np.linspace(0, period, POINTS + 1)

    def compute(members: Members, plan: Plan) -> _Path:
        return _path(Invading(dynamics), plan, members, (), times)

    plan = replace(shooter.plan, rtol=max(shooter.plan.rtol, 1e-9))
    [path] = with_stiff_fallback(compute, shooter.members(end.start[None], None), plan).position
    if np.isnan(path).any():
        return None
    present = ~np.isin(end.fate, (Fate.ABSENT, Fate.DYING))
    positions = np.where(present, path, -np.inf)
    cycle = through(shooter, positions, period, bool(drive)) if can_collocate(shooter) else None
    if cycle or not is_known:
        return cycle
    rates = invaders.by_population(dynamics, ~present, (path[-1] - path[0]) / period)
    unknown = np.full(dynamics.size, np.nan, complex)
    return Cycle(
        model=shooter.model,
        period=period,
        t=times - first,
        y=to_state(dynamics, positions),
        log_y=to_logs(dynamics, positions),
        multipliers=unknown,
        log_multipliers=unknown,
        stable=all(rate < 0 for rate in rates.values()),
        neutral=False,
        leading_in_its_face=np.nan,
        invasion_rates=rates,
        accuracy=float(max(abs(path[-1] - path[0])[present].max(initial=0), 1e-5)),
        present=invaders.residents(dynamics, shooter.model.species, present),
    )
