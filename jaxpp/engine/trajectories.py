"""The kernel of `simulate`: a block of members at the save times, with their fates."""

import functools
from dataclasses import dataclass
from typing import Any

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
from jaxpp.engine.kernels import Common, Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.stepping import Walker
from jaxpp.engine.system import State, to_position, to_state
from jaxpp.modeling.dynamics import Dynamics

# Save times per launch. Longer lists resume the same compiled code, so their length is free.
SAVES = 12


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


@dataclass(frozen=True)
class Trajectories:
    """The `compute` of a simulation."""

    dynamics: Dynamics
    times: np.ndarray
    t0: float
    levels: np.ndarray | None = None  # thresholds, if first passages are wanted

    def __call__(self, members: Members, plan: Plan) -> Arrays:
        span = self.times[-1] - self.t0
        quarters = np.append(self.t0 + span * np.array([0.25, 0.5, 0.75]), self.times[-1])
        stops = np.union1d(self.times, quarters)
        saved, judged = np.searchsorted(stops, self.times), np.searchsorted(stops, quarters)
        system, launches = fates.PeakTracking(self.dynamics), []
        for first in range(0, len(stops), SAVES):
            part = stops[first : first + SAVES]
            times = np.pad(part, (0, SAVES - len(part)), "edge")
            clock, counts = np.array([self.t0, stops[-1]]), np.array([len(part), first == 0])
            shared = (times, np.isin(times, quarters), clock, counts)
            launches.append((first, len(part), Common.of(plan, shared, members.size > 1000)))

        def work(block: Members, _: Any) -> Any:
            carried = _blank(*block.position.shape, plan.dtype)
            here = np.empty((block.size, len(stops), self.dynamics.size), plan.dtype)
            peaks = np.empty((block.size, 4, self.dynamics.size), plan.dtype)
            for first, count, shared in launches:
                carried, readings, ending = _trajectory.launch(system, plan, block, carried, shared)
                readings = np.asarray(readings)
                here[:, first : first + count] = readings[:, :count, 0]
                for quarter, row in enumerate(judged.tolist()):
                    if first <= row < first + count:
                        peaks[:, quarter] = readings[:, row - first, 1]
            return here.take(saved, 1), here.take(judged, 1), peaks, ending

        position, ends, peaks, ending = map_blocks(work, plan, members)
        y, log_y = self._both(position)
        ends, peaks = (self._both(np.moveaxis(a, 1, 0).copy(), False)[1] for a in (ends, peaks))
        fate, rate = fates.judge(ends, peaks, span)
        fate[:, ~self.dynamics.is_non_negative] = fates.Fate.UNDETERMINED
        status, steps = ending[:, 0].astype(np.int8), ending[:, 1]
        result = dict(y=y, log_y=log_y, status=status, steps=steps, fate=fate, growth_rate=rate)
        if self.levels is not None:
            level = to_position(self.dynamics, self.levels)
            result["first_below"] = first_below(
                self.dynamics, plan, members, level, self.t0, self.times[-1]
            )
        return result

    def _both(self, position: np.ndarray, states: bool = True) -> tuple[Any, np.ndarray]:
        if self.dynamics.is_species.all():
            return to_state(self.dynamics, position) if states else None, position
        y = to_state(self.dynamics, position)
        with np.errstate(divide="ignore", invalid="ignore"):
            return y, np.where(self.dynamics.is_species, position, np.log(y))
