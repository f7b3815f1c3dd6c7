"""The step size, and what else the controller carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

LAST_MOMENTS = 16  # shortest steps; a species that changes within these is at its end
NOT_FINITE = 100.0  # stands for the logarithm of an error that is infinite or NaN


class Pace(NamedTuple):
    dt: Array  # the next step, before it is shortened to land somewhere
    log_error: Array  # of the last step, squared and relative to the tolerance
    steps_left: Array
    paused: Array  # the system asked for it
    seen: Any  # the record kept by `System.observe`
    watch: Any = None  # a `guards.Watch`, if the model has comparisons to watch

    @property
    def next_step(self) -> Array:
        return self.dt if self.watch is None else jnp.minimum(self.dt, self.watch.reach)

    @property
    def met_nan(self) -> Array:
        return self.log_error >= NOT_FINITE


def shortest_step(t: Array) -> Array:
    """Below this a step no longer moves the clock."""
    precision = jnp.finfo(t.dtype)
    return 2 * float(precision.eps) * abs(t) + float(precision.tiny) ** 0.5
