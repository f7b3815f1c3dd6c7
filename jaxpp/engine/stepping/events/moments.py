"""One moment: comparisons flip, events act in their order, and may set off others.

Differentiating `at_moment` gives the saltation matrix. It moves the state on to the moment by a
delay that is zero but has the moment's derivative, and back by as much on the new motion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Member, Sides, Vector
from jaxpp.engine.coordinates.rescaling import scaled, with_groups
from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.events.locating import Guards
from jaxpp.engine.stepping.interface import same_moment
from jaxpp.engine.system import System
from jaxpp.modeling.events import Jump

_ROUNDING = 1e-13  # of a density; a result that is less below 0 is 0


class Moment(NamedTuple):
    sides: Sides | None
    acted: Array  # (events,)
    negative: Array
    stopped: Array


def landed(
    system: System, jump: Jump, t: Array, position: Vector, member: Member
) -> tuple[Vector, Array]:
    """The position after an event, and whether that would make a density negative."""
    dynamics, u, present = system.dynamics, system.unpack(position), system.unpack(member.present)
    x, size = system.densities(position, member), dynamics.equations.size
    changed, logs = dynamics.mask(jump.targets)[:size], dynamics.is_log[:size]
    # Logarithms move by ratios, which are right at any rarity. The others need true zeros.
    rare = jump.applied(t, x, member.params)
    exact = guards.exact_state(system, position, member)
    new = jump.applied(t, exact, member.params)
    densities = dynamics.is_non_negative[:size] | dynamics.equations.per_capita
    negative = jnp.any(changed & densities & (new < -_ROUNDING * abs(exact)))
    plain = jnp.where(densities & (new < 0), 0, new)
    own = scaled(u[:size], rare / jnp.where(logs, x, 1), present[:size])
    after = jnp.concatenate([jnp.where(changed, jnp.where(logs, own, plain), u[:size]), u[size:]])
    if any(changed[list(group.members)].any() for group in dynamics.groups):
        after = with_groups(system, after, jnp.where(rare < 0, 0, rare), position, member)
    return system.pack(after if system.tracks_absent else jnp.where(present, after, u)), negative


def _delay(
    system: System,
    t: Array,
    due: Array,
    watch: Guards | None,
    position: Vector,
    member: Member,
) -> Array:
    """Zero, with the derivative of the moment's time."""
    time = jnp.zeros_like(t)
    if watch is not None:
        first = (jnp.arange(len(watch.fired)) == jnp.argmax(watch.fired)) & watch.fired
        first &= watch.smooth & (watch.slope > 0)
        value = guards.values(system, t, position, member)
        time = jnp.sum(jnp.where(first, -value, 0) / jnp.where(first, watch.slope, 1))
    for jump, is_due in reversed(list(zip(system.dynamics.jumps, due))):
        if jump.times:
            time = jnp.where(is_due, jump.after(t - 2 * same_moment(t), member.params), time)
    time = jnp.where(jnp.isfinite(time), time, 0)
    return time - lax.stop_gradient(time)


def _along(position: Vector, motion: Vector, delay: Array) -> Vector:
    steady = (lax.stop_gradient(jnp.where(jnp.isfinite(k), k, 0)) for k in motion)
    return tuple(u + delay * k for u, k in zip(position, steady))


def at_moment(
    t: Array,
    due: Array,
    watch: Guards | None,
    system: System,
    position: Vector,
    member: Member,
) -> tuple[Vector, Moment]:
    """`due` marks the events whose time it is, and `watch` has the guards that fired."""
    jumps, delay = system.dynamics.jumps, _delay(system, t, due, watch, position, member)
    position, now = _along(position, system.motion(t, position, member), delay), t + delay
    flips = _Flips(system, now, position, member, watch) if watch is not None else None
    acted, negative, stopped = [jnp.array(False)] * len(jumps), jnp.array(False), jnp.array(False)
    conditions = [k for k, jump in enumerate(jumps) if jump.condition]
    # An event can set off one that stands before it, which then acts in the next round.
    for round_ in range(1 + len(conditions) * (len(jumps) > 1)):
        for k, jump in enumerate(jumps):
            if round_ and not jump.condition:
                continue
            acts = flips.turned(conditions.index(k)) if flips and jump.condition else due[k]
            acts &= ~acted[k] & ~stopped
            after, below = landed(system, jump, now, position, member)
            position, acted[k] = select(acts, after, position), acted[k] | acts
            negative, stopped = negative | (acts & below), stopped | (acts & jump.stops)
            if flips and jump.targets:
                flips.moved_to(position)
    sides = flips.settled(position) if flips else None
    motion = system.motion(t, position, member._replace(sides=sides))
    position = _along(position, motion, jnp.where(stopped, 0, -delay))
    outcome = Moment(sides=sides, acted=jnp.array(acted, bool), negative=negative, stopped=stopped)
    return position, outcome


class _Flips:
    """The sides of the comparisons, as they change within one moment."""

    def __init__(
        self, system: System, t: Array, position: Vector, member: Member, watch: Guards
    ) -> None:
        assert member.sides is not None
        self.system, self.t, self.member, self.position = system, t, member, position
        (a, b), count = member.sides, len(member.sides.a)
        self.gaps, self.were = guards.compared(system, t, position, member, a)
        self.crossed, self.blur = watch.fired[:count], watch.blur[:count]
        self.on_it = abs(watch.value[:count]) <= self.blur  # and not thrown across it
        if system.dynamics.switches:
            a, b = jnp.where(watch.fired[-1], b, a), jnp.where(watch.fired[-2], a, b)
        self.sides = Sides(a ^ self.crossed, b ^ self.crossed)
        self.pending = [jnp.array(False)] * len(self.were)
        if count > 1:  # one comparison may choose the threshold of another
            self.moved_to(position)
        else:
            self.note()

    def note(self) -> None:
        """Remember the conditions that have turned true, for as long as they stay so."""
        now = guards.compared(self.system, self.t, self.position, self.member, self.sides.a)[1]
        self.pending = [n & (p | ~w) for n, p, w in zip(now, self.pending, self.were)]
        self.were = now

    def turned(self, condition: int) -> Array:
        return self.pending[condition]

    def moved_to(self, position: Vector) -> None:
        """A comparison whose gap has jumped is read anew."""
        gaps = guards.compared(self.system, self.t, position, self.member, self.sides.a)[0]
        changed, truth = (
            abs(gaps - self.gaps) > self.blur,
            guards.truths(self.system.dynamics, gaps),
        )
        self.sides = Sides(*(jnp.where(changed, truth, side) for side in self.sides))
        self.crossed, self.position = self.crossed & ~changed, position
        self.gaps = jnp.where(changed, gaps, self.gaps)
        self.note()

    def settled(self, position: Vector) -> Sides:
        """Where the new motion leads straight back, a switch slides and a condition flips again."""
        system, (a, b) = self.system, self.sides
        member = self.member._replace(sides=self.sides)
        motion = system.motion(self.t, position, member)
        back = (
            self.crossed
            & self.on_it
            & (guards.read(system, self.t, position, motion, member).slope[: len(a)] > 0)
        )
        is_switch = jnp.arange(len(a)) < len(system.dynamics.switches or ())
        slides = back & is_switch & jnp.all(a == b)
        return Sides(a ^ (slides | (back & ~is_switch)), b ^ (back & ~is_switch))
