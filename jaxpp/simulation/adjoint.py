"""A gradient by any number of parameters at the cost of a few solves: the adjoint equation.

Going back from the last time, the adjoint a obeys a' = -a df/du, gains each save time's cotangent,
and the gradient gains a df/dp dt. Both are under the solver's own error control. They need the
state too, which is unstable backward. So a first pass keeps the state at the end of every step,
and the way back starts afresh from each. One step is too short for an error to grow much, since
the first pass also keeps its steps within a few times the fastest rate's reciprocal.

The kept steps come in chunks. Of the earlier chunks only the beginning is kept, and they are
worked out again when their turn comes, so memory does not grow with the length of a run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping import breakpoints, methods, step_size
from jaxpp.engine.stepping.interface import Accuracy
from jaxpp.engine.stepping.saves import row_of, with_row
from jaxpp.engine.stepping.step_size import StepSize
from jaxpp.engine.system import State, System

_CHUNK, _CHUNKS = 1024, 4096  # steps in one; and how many. A longer run's gradient is NaN.
_STABLE = 3.0  # the longest step, times the fastest rate
_MOST_TRIALS = 100_000  # to cross one kept step


def can_take(system: System, solver: Any, member: Member) -> bool:
    """Whether the motion is smooth from start to end, and not stiff."""
    dynamics = system.dynamics
    is_rough = dynamics.is_hybrid or dynamics.diffusion or dynamics.ending or dynamics.guarded
    if type(system) is not System or not dynamics.is_a_flow:
        return False
    if is_rough or not methods.is_explicit(solver):
        return False
    return not breakpoints.any_in(dynamics, member.params)


class _Point(NamedTuple):
    t: Array
    u: Array
    size: StepSize
    probe: Array  # the power method's vector, for the fastest rate
    row: Array  # of the next save time


class _Back(NamedTuple):
    adjoint: Array
    gradient: Any  # by each parameter, times that parameter's size
    size: StepSize
    row: Array  # the save times from here on have been met
    has_failed: Array


def _stepped(field: Any, t0: Array, t1: Array, y: Any) -> tuple[Any, Any]:
    """One step of Tsit5, and its error."""
    import diffrax

    from jaxpp.solvers import Tsit5

    solver, term = Tsit5(), diffrax.ODETerm(lambda t, y, _: field(t, y))
    return solver.step(term, t0, t1, y, None, solver.init(term, t0, t1, y, None), False)[:2]


class Adjoint(NamedTuple):
    """`t` has the save times, of which those up to `end` were reached."""

    system: System
    member: Member
    sizes: dict[str, Array]  # of the parameters that the gradient is by
    t: Array
    end: Array
    accuracy: Accuracy

    def _motion(self, t: Array, u: Array, varied: dict[str, Array]) -> Array:
        member = self.member._replace(params={**self.member.params, **varied})
        return self.system.unpack(self.system.motion(t, self.system.pack(u), member))

    def _scales(self, before: Array, after: Array) -> Array:
        system = self.system
        return system.unpack(system.scales(system.pack(before), system.pack(after), self.member))

    def _onward(self, point: _Point) -> tuple[_Point, Array]:
        """After one trial step, and whether it stands."""
        t, u, size, probe, row = point
        scales, longest = self._scales(u, u), self.accuracy.max_dt
        image = jax.jvp(lambda u: self._motion(t, u, {}), (u,), (probe * scales,))[1] / scales
        rate = jnp.linalg.norm(image)
        # A variable that starts at 0 has no scale yet, and its rate then says nothing.
        stable = jnp.maximum(_STABLE / rate, 1e-3 * size.dt)
        goal = jnp.minimum(row_of(self.t, row), self.end)
        t1 = jnp.minimum(t + jnp.fmin(size.dt, stable), goal)
        u1, error = _stepped(lambda t, u: self._motion(t, u, {}), t, t1, u)
        error = jnp.mean((error / self._scales(u, u1) / self.accuracy.rtol) ** 2)
        stands, after = error <= 1, step_size.after(size, t1 - t, error, 5, longest)
        after = select(stands & (t1 == goal) & (after.dt < size.dt), size, after)
        row = jnp.where(stands & (t1 == goal), jnp.minimum(row + 1, len(self.t) - 1), row)
        probe = jnp.where(rate > 0, image / rate, probe)
        return _Point(jnp.where(stands, t1, t), jnp.where(stands, u1, u), after, probe, row), stands

    def _chunk(self, point: _Point) -> tuple[_Point, Array, Array]:
        """The point after it, its times and states from the first on, and the number of steps."""

        def trial(loop: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
            point, stands = self._onward(loop[0])
            count = loop[2] + stands
            return point, with_row(loop[1], count, jnp.append(point.t, point.u)), count, loop[3] + 1

        kept = jnp.zeros((_CHUNK + 1, len(point.u) + 1), point.u.dtype)
        first = (
            point,
            with_row(kept, jnp.int32(0), jnp.append(point.t, point.u)),
            jnp.int32(0),
            jnp.int32(0),
        )
        return lax.while_loop(lambda s: (s[0].t < self.end) & (s[3] < _CHUNK), trial, first)[:3]

    def _with_saves(self, back: _Back, t: Array, cotangents: Array) -> _Back:
        def one(back: _Back) -> _Back:
            row = back.row - 1
            return back._replace(adjoint=back.adjoint + row_of(cotangents, row), row=row)

        def is_due(back: _Back) -> Array:
            return (back.row > 0) & (row_of(self.t, jnp.maximum(back.row - 1, 0)) >= t)

        return lax.while_loop(is_due, one, back)

    def _across(self, back: _Back, earlier: Array, later: Array) -> _Back:
        """Back over one kept step. The solver's time is minus the true one."""
        values = {name: self.member.params[name] for name in self.sizes}

        def field(s: Array, y: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            motion, pull = jax.vjp(lambda u, varied: self._motion(-s, u, varied), y[0], values)
            by_state, by_values = pull(y[1])
            return -motion, by_state, jax.tree.map(jnp.multiply, by_values, self.sizes)

        def trial(loop: tuple[Array, Array, _Back, Array]) -> tuple[Array, Array, _Back, Array]:
            s, u, back, count = loop
            s1, y = jnp.minimum(s + back.size.dt, -earlier[0]), (u, back.adjoint, back.gradient)
            y1, (_, of_adjoint, of_gradient) = _stepped(field, s, s1, y)
            # The adjoint times a variable's scale has the units of the gradient.
            scales = self._scales(earlier[1:], later[1:])
            largest = jnp.stack(
                [abs(a).max() for a in (y1[1] * scales, *jax.tree.leaves(y1[2]))]
            ).max()
            errors = [abs(a).max() for a in (of_adjoint * scales, *jax.tree.leaves(of_gradient))]
            error = (
                jnp.stack(errors).max() / (largest + jnp.finfo(s.dtype).tiny) / self.accuracy.rtol
            ) ** 2
            stands, size = (
                error <= 1,
                step_size.after(back.size, s1 - s, error, 5, self.accuracy.max_dt),
            )
            size = select(stands & (s1 == -earlier[0]) & (size.dt < back.size.dt), back.size, size)
            s, (u, adjoint, gradient) = select(stands, (s1, y1), (s, y))
            has_failed = (
                back.has_failed | (count >= _MOST_TRIALS) | ~(size.dt > step_size.shortest_step(s))
            )
            return s, u, _Back(adjoint, gradient, size, back.row, has_failed), count + 1

        return lax.while_loop(
            lambda loop: (loop[0] < -earlier[0]) & ~loop[2].has_failed,
            trial,
            (-later[0], later[1:], back, jnp.int32(0)),
        )[2]

    def pulled_back(
        self, t0: Array, state: State, cotangents: Array
    ) -> tuple[Array, dict[str, Array]]:
        """The gradient by the start's position, and by each parameter times its size."""
        u = self.system.unpack(state.position)
        first = StepSize(step_size.first_step(t0, jnp.ones_like(t0)), jnp.float32(0))
        probe = jnp.cos(jnp.arange(len(u), dtype=u.dtype))
        point = _Point(t0, u, first, probe / jnp.linalg.norm(probe), jnp.int32(0))
        beginnings = jax.tree.map(lambda a: jnp.zeros((_CHUNKS, *a.shape), a.dtype), point)
        gradient = jax.tree.map(jnp.zeros_like, self.sizes)
        back = _Back(0 * u, gradient, first, jnp.int32(len(self.t)), jnp.array(False))

        def turn(loop: tuple[Array, Array, _Point, _Point, _Back]) -> tuple[Any, ...]:
            """One chunk onward; from the last one on, back over it too."""
            number, is_back, point, beginnings, back = loop
            after, kept, count = self._chunk(point)
            is_back |= after.t >= self.end

            def step_back(i: Array, back: _Back) -> _Back:
                later = row_of(kept, count - i)
                back = self._with_saves(back, later[0], cotangents)
                return self._across(back, row_of(kept, count - i - 1), later)

            back = lax.fori_loop(jnp.int32(0), jnp.where(is_back, count, 0), step_back, back)
            beginnings = with_row(beginnings, number, point)
            number += jnp.where(is_back, -1, 1).astype(number.dtype)
            earlier = jax.tree.map(lambda table: row_of(table, number.clip(0)), beginnings)
            back = back._replace(has_failed=back.has_failed | (number >= _CHUNKS))
            return number, is_back, select(is_back, earlier, after), beginnings, back

        start = (jnp.int32(0), jnp.array(False), point, beginnings, back)
        back = lax.while_loop(lambda loop: (loop[0] >= 0) & ~loop[4].has_failed, turn, start)[4]
        back = self._with_saves(back, t0, cotangents)
        found = (back.adjoint, back.gradient)
        return jax.tree.map(lambda a: jnp.where(back.has_failed, jnp.nan, a), found)
