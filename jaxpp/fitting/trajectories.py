"""The kernel of a fit: a trajectory at the data's times, with its derivative."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.records import Solved
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.stepping.interface import Carry
from jaxpp.engine.system import State, System
from jaxpp.modeling.equations import Equations


@dataclass(frozen=True)
class Observed(System):
    readout: Equations | None = None  # the expressions that columns measure
    start: Equations | None = None  # the model's, where it is tied to the parameters
    tied: tuple[int, ...] = ()  # the variables that start from it

    draws_noise = False

    @cached_property
    def in_logs(self) -> np.ndarray:
        return self.dynamics.is_species


class Variant(NamedTuple):
    """The series that have the same drivers and events, and so share compiled code."""

    system: Observed
    series: np.ndarray

    @property
    def sensitive(self) -> Sensitive:
        return Sensitive(self.system.dynamics, self.system)


class Path(Solved):
    values: np.ndarray  # (times, 2, columns): the position and any expressions, and their tangent
    steps: np.ndarray


def with_tied_starts(
    lane: Lane, t0: Array, seed: Array, direction: dict[str, Array]
) -> tuple[Lane, Array]:
    """The member, and the derivative of its start."""
    system: Observed = lane.system.inner  # type: ignore[attr-defined]
    if (program := system.start) is None:
        return lane, seed

    def position(varied: dict[str, Array]) -> Array:
        y0 = program(t0, jnp.ones_like(seed), {**lane.params, **varied})
        y0 = jnp.where(system.dynamics.is_non_negative & (y0 < 0), jnp.nan, y0)
        return jnp.where(system.in_logs, jnp.log(y0), y0)

    own, change = jax.jvp(position, ({k: lane.params[k] for k in direction},), (direction,))
    tied = system.dynamics.mask(system.tied)
    lane = lane._replace(position=jnp.where(tied, own, lane.position))
    return lane, jnp.where(tied, jnp.where(jnp.isfinite(own), change, 0), seed)


@Kernel
def path(lane: Lane, own: tuple[Array, Array, dict[str, Array]], count: Array) -> Path:
    """The derivative is along one direction of the unknowns."""
    system, (times, seed, direction) = lane.system, own
    lane, seed = with_tied_starts(lane, times[0], seed, direction)
    driver, position = lane.begin((None, direction))
    member, readout = driver.member, system.inner.readout  # type: ignore[attr-defined]

    def read(carry: Carry) -> Any:
        here, tangent = carry.state.position, carry.state.extra[1].position
        values = jnp.stack([system.located(here, member), system.unpack(tangent)])

        def measured(here: Any, varied: Any) -> Array:
            return readout(carry.t, system.densities(here, member), {**member.params, **varied})

        if readout:
            point = (here, {name: member.params[name] for name in direction})
            values = jnp.hstack([values, jnp.stack(jax.jvp(measured, point, (tangent, direction)))])
        return jnp.where(carry.ok, values, jnp.nan)

    state = State(position, (None, State(system.pack(seed))))
    carry, values = driver.visit(
        driver.start(times[0], state, times[count - 1]), times, count, read
    )
    return Path.traced(values=values, steps=carry.steps, status=carry.status)
