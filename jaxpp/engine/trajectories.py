"""The kernel of `simulate`: a block of members at the save times, with their fates."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine import fates
from jaxpp.engine.arithmetic import select
from jaxpp.engine.blocks import map_blocks
from jaxpp.engine.crossings import first_below
from jaxpp.engine.ensemble import Members
from jaxpp.engine.jobs import Arrays
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.stepping import Walker
from jaxpp.engine.system import State, to_position, to_state
from jaxpp.modeling.dynamics import Dynamics

# Save times per launch. Longer lists resume the same compiled code, so their length is free.
SAVES = 12
_ROW_MEMBERS = 1024


def _flat(walker: Walker) -> tuple[Array, Array]:
    """A walker as two arrays, because every argument of a launch costs time."""
    leaves = jax.tree.leaves(walker)
    floats = [a.ravel() for a in leaves if jnp.issubdtype(a.dtype, jnp.floating)]
    others = [a.ravel().astype(int) for a in leaves if not jnp.issubdtype(a.dtype, jnp.floating)]
    return jnp.concatenate([a.astype(walker.t.dtype) for a in floats]), jnp.concatenate(others)


def _restored(like: Walker, floats: Array, others: Array) -> Walker:
    used = {True: 0, False: 0}

    def leaf(a: Array) -> Array:
        real = bool(jnp.issubdtype(a.dtype, jnp.floating))
        used[real] += a.size
        part = (floats if real else others)[used[real] - a.size : used[real]]
        return part.reshape(a.shape).astype(a.dtype)

    return jax.tree.map(leaf, like)


@functools.lru_cache(maxsize=8)
def _blank(size: int, species: int, dtype: np.dtype) -> tuple[Array, Array]:
    return jax.device_put((np.zeros((size, 3 * species + 5), dtype), np.zeros((size, 5), int)))


@Kernel
def _trajectory(lane: Lane, carried: Any, shared: Any) -> Any:
    times, resets, (t0, horizon), (count, fresh) = shared
    stepper, position = lane.begin()
    lowest = tuple(jnp.full_like(u, -jnp.inf) for u in position)
    walker = stepper.start(t0, State(position), horizon, lowest)
    walker = select(fresh == 1, walker, _restored(walker, *carried))

    def read(walker: Walker) -> Array:
        here = lane.system.located(walker.state.position, stepper.member)
        return jnp.where(
            walker.ok, jnp.stack([here, lane.system.unpack(walker.pace.seen)]), jnp.nan
        )

    def leave(walker: Walker, row: Array) -> Walker:
        seen = select(resets[row], lowest, walker.pace.seen)
        return walker._replace(pace=walker.pace._replace(seen=seen))

    walker, readings = stepper.visit(walker, times, count, read, leave)
    return _flat(walker), readings, jnp.stack([walker.status, walker.steps])


class _Launch(NamedTuple):
    shared: Any
    saved: np.ndarray  # which of its readings the user asked for
    judged: np.ndarray  # and which end a quarter of the run


@dataclass(frozen=True)
class Trajectories:
    """The `compute` of a simulation."""

    dynamics: Dynamics
    times: np.ndarray
    t0: float
    levels: np.ndarray | None = None  # thresholds, if first passages are wanted

    def _launches(self) -> list[_Launch]:
        quarters = self.t0 + (self.times[-1] - self.t0) * np.array([0.25, 0.5, 0.75, 1])
        quarters[-1] = self.times[-1]
        stops, places = np.unique(np.append(self.times, quarters), return_inverse=True)
        count = -(-len(stops) // SAVES)
        times, resets = np.full(count * SAVES, stops[-1]), np.zeros(count * SAVES, bool)
        times[: len(stops)], resets[places[-4:]] = stops, True
        saved, judged = (
            np.split(rows % SAVES, np.searchsorted(rows, SAVES * np.arange(1, count)))
            for rows in (places[:-4], places[-4:])
        )
        clock, launches = np.array([self.t0, stops[-1]]), []
        for i, first in enumerate(range(0, len(stops), SAVES)):
            counts, part = (
                np.array([min(len(stops) - first, SAVES), i == 0]),
                slice(first, first + SAVES),
            )
            launches.append(
                _Launch((times[part], resets[part], clock, counts), saved[i], judged[i])
            )
        return launches

    def __call__(self, members: Members, plan: Plan) -> Arrays:
        system, launches = fates.PeakTracking(self.dynamics), self._launches()

        def work(block: Members, _: Any) -> Any:
            carried, saved, judged = _blank(*block.position.shape, plan.dtype), [], []
            for launch in launches:
                carried, readings, ending = _trajectory.launch(
                    system, plan, block, carried, launch.shared
                )
                readings = np.asarray(readings)[: block.in_use]
                saved.append(
                    readings.reshape(len(readings), 2 * SAVES, -1).take(2 * launch.saved, 1)
                )
                judged.append(readings.take(launch.judged, 1))
            return np.concatenate(saved, 1), np.concatenate(judged, 1), ending

        position, quarters, ending = map_blocks(work, plan, members, row_members=_ROW_MEMBERS)
        # NumPy is quickest with the members side by side in memory.
        ends, peaks = self._logs(quarters.transpose(2, 1, 3, 0).copy().swapaxes(2, 3))
        fate, rate = fates.judge(ends, peaks, self.times[-1] - self.t0)
        fate[:, ~self.dynamics.is_non_negative] = fates.Fate.UNDETERMINED
        result = dict(
            y=to_state(self.dynamics, position),
            log_y=self._logs(position),
            status=ending[:, 0].astype(np.int8),
            steps=ending[:, 1],
            fate=fate,
            growth_rate=rate,
        )
        if self.levels is not None:
            level = to_position(self.dynamics, self.levels)
            result["first_below"] = first_below(
                self.dynamics, plan, members, level, self.t0, self.times[-1]
            )
        return result

    def _logs(self, position: np.ndarray) -> np.ndarray:
        if self.dynamics.is_species.all():
            return position
        with np.errstate(divide="ignore", invalid="ignore"):
            plain = np.log(to_state(self.dynamics, position))
        return np.where(self.dynamics.is_species, position, plain)
