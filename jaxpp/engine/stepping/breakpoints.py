"""Breakpoints: the times at which the forcing jumps, bends or turns steep. No step crosses one."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.status import Status
from jaxpp.engine.stepping.interface import Carry, Goal, Scalar, Wrapper
from jaxpp.errors import JaxppWarning, callers_level
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.intervals import breakpoints_between
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params

_MOST_TRIALS = 400
_MARGIN = 4  # roundings of the clock
# A comparison that interval arithmetic cannot decide, such as t < t, looks like a breakpoint at
# every time. A run ends after so many in a row that follow each other within so many margins.
_MOST_IN_A_ROW, _ADJACENT = 1000, 4


def has_breakpoints(equations: Equations, p: Params) -> bool:
    """Whether the forcing can have any at all; most models skip the search."""
    return bool(equations.tables) or _needs_search(equations, p)


def any_in(dynamics: Dynamics, p: Params) -> bool:
    """In the equations, or in the sizes of the noise."""
    return any(has_breakpoints(part, p) for part in dynamics.driven)


def can_move(dynamics: Dynamics, p: Params) -> bool:
    """Whether there may be any but the rows of tables, which no parameter moves."""
    return any(_needs_search(part, p) for part in dynamics.driven)


def _needs_search(equations: Equations, p: Params) -> bool:
    return bool(jax.eval_shape(lambda t, p: breakpoints_between(equations, t, t, p), 0.0, p))


def margin(t: Array) -> Array:
    """A few roundings of the clock: a breakpoint lies within three margins after the time found."""
    return _MARGIN * float(jnp.finfo(t.dtype).eps) * jnp.maximum(abs(t), 1e-6)


def warn_if_coarse(model: Model, dtype: np.dtype, *times: float) -> None:
    """The clock passes over three margins at each breakpoint, and in float32 those show."""
    if dtype == np.float32 and _needs_search(model.equations, model.constants):
        latest = max(map(abs, times))
        lost = 3 * _MARGIN * float(np.finfo(dtype).eps) * latest
        warnings.warn(
            f"In float32 a time of about {lost:.1g} is lost at each jump or bend of the forcing, "
            f"by t = {latest:g}. Unless that is small beside the shortest season, use float64.",
            JaxppWarning,
            stacklevel=callers_level(),
        )


def next_of_any(dynamics: Dynamics, t: Array, p: Params, needed: Array) -> Array:
    """In the equations, or in the sizes of the noise."""
    parts = [part for part in dynamics.driven if has_breakpoints(part, p)]
    return functools.reduce(jnp.minimum, [next_breakpoint(part, t, p, needed) for part in parts])


def next_breakpoint(equations: Equations, t: Array, p: Params, needed: Array) -> Array:
    """Widen a stretch while interval arithmetic proves it clear, and halve it when not."""
    knots = [table.next_knot(t) for table in equations.tables]
    knot: Any = functools.reduce(jnp.minimum, knots) if knots else np.inf

    def searching(search: tuple[Array, Array, Array]) -> Array:
        clear, width, trials = search
        going = needed & (width > margin(clear) / 4) & (trials < _MOST_TRIALS) & (width < 1e30)
        return going & (clear < knot) if equations.tables else going

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        clear, width, trials = search
        end = jnp.minimum(clear + width, knot) if equations.tables else clear + width
        found = jnp.any(jnp.stack(breakpoints_between(equations, clear, end, p)))
        return jnp.where(found, clear, end), width * jnp.where(found, 0.25, 2), trials + 1

    if equations.tables and not _needs_search(equations, p):
        return jnp.where(knot < np.inf, knot - margin(knot), knot)
    clear, _, _ = lax.while_loop(searching, trial, (t, 2**20 * margin(t) + 1e-2, jnp.array(0)))
    return clear - margin(clear)


class NextBreakpoint(NamedTuple):
    """The piece of the carry."""

    t: Scalar  # the forcing is smooth until then; -inf while it is still to be found
    in_a_row: Scalar


@dataclass(frozen=True)
class Breakpoints(Wrapper):
    """Steps up to each breakpoint, and sets the clock to just after it."""

    def init(self, carry: Carry) -> Carry:
        first = NextBreakpoint(t=jnp.full_like(carry.t, -jnp.inf), in_a_row=jnp.int32(0))
        return self.inner.init(carry).with_piece(first)

    def look_ahead(self, carry: Carry) -> Carry:
        known, in_a_row = carry.of(NextBreakpoint)
        unknown = known == -jnp.inf
        dynamics, params = self.setting.system.dynamics, self.setting.member.params
        found = jnp.maximum(next_of_any(dynamics, carry.t, params, unknown), carry.t)
        adjacent = unknown & (found <= carry.t + _ADJACENT * margin(carry.t))
        in_a_row = jnp.where(adjacent, in_a_row + 1, 0)
        carry = carry.with_piece(NextBreakpoint(jnp.where(unknown, found, known), in_a_row))
        return self.inner.look_ahead(
            carry.failing(in_a_row > _MOST_IN_A_ROW, Status.STEP_TOO_SMALL)
        )

    def next_stop(self, carry: Carry) -> Scalar:
        return jnp.minimum(self.inner.next_stop(carry), carry.of(NextBreakpoint).t)

    def step(self, carry: Carry, goal: Goal) -> Carry:
        edge = carry.of(NextBreakpoint).t
        moved = self.inner.step(carry, goal.no_later_than(edge))
        reached = moved.t >= edge
        beyond = _just_after(moved.t)
        times = ((carry.t + moved.t) / 2, moved.t, beyond)
        state = self.setting.system.across(moved.state, times, self.setting.held(moved), reached)
        moved = moved._replace(t=jnp.where(reached, beyond, moved.t), state=state)
        moved = moved.with_piece(
            moved.of(NextBreakpoint)._replace(t=jnp.where(reached, -jnp.inf, edge))
        )
        return self.inner.restart(moved)


def in_conditions(dynamics: Dynamics, p: Params) -> tuple[Equations, ...]:
    """The conditions of events that have breakpoints of their own."""
    conditions = (jump.condition.program for jump in dynamics.jumps if jump.condition)
    return tuple(one for one in conditions if one.depends_on_time and has_breakpoints(one, p))


class NextLandmark(NamedTuple):
    """As `NextBreakpoint`."""

    t: Scalar
    in_a_row: Scalar


@dataclass(frozen=True)
class Landmarks(Wrapper):
    """Ends a step just before each breakpoint of the `conditions`, and another just after it.

    So the guards see every season and every row of a table, however calm the state is. No time is
    passed over, and an event at a breakpoint is located like any other.
    """

    conditions: tuple[Equations, ...] = ()

    def init(self, carry: Carry) -> Carry:
        first = NextLandmark(t=jnp.full_like(carry.t, -jnp.inf), in_a_row=jnp.int32(0))
        return self.inner.init(carry).with_piece(first)

    def look_ahead(self, carry: Carry) -> Carry:
        (known, in_a_row), params = carry.of(NextLandmark), self.setting.member.params
        unknown = (known == -jnp.inf) | (carry.t >= _just_after(known))
        each = [next_breakpoint(one, carry.t, params, unknown) for one in self.conditions]
        found = jnp.maximum(functools.reduce(jnp.minimum, each), carry.t)
        adjacent = found <= carry.t + _ADJACENT * margin(carry.t)
        in_a_row = jnp.where(unknown, jnp.where(adjacent, in_a_row + 1, 0), in_a_row)
        carry = carry.with_piece(NextLandmark(jnp.where(unknown, found, known), in_a_row))
        return self.inner.look_ahead(
            carry.failing(in_a_row > _MOST_IN_A_ROW, Status.STEP_TOO_SMALL)
        )

    def _next(self, carry: Carry) -> Scalar:
        edge = carry.of(NextLandmark).t
        return jnp.where(carry.t < edge, edge, _just_after(edge))

    def next_stop(self, carry: Carry) -> Scalar:
        return jnp.minimum(self.inner.next_stop(carry), self._next(carry))

    def step(self, carry: Carry, goal: Goal) -> Carry:
        return self.inner.step(carry, goal.no_later_than(self._next(carry)))


def _just_after(edge: Scalar) -> Scalar:
    return edge + 3 * margin(edge)
