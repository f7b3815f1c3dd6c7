"""Choosing the next step from the error of the last."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import rough_log
from jaxpp.engine.stepping.interface import Carry, Scalar

# The first step changes no variable by more than this share, within bounds. The controller soon
# corrects it, and a start that is calm says little of what comes.
_FIRST_CHANGE, _FIRST_STEPS = 0.1, (1e-4, 0.03)
_SHORTEST_FIRST_STEP = 100  # shortest steps, for a start that is far from t = 0
_NOT_FINITE = 100.0  # stands for the logarithm of an error that is infinite or NaN


class _Gains(NamedTuple):
    """Of a PI controller, in logarithms of squared errors (Solving ODEs II, section IV.2)."""

    error: float
    memory: float
    log_safety: float  # of the step that is aimed at, to that which would just pass


_AS_IN_DOPRI5 = _Gains(error=0.425, memory=0.1, log_safety=-0.105)
# The estimate of a long step is erratic. To follow it less closely saves up to a fifth of them.
_FOR_LONG_STEPS, _HIGH_ORDER = _Gains(error=0.3, memory=0.1, log_safety=-0.15), 8
_LOG_LEAST_MEMORY = -18  # a step that was far too easy says little of the next
_LOG_CHANGE = (-1.5, 2.3)  # a step shrinks at most fivefold, and grows at most eightfold
# Taylor's method looks at the model only at the ends of its steps. So they grow more slowly.
_MOST_GROWTH, _AFTER_A_SURPRISE = 3.0, 0.4


class StepSize(NamedTuple):
    """The controller's piece of the carry."""

    dt: Scalar  # the next step, before it is shortened to land somewhere
    log_error: Scalar  # of the last step: squared, relative to the tolerance, and in float32

    @property
    def met_nan(self) -> Array:
        return self.log_error >= _NOT_FINITE


def with_step(carry: Carry, dt: Scalar) -> Carry:
    """The carry, with this as the next step to try."""
    return carry.with_piece(carry.of(StepSize)._replace(dt=dt))


def shortest_step(t: Scalar) -> Scalar:
    """Below this a step no longer moves the clock."""
    precision = jnp.finfo(t.dtype)
    return 2 * float(precision.eps) * abs(t) + float(precision.tiny) ** 0.5


def first_step(t: Scalar, fastest_rate: Scalar) -> Scalar:
    dt = _FIRST_CHANGE / lax.stop_gradient(fastest_rate)
    dt = jnp.where(dt > _FIRST_STEPS[0], jnp.minimum(dt, _FIRST_STEPS[1]), _FIRST_STEPS[0])
    return jnp.maximum(dt, _SHORTEST_FIRST_STEP * shortest_step(t))


def after(last: StepSize, h: Scalar, error: Scalar, order: PyTree, max_dt: Scalar) -> StepSize:
    """After a step of length `h`, whose squared `error` is relative to the tolerance.

    A step size needs neither an exact logarithm nor an exact exponential, so both are rough.
    """
    log_error = jnp.where(error < jnp.inf, rough_log(error), _NOT_FINITE)
    memory = jnp.clip(last.log_error, _LOG_LEAST_MEMORY, 0)
    gains = _FOR_LONG_STEPS if order >= _HIGH_ORDER else _AS_IN_DOPRI5
    change = (gains.memory * memory - gains.error * log_error) * (1 / order) + gains.log_safety
    factor = (1 + jnp.clip(change, *_LOG_CHANGE) / 8) ** 8
    return StepSize(dt=jnp.minimum(h * factor.astype(h.dtype), max_dt), log_error=log_error)


def after_own_choice(h: Scalar, error: Scalar, max_dt: Scalar) -> StepSize:
    """For a solver that shortens its steps itself, and so needs only a limit on their growth."""
    log_error = jnp.where(error < jnp.inf, jnp.float32(0), _NOT_FINITE)
    factor = jnp.where(error <= 1, _MOST_GROWTH, _AFTER_A_SURPRISE)
    return StepSize(dt=jnp.minimum(h * factor.astype(h.dtype), max_dt), log_error=log_error)
