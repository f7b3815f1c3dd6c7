"""The last states of a map at each value of an orbit diagram, and the periods among them.

Most members stay far from the ends of a float's range, and are iterated as plain numbers. Only
those that do not are run again, with their magnitudes.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.analysis.attractors.sections import Sections
from jaxpp.analysis.settling import recurrence
from jaxpp.analysis.settling import thresholds as limit
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.saves import with_row
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.tracing.hints import unwritten_zeros
from jaxpp.simulation.trajectories import Trajectories

_LEAST = 1e-75  # so that a product of four densities is still a float
_ROUNDING = 1e-11


class _Iterates(Record):
    y: np.ndarray  # (keep, variables)
    lowest: np.ndarray


@Kernel
def _iterated(lane: Lane, start: Array, schedule: tuple[Array, Array]) -> _Iterates:
    """`schedule` has the steps before the first state that is kept, and those between two."""
    following, ((first, stride), rows) = lane.system.dynamics.next, schedule
    assert following is not None

    def step(t: Array, made: tuple[Array, Array]) -> tuple[Array, Array]:
        x = following(t.astype(start.dtype), made[0], lane.params)
        return x, jnp.where(x < made[1], x, made[1])

    def record(
        row: Array, made: tuple[tuple[Array, Array], Array]
    ) -> tuple[tuple[Array, Array], Array]:
        end = first + row * stride
        state = lax.fori_loop(jnp.where(row > 0, end - stride, 0), end, step, made[0])
        return state, with_row(made[1], row, state[0])

    blank = unwritten_zeros((len(rows), len(start)), start.dtype)
    (_, lowest), y = lax.fori_loop(
        0, len(rows), record, ((start, jnp.full_like(start, jnp.inf)), blank)
    )
    return _Iterates.traced(y=y, lowest=lowest)


@dataclass(frozen=True)
class Iterator:
    """The `compute` of a map's orbit diagram."""

    stride: int
    transient: int
    t: int
    keep: int
    dynamics: Dynamics

    @property
    def _times(self) -> np.ndarray:
        last = (self.transient + self.t) // self.stride
        return self.stride * np.arange(
            max(last - self.keep + 1, -(-self.transient // self.stride)), last + 1
        )

    def _states(self, members: Members, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        dynamics, times = self.dynamics, self._times
        start, status = to_state(dynamics, members.position), np.zeros(members.size, np.int8)
        y, again = np.empty((members.size, len(times), dynamics.size)), np.ones(members.size, bool)
        if not (dynamics.jumps or dynamics.domain or dynamics.cancelling):
            schedule = (np.array([times[0], self.stride]), np.zeros(len(times)))
            run = _iterated(System(dynamics), plan.explicit(), members, start, schedule)
            is_free = dynamics.takes_either_sign | np.isneginf(members.position)
            y, again = (
                run.y,
                ~((is_free | (run.lowest > _LEAST)) & (abs(run.y[:, -1]) < 1 / _LEAST)).all(1),
            )
        if again.any():
            exact = dynamics.shared_out()
            some = members.pick(again).at(to_position(exact, start[again]))
            paths = Trajectories(exact, times.astype(float), 0.0)(some, plan)
            y[again], status[again] = paths.y, paths.status
        return y, status

    def __call__(self, members: Members, plan: Plan) -> Sections:
        (y, status), absent = (
            self._states(members, replace(plan, executor=None)),
            np.isneginf(members.position),
        )
        start, end = to_state(self.dynamics, members.position), y[:, -1].copy()
        periods = np.where(status == Status.OK, self._periods(y, start), -1)
        if not (self.dynamics.depends_on_time or self.stride > 1):
            periods = np.where(periods == 1, 0, periods)
        y[periods == 0, 1:] = np.nan
        if absent.any():
            y[:, 1:] = np.where(absent[:, None], np.nan, y[:, 1:])
        if y.shape[1] < self.keep:
            y = np.pad(y, ((0, 0), (0, self.keep - y.shape[1]), (0, 0)), constant_values=np.nan)
        counts = np.where(absent & (periods[:, None] > 0), 0, periods[:, None])
        return Sections(
            points=y,
            counts=counts,
            periods=periods,
            end=end,
            status=status,
            stiff=np.zeros(len(y), bool),
        )

    def _periods(self, y: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The last state is held against each before it, for a map's state is all that it knows."""
        longest, rows = max((y.shape[1] - 1) // 2, 1), np.arange(len(y))
        if y.shape[1] < 3:
            return np.full(len(y), -1)
        back = y[:, ::-1].T.copy()  # with the members last, for quick reductions
        distances = np.zeros(back.shape[1:])
        with np.errstate(all="ignore"):
            for apart, first in zip(back, start.T):
                last, earliest = abs(apart[0]), abs(apart[-1])
                np.abs(np.subtract(apart, apart[0].copy(), out=apart), out=apart)
                size = last + apart[1 : longest + 1].max(0)
                is_fading = (size < abs(first) * np.exp(-limit.GONE)) & (last < earliest)
                apart *= np.where(is_fading | (size == 0), 0, 1 / size)
                np.maximum(distances, apart, out=distances)
            distances = distances.T
            gaps = distances[:, 1 : longest + 1]
            span = gaps.max(1)
            period = recurrence.least_period(
                gaps, np.maximum(limit.DIAGRAM_REPEATS * span, _ROUNDING), limit.DIAGRAM_CONTRAST
            )
            # Near a bifurcation a transient repeats almost as well as a cycle, but keeps drifting.
            turns = (y.shape[1] - 1) // np.maximum(period, 1) // 2 * period.clip(0)
            later, both = distances[rows, turns], distances[rows, 2 * turns]
            left = np.where(both > 2 * later, later**2 / (both - 2 * later), np.inf)
            apart = np.minimum(
                recurrence.at_divisors(gaps, period), np.maximum(span, limit.DIAGRAM_REPEATS)
            )
            is_sure = (period > 0) & ((left <= limit.DIAGRAM_DRIFT * apart) | (both <= _ROUNDING))
            # A slow spiral into a fixed point has no period, and is all but there.
            is_still = distances.max(1) < limit.DIAGRAM_STILL
        return np.where(is_still, 1, np.where(is_sure, period, -1))
