"""The short cycles of a map in one face, stable or not, by Newton's method from many starts.

An invader's rate on a chaotic attractor is a mean, and on the cycles inside it can be of the other
sign. The extremes are nearly always on short ones (Hunt and Ott 1996).
"""

from collections.abc import Iterator

import numpy as np

from jaxpp.analysis.cycles.cycle import Cycle, cycle_from
from jaxpp.analysis.cycles.legs import push_forward
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria.invaders import log_totals
from jaxpp.analysis.exponents.windows import run_windows
from jaxpp.engine.kernels import scalar_names

LONGEST = 12  # steps, or two periods of any seasons if that is more
_NEWTON_STEPS = 25
_PLACES = (0, 1, 2, 8, 16, 24, 31, 32)  # along a run from each start, at which guesses are taken
_SAME = 1e-6


def _pushed(shooter: Shooter, points: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, ...]:
    """The positions after each period, their Jacobians in the face, and which are sound."""
    here = np.isfinite(points[0])
    rows, seeds = np.repeat(np.arange(len(points)), here.sum()), np.eye(len(here))[here]
    still = np.zeros((len(rows), len(scalar_names(shooter.dynamics))))
    members, times = shooter.members(points[rows], None), (0 * periods[rows], periods[rows])
    run = push_forward(
        shooter.dynamics, shooter.plan, members, times, np.tile(seeds, (len(points), 1)), still
    )
    values = run.values.reshape(len(points), len(seeds), 4, -1)
    is_sound = (run.status[:: len(seeds)] == 0) & (abs(values[..., here]) < 1e9).all((1, 2, 3))
    return values[:, 0, 0], values[:, :, 3][..., here].swapaxes(1, 2), is_sound


def extreme_cycles(
    shooter: Shooter, starts: np.ndarray, drive: float | None
) -> Iterator[Cycle | None]:
    """Those on which each absent population grows least, and most. `starts` are of one face."""
    dynamics, beat, here = shooter.dynamics, drive or 1.0, np.isfinite(starts[0])
    run = run_windows(dynamics, shooter.plan, shooter.members(starts, None), 0, 0, 32 * beat)
    guesses = np.where(here, run.position[:, _PLACES], -np.inf).reshape(-1, len(here))
    guesses = guesses[(abs(guesses[:, here]) < 1e9).all(1)]
    lengths = beat * np.arange(1 if drive else 2, max(LONGEST // beat, 2) + 1)
    points, periods = np.tile(guesses, (len(lengths), 1)), np.repeat(lengths, len(guesses))
    for _ in range(_NEWTON_STEPS):
        if not len(points):
            return
        ends, jacobians, is_sound = _pushed(shooter, points, periods)
        points, periods, ends = points[is_sound], periods[is_sound], ends[is_sound]
        misses = ends[:, here] - points[:, here]
        steps = (np.linalg.pinv(np.eye(here.sum()) - jacobians[is_sound]) @ misses[..., None])[
            ..., 0
        ]
        sizes = np.where(dynamics.is_log[here], 1, abs(points[:, here]) + 1e-12)
        points[:, here] += steps / np.maximum(abs(steps / sizes).max(1, keepdims=True), 1)
    is_closed = (abs(misses / sizes) < _SAME).all(1)
    points, periods = points[is_closed], periods[is_closed]
    rare = np.where(here, -np.inf, ends[is_closed])
    missing = [name in dynamics.missing(~here) for name in dynamics.populations]
    first = log_totals(dynamics, np.where(here, -np.inf, 0.0))[missing]
    rates = (log_totals(dynamics, rare)[:, missing] - first) / periods[:, None]
    for column in (*rates.T, *-rates.T) if len(points) else ():
        best = np.flatnonzero(column <= column.min() + _SAME)[0]  # the shortest period of those
        yield cycle_from(shooter, shooter.trace(points[best], periods[best]), drive)
