"""Step-size control. It also ends each `diffeqsolve`, so that no limit is fixed at compile time."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix
from jax import Array

from jaxpp.engine.stepping import guards
from jaxpp.engine.stepping.arithmetic import once, rough_log, select
from jaxpp.engine.stepping.pace import LAST_MOMENTS, NOT_FINITE, Pace, shortest_step
from jaxpp.engine.system import Member, State, System

_ENDED = diffrax.RESULTS.event_occurred


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """A proportional-integral controller that stops on `goal`, or at the last step before it."""

    system: System = eqx.field(static=True)
    tolerance: Array
    max_dt: Array
    goal: Array
    land: Array
    pace: Pace

    # Only the root finders of implicit solvers read these three.
    @property  # type: ignore[misc]
    def rtol(self) -> Array:  # type: ignore[override]
        # They stop at a hundredth of this. Any tighter, and steps fail for want of iterations.
        return jnp.minimum(100 * self.tolerance, 1e-3)

    @property  # type: ignore[misc]
    def atol(self) -> Array:  # type: ignore[override]
        return self.rtol

    @property  # type: ignore[misc]
    def norm(self) -> Any:  # type: ignore[override]
        return optimistix.rms_norm

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:  # type: ignore[override]
        return jnp.minimum(t0 + self.pace.next_step, self.goal), self.pace

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1_candidate: State,
        args: Member,
        y_error: Any,
        error_order: Any,
        controller_state: Pace,
    ) -> Any:
        pace, h = controller_state, t1 - t0
        error = once(self.system.squared_error(y_error, y0, y1_candidate, args) / self.tolerance**2)
        keep = error <= 1
        # A step size needs neither an exact logarithm nor an exact exponential.
        log_error = jnp.where(error < jnp.inf, rough_log(error), NOT_FINITE)
        memory = jnp.clip(pace.log_error, -18, 0)
        change = (0.1 * memory - 0.425 * log_error) * (1 / error_order) - 0.105
        dt = jnp.minimum(
            h * ((1 + jnp.clip(change, -1.5, 2.3) / 8) ** 8).astype(h.dtype), self.max_dt
        )
        watch, fired = pace.watch, jnp.array(False)
        if watch is not None:  # a step that a guard has shortened says little about the next
            dt = jnp.where(keep & (watch.reach < pace.dt), jnp.maximum(dt, pace.dt), dt)
            motion = self.system.motion(t1, y1_candidate.position, args)
            now = guards.with_slopes(self.system, t1, y1_candidate.position, motion, args)
            times = (t0, t1, self.goal)
            stands, new, shorter = guards.after_step(watch, *now, times, dt, self.tolerance)
            again = watch._replace(reach=jnp.where(keep, shorter, watch.reach))
            keep &= stands
            watch = select(keep, new, again)
            fired = jnp.any(watch.fired)
        t = jnp.where(keep, t1, t0)
        landed = t >= self.goal
        dt = once(jnp.where(landed, jnp.maximum(dt, pace.dt), dt))
        seen, pause = self.system.observe(pace.seen, t1, y1_candidate, args)
        left, paused = pace.steps_left - 1, pace.paused if pause is False else keep & pause
        pace = Pace(dt, log_error, left, paused, select(keep, seen, pace.seen), watch)
        near = ~self.land & (t + pace.next_step >= self.goal)
        ended = landed | near | paused | (left <= 0) | (dt < shortest_step(t))
        ended = ended if watch is None else ended | fired
        if self.system.dynamics.ending:
            ended |= dt < LAST_MOMENTS * shortest_step(t)
        if self.system.can_leave:
            ended |= keep & self.system.is_outside(t1, y1_candidate.position, args)
        result = diffrax.RESULTS.where(ended, _ENDED, diffrax.RESULTS.successful)
        return keep, t, jnp.minimum(t + pace.next_step, self.goal), False, pace, result
