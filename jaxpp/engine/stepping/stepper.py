"""Moving one member through time: `diffeqsolve`, resumed until the member gets there.

A solve is cut into segments at save times, at switches of the forcing, and every `SEGMENT` steps.
Between segments a member's health is judged, so the inner loop does nothing but step.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.status import Status
from jaxpp.engine.stepping import course, guards, moments, solvers, switches
from jaxpp.engine.stepping.arithmetic import select
from jaxpp.engine.stepping.pace import Pace, shortest_step
from jaxpp.engine.system import Member, State, System
from jaxpp.modeling.dynamics import Role

SEGMENT = 4096
_STIFF_STEPS = 300_000  # an implicit solver takes about this many explicit steps to compile
_HOPELESS_STEPS = 1e10
_PATIENCE = 25  # segments in a row at a hopeless pace


class Accuracy(NamedTuple):
    """Settings that are ordinary arguments of a kernel, so that changing them compiles nothing."""

    rtol: Any
    atol: Any  # 0 for the default
    max_dt: Any
    max_steps: Any
    yields_if_stiff: Any


class Walker(NamedTuple):
    """A member on its way."""

    t: Array
    state: State
    slope: State
    pace: Pace
    status: Array
    steps: Array
    horizon: Array  # when the whole job ends, to foresee its cost
    switch: Array  # the forcing is smooth until then
    crawls: Array  # consecutive segments at a hopeless pace
    course: Any = None  # a `Course`, if the model has events or switches in the state
    noise: Any = None  # a `noisy.Clock`, if it has noise

    @property
    def halt(self) -> Array:
        """The next time that the solver must land on."""
        if self.course is None or not self.course.due.size:
            return self.switch
        return jnp.minimum(self.switch, self.course.due.min())

    @property
    def ok(self) -> Array:
        return self.status == Status.OK


@dataclass(frozen=True)
class _Field:
    """Equal for equal systems, so that JAX traces each field once."""

    system: System

    @functools.partial(jax.jit, static_argnums=0)
    def __call__(self, t: Array, state: State, member: Member) -> State:
        return self.system.field(t, state, member)


@dataclass(frozen=True)
class Stepper:
    """One member's system, solver and settings, inside a kernel."""

    system: System
    solver: Any  # as `solvers.prepared` gives it
    member: Member
    accuracy: Accuracy

    def slope(self, t: Array, state: State) -> State:
        return _Field(self.system)(t, state, self.member)

    def on(self, way: Any) -> "Stepper":
        """This stepper, with the comparisons held as a `Course` has them."""
        return self if way is None else replace(self, member=self.member._replace(sides=way.sides))

    def start(
        self, t: Array, state: State, horizon: Array, seen: Any = None, logs: bool = False
    ) -> Walker:
        """A walker at time `t`. `seen` is the first record for `System.observe`.

        If it `logs`, it keeps the times of its events.
        """
        t, zero = jnp.asarray(t, state.position[0].dtype), jnp.int32(0)
        dt = jnp.minimum(jnp.maximum(1e-4, 100 * shortest_step(t)), self.accuracy.max_dt)
        pace = Pace(dt, jnp.float32(0), zero, jnp.array(False), seen)
        horizon = jnp.asarray(horizon, t.dtype)
        switch = jnp.full_like(t, -jnp.inf if self._has_switches else jnp.inf)
        way = None
        if self.system.dynamics.is_hybrid:
            way = course.begin(self.system, t, state, self.member, logs)
        slope, steps = self.on(way).slope(t, state), jnp.zeros((), int)
        if way is not None and way.sides is not None:
            now = guards.with_slopes(
                self.system, t, state.position, slope.position, self.on(way).member
            )
            pace = pace._replace(watch=guards.begun(*now, t, way.last, 0 * t))
        return Walker(t, state, slope, pace, zero, steps, horizon, switch, zero, way)

    def advance(self, walker: Walker, t: Array, land: Any = True) -> Walker:
        """Go to time `t`; with `land` false, only as far as whole steps stay short of it."""

        def on_the_way(w: Walker) -> Array:
            reach = jnp.where(land, w.t, self.reach(w))
            return w.ok & (reach < t) & (w.t < t)

        return lax.while_loop(on_the_way, lambda w: self.segment(w, t, land), walker)

    def reach(self, walker: Walker) -> Array:
        """Where the next whole step ends."""
        return jnp.minimum(walker.t + walker.pace.next_step, walker.halt)

    def budget(self, walker: Walker, steps: Any) -> Any:
        """Steps for the next segment."""
        return steps

    def mean_step(self, before: Walker, after: Walker, budget: Array) -> Array:
        """Of a segment that used up its budget."""
        return (after.t - before.t) / budget

    def solved(self, walker: Walker, goal: Array, land: Array) -> Walker:
        """The walker after one `diffeqsolve`."""
        now, state, slope, pace = self._solve(walker, goal, land, walker.pace)
        switch = walker.switch
        if self._has_switches:
            jumped = now >= switch
            times = ((walker.t + now) / 2, now, now + 3 * switches.margin(now))
            state = self.system.across(state, times, self.member, jumped)
            now = jnp.where(jumped, times[2], now)
            switch = jnp.where(jumped, -jnp.inf, switch)
        tidied = self.system.tidy(state)
        if slope is None or self._has_switches or tidied is not state:
            slope = self.slope(now, tidied)
        used = walker.steps + (walker.pace.steps_left - pace.steps_left)
        return walker._replace(
            t=now, state=tidied, slope=slope, pace=pace, steps=used, switch=switch
        )

    def moved(self, walker: Walker, t: Array, land: Array) -> Walker:
        return self.solved(walker, jnp.minimum(t, walker.halt), land | (walker.halt < t))

    def segment(self, walker: Walker, t: Array, land: Any = True, steps: Any = SEGMENT) -> Walker:
        """One `diffeqsolve` toward `t`: at most `steps` steps, and none past a switch or pause."""
        switch, held = walker.switch, self.on(walker.course)
        if self._has_switches:
            stale = switch == -jnp.inf
            found = switches.next_of_any(self.system.dynamics, walker.t, self.member.params, stale)
            switch = jnp.where(stale, jnp.maximum(found, walker.t), switch)
        left = self.accuracy.max_steps - walker.steps
        budget = jnp.clip(left, 1, self.budget(walker, steps)).astype(jnp.int32)
        pace = walker.pace._replace(steps_left=budget, paused=jnp.array(False))
        moved = held.moved(walker._replace(switch=switch, pace=pace), t, jnp.asarray(land))
        mean_step = self.mean_step(walker, moved, budget)
        if self.system.dynamics.ending:
            moved = moments.without_the_ended(held, moved)
        if moved.course is None:
            return self._judged(moved, mean_step, t)
        moved = moments.through_moment(held, moved)
        moved = self.on(moved.course)._judged(moved, mean_step, t)
        stopped = moved.course.stopped & moved.ok  # then it is as good as at any later time
        slope = jax.tree.map(lambda k: jnp.where(stopped, 0, k), moved.slope)
        return moved._replace(t=jnp.where(stopped, jnp.inf, moved.t), slope=slope)

    @functools.cached_property
    def _has_switches(self) -> bool:
        driven = self.system.dynamics.driven
        return any(switches.has_switches(part, self.member.params) for part in driven)

    def _solve(
        self, walker: Walker, goal: Array, land: Array, pace: Pace
    ) -> tuple[Array, State, Any, Pace]:
        import diffrax

        from jaxpp.engine.stepping import tableaus
        from jaxpp.engine.stepping.control import Controller

        solver, unrolled = tableaus.for_diffrax(self.solver), solvers.is_explicit(self.solver)
        rtol, max_dt = self.accuracy.rtol, self.accuracy.max_dt
        control = Controller(self.system, rtol, max_dt, goal, land, pace)  # type: ignore
        solution = diffrax.diffeqsolve(
            tableaus.terms_for(solver, _Field(self.system)),
            solver,
            walker.t,
            np.array(np.inf, walker.t.dtype),
            None,  # diffrax checks dt0 and SaveAt(ts=) through host callbacks
            walker.state,
            self.member,
            saveat=diffrax.SaveAt(controller_state=True, solver_state=True),
            stepsize_controller=control,
            solver_state=walker.slope if unrolled else None,
            adjoint=tableaus.OpenEnded(),
            max_steps=None,
            throw=False,
        )
        t, state, slope = solution.solver_state  # type: ignore[misc]
        return t, state, slope if unrolled else None, solution.controller_state

    def _judged(self, walker: Walker, mean_step: Array, goal: Array) -> Walker:
        """The walker with its status after a segment."""
        system, pace, here = self.system, walker.pace, walker.state.position
        unpack, dtype = system.unpack, walker.t.dtype
        counted = unpack(self.member.present)
        scales = unpack(system.scales(here, here, self.member))
        outward = unpack(
            system.by_role(tuple(map(jnp.ones_like, here)), tuple(map(jnp.sign, here)))
        )
        change = jnp.where(counted, unpack(walker.slope.position) * outward / scales * pace.dt, 0)
        largest = float(jnp.finfo(dtype).max) * 1e-8
        limit = np.where(system.dynamics.is_log, np.log(largest), largest).astype(dtype)
        huge = jnp.any(counted & (unpack(here) * outward > limit))

        stalled = pace.dt < shortest_step(walker.t)
        at_pace = (pace.steps_left <= 0) & (walker.t < goal)
        foreseen = (walker.horizon - walker.t) / mean_step
        # The mark of stiffness: steps at the edge of stability, in which almost nothing changes.
        stiff = (
            (foreseen > _STIFF_STEPS) & (jnp.max(abs(change)) < 2e-3) & (walker.steps >= SEGMENT)
        )
        stiff &= self.accuracy.yields_if_stiff & (pace.dt < self.accuracy.max_dt)
        stiff &= self._fastest_rate(walker, scales, at_pace & stiff) * pace.dt > 1.5
        crawls = jnp.where(foreseen > _HOPELESS_STEPS, walker.crawls + 1, 0)
        crawls = jnp.where(at_pace, crawls, walker.crawls)
        verdicts = [
            (huge | (stalled & (jnp.max(change) > 1e-5) & ~pace.met_nan), Status.DIVERGED),
            (stalled & pace.met_nan, Status.NON_FINITE),
            (stalled | (crawls > _PATIENCE), Status.STEP_TOO_SMALL),
            (
                (walker.steps >= self.accuracy.max_steps) & (walker.t < walker.horizon),
                Status.MAX_STEPS,
            ),
            (at_pace & stiff, Status.STIFF),
        ]
        if system.can_leave:
            verdicts.insert(0, (system.is_outside(walker.t, here, self.member), Status.LEFT_DOMAIN))
        status = walker.status
        for holds, verdict in reversed(verdicts):
            status = jnp.where(holds, jnp.int32(verdict), status)
        if walker.course is not None:  # a fault of its events comes first
            status = jnp.where(walker.ok, status, walker.status)
        return walker._replace(status=status, crawls=crawls)

    def _fastest_rate(self, walker: Walker, scales: Array, needed: Array) -> Array:
        """The Jacobian's spectral radius, by power iteration on differences."""
        system, size = self.system, float(jnp.finfo(scales.dtype).eps) ** 0.4
        here, motion = system.unpack(walker.state.position), system.unpack(walker.slope.position)
        present = system.unpack(self.member.present)
        if system.dynamics.groups:  # where an absent group is followed, its stages can be stiff
            present |= system.dynamics.having(Role.GROUPED)

        def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            direction = carry[1] / jnp.max(abs(carry[1]))
            nudged = system.motion(
                walker.t, system.pack(here + size * scales * direction), self.member
            )
            return carry[0] + 1, jnp.where(present, system.unpack(nudged) - motion, 0) / (
                size * scales
            )

        first = (jnp.zeros((), int), jnp.asarray(np.cos(np.arange(len(here))), scales.dtype))
        return jnp.max(abs(lax.while_loop(lambda carry: needed & (carry[0] < 10), turn, first)[1]))

    def visit(
        self,
        walker: Walker,
        times: Array,
        count: Any,
        read: Any,
        leave: Any = None,
        exact: Any = None,
    ) -> tuple[Walker, Any]:
        """`read(walker)` at the first `count` of `times`; `leave(walker, row)` follows each.

        Each time is reached by a side step from the last whole step before it. That is dense
        output at the solver's full order, and it leaves the trajectory itself untouched. Where
        `exact` is false, that last step is read instead.
        """

        def turn(i: Array, carry: Any) -> Any:
            main, readings = carry
            row, aside = i // 2, i % 2 == 1
            moved = self.advance(main, times[row], aside if exact is None else aside & exact[row])
            main = main._replace(status=moved.status)
            if main.course is not None:  # at the very end, the events of the side step count too
                main = select(times[row] >= main.horizon, moved, main)
            main = select(aside, leave(main, row) if leave else main, moved)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            return main, jax.tree.map(write, readings, read(moved))

        blank = jax.tree.map(lambda a: jnp.zeros((len(times), *a.shape), a.dtype), read(walker))
        return lax.fori_loop(0, 2 * count, turn, (walker, blank))
