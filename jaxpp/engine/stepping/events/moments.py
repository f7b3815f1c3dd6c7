"""One moment: comparisons flip, events act in their order, and may set off others.

Differentiating `at_moment` gives the saltation matrix. It moves the state on to the moment by a
delay that is zero but has the moment's derivative, and back by as much on the new motion.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Member, Sides, Vector
from jaxpp.engine.coordinates.positions import state_of
from jaxpp.engine.coordinates.rescaling import scaled, with_groups
from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.events.locating import Guards
from jaxpp.engine.stepping.interface import same_moment
from jaxpp.engine.system import System
from jaxpp.modeling.events import Jump, replaced
from jaxpp.modeling.thresholds import thresholds_of

_ROUNDING = 1e-13  # of a density; a result that is less below 0 is 0
# These are shares of the time that a guard takes to cross its blur.
_A_JUMP = 1e-4  # a gap that an event changes by less has not moved
_A_HAIR = 1e-2  # so long after its threshold, the comparisons in an event's `set` are judged


class Moment(NamedTuple):
    sides: Sides | None
    acted: Array  # (events,)
    negative: Array
    stopped: Array
    before: Array | None  # (events, variables): the state just before each that acted
    pinned: Array  # an event has put the state back on its threshold, and must act again at once


class _Onward(NamedTuple):
    """How the state would go on without the moment."""

    motion: Vector
    time: Array  # that the guards that fired take to cross their blur; 0 if none has

    def state(self, system: System, position: Vector, member: Member, share: float) -> Array:
        return guards.exact_state(system, _along(position, self.motion, share * self.time), member)


def _entry(table: np.ndarray, which: Array | int) -> Array | np.ndarray:
    if isinstance(which, int):
        return table[which]
    return jnp.any(table.T & (np.arange(len(table)) == which), -1)


def _landed(
    system: System, which: Array | int, t: Array, position: Vector, member: Member, onward: _Onward
) -> tuple[Vector, Array]:
    """The position after the event of that number, and whether a density would be negative."""
    dynamics, u, present = system.dynamics, system.unpack(position), system.unpack(member.present)
    x, size = system.densities(position, member), dynamics.equations.size
    targets = np.array([dynamics.mask(jump.targets)[:size] for jump in dynamics.jumps])
    changed, logs = _entry(targets, which), dynamics.is_log[:size]
    # Logarithms move by ratios, which are right at any rarity. The others need true zeros.
    exact = guards.exact_state(system, position, member)

    def applied(jump: Jump) -> tuple[Array, Array]:
        sides = None
        if jump.condition and jump.values and (asked := thresholds_of(jump.values, True)):
            # On the threshold itself, rounding would decide `where(a < limit, 0, a)`.
            later = onward.state(system, position, member, _A_HAIR)
            sides = asked.truths(asked(t + _A_HAIR * onward.time, later, member.params)[1])
        apply = functools.partial(jump.applied, t, p=member.params, sides=sides)
        return dynamics.exactly(apply, x), dynamics.exactly(apply, exact)

    rare, new = lax.switch(which, [functools.partial(applied, jump) for jump in dynamics.jumps])
    densities = dynamics.is_non_negative[:size] | dynamics.equations.per_capita
    negative = jnp.any(changed & densities & (new < -_ROUNDING * abs(exact)))
    plain = jnp.where(densities & (new < 0), 0, new)
    own = scaled(u[:size], rare / jnp.where(logs, x, 1), present[:size])
    after = jnp.concatenate([jnp.where(changed, jnp.where(logs, own, plain), u[:size]), u[size:]])
    grouped = dynamics.mask(i for group in dynamics.groups for i in group.members)[:size]
    if (touches := (targets & grouped).any(1)).any():
        regrouped = with_groups(system, after, jnp.where(rare < 0, 0, rare), position, member)
        after = jnp.where(_entry(touches, which), regrouped, after)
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
            listed = jump.after(t - 2 * same_moment(t), member.params)
            is_listed = listed <= t + 2 * same_moment(t)  # and not just due at the start
            time = jnp.where(is_due & is_listed, listed, time)
    time = jnp.where(jnp.isfinite(time), time, 0)
    return time - lax.stop_gradient(time)


def timing(
    t: Array, due: Array, watch: Guards | None, system: System, position: Vector, member: Member
) -> tuple[Vector, None]:
    """`_delay`, in the place of a position, so that any system can take its derivatives."""
    delay = _delay(system, t, due, watch, position, member)
    return tuple(jnp.broadcast_to(delay, u.shape) for u in position), None


def after_event(
    number: int, t: Array, system: System, position: Vector, member: Member
) -> tuple[Vector, Array]:
    """For a state that stands still around the event, as that of a map does."""
    still = _Onward(tuple(map(jnp.zeros_like, position)), jnp.zeros_like(t))
    return _landed(system, number, t, position, member, still)


def _along(position: Vector, motion: Vector, delay: Array) -> Vector:
    steady = (lax.stop_gradient(jnp.where(jnp.isfinite(k), k, 0)) for k in motion)
    return tuple(u + delay * k for u, k in zip(position, steady))


def at_moment(
    t: Array,
    due: Array,
    watch: Guards | None,
    keeps_states: bool,
    system: System,
    position: Vector,
    member: Member,
) -> tuple[Vector, Moment]:
    """`due` marks the events whose time it is, and `watch` has the guards that fired."""
    delay = _delay(system, t, due, watch, position, member)
    onward = _Onward(system.motion(t, position, member), _blurred_time(t, watch))
    position, now = _along(position, onward.motion, delay), t + delay
    before = position
    comparisons = None if watch is None else _Comparisons(system, now, member, watch)
    no = jnp.array(False)
    chain = _Chain(
        position=position,
        flips=comparisons and comparisons.flipped(position),
        acted=jnp.zeros(len(due), bool),
        negative=no,
        stopped=no,
        last=jnp.int32(-1),
        before=jnp.zeros((len(due), system.dynamics.equations.size), t.dtype)
        if keeps_states
        else None,
    )
    chain = _after_events(system, now, due, member, comparisons, chain, onward)
    position = chain.position
    sides, pinned = None, no
    if comparisons and chain.flips:
        sides, is_pressed = comparisons.settled(chain.flips, position)
        pinned = comparisons.pinned(chain, is_pressed, before, onward)
    motion = system.motion(t, position, member._replace(sides=sides))
    position = _along(position, motion, jnp.where(chain.stopped, 0, -delay))
    return position, Moment(
        sides=sides,
        acted=chain.acted,
        negative=chain.negative,
        stopped=chain.stopped,
        before=chain.before,
        pinned=pinned,
    )


def _blurred_time(t: Array, watch: Guards | None) -> Array:
    if watch is None:
        return jnp.zeros_like(t)
    is_met = watch.fired & watch.smooth & (watch.slope > 0)
    return jnp.max(jnp.where(is_met, watch.blur / jnp.where(is_met, watch.slope, 1), 0))


class _Flips(NamedTuple):
    """The sides of the comparisons, as they change within one moment."""

    sides: Sides
    gaps: Array
    crossed: Array  # the comparisons that flipped by the motion, and that no event has moved since
    holding: Array  # the conditions that are true
    turned: Array  # and those of them that have turned so within the moment


class _Chain(NamedTuple):
    """A moment, after some of its events."""

    position: Vector
    flips: _Flips | None
    acted: Array
    negative: Array
    stopped: Array
    last: Array  # the number of the event that acted last
    before: Array | None


def _after_events(
    system: System,
    t: Array,
    due: Array,
    member: Member,
    comparisons: "_Comparisons | None",
    chain: _Chain,
    onward: _Onward,
) -> _Chain:
    """Each acts at most once. One that is set off by a later one waits for the next round."""
    jumps = system.dynamics.jumps
    numbers, stops = np.arange(len(jumps)), np.array([jump.stops for jump in jumps], bool)
    conditions = [k for k, jump in enumerate(jumps) if jump.condition]

    def waiting(chain: _Chain) -> Array:
        wanted = due
        if chain.flips and conditions:
            wanted |= replaced(due, conditions, chain.flips.turned)
        return wanted & ~chain.acted & ~chain.stopped

    def act(chain: _Chain, which: Array | int) -> _Chain:
        position, negative = _landed(system, which, t, chain.position, member, onward)
        before = chain.before
        if before is not None:
            x = state_of(jnp, system.dynamics, system.located(chain.position, member))
            before = jnp.where((numbers == which)[:, None], x, before)
        return _Chain(
            position=position,
            before=before,
            flips=comparisons.moved(chain.flips, position) if comparisons and chain.flips else None,
            acted=chain.acted | (numbers == which),
            negative=chain.negative | negative,
            stopped=chain.stopped | _entry(stops, which),
            last=jnp.asarray(which, jnp.int32),
        )

    def act_in_turn(chain: _Chain) -> _Chain:
        turns = jnp.where(numbers > chain.last, numbers, numbers + len(jumps))
        return act(chain, jnp.argmin(jnp.where(waiting(chain), turns, 2 * len(jumps))))

    if len(jumps) <= 1:
        return select(waiting(chain)[0], act(chain, 0), chain) if jumps else chain
    return lax.while_loop(lambda chain: jnp.any(waiting(chain)), act_in_turn, chain)


class _Comparisons(NamedTuple):
    """Those of one member, at the time of a moment."""

    system: System
    t: Array
    member: Member
    watch: Guards

    def _at(self, position: Vector, sides: Sides) -> tuple[Array, Array]:
        gaps, holding = guards.compared(self.system, self.t, position, self.member, sides.a)
        return gaps, jnp.array(holding, bool)

    def flipped(self, position: Vector) -> _Flips:
        """With the guards that fired."""
        assert self.member.sides is not None
        (a, b), fired = self.member.sides, self.watch.fired
        gaps, holding = self._at(position, self.member.sides)
        crossed = fired[: len(a)]
        if self.system.dynamics.switches:
            a, b = jnp.where(fired[-1], b, a), jnp.where(fired[-2], a, b)
        flips = _Flips(
            sides=Sides(a ^ crossed, b ^ crossed),
            gaps=gaps,
            crossed=crossed,
            holding=holding,
            turned=jnp.zeros_like(holding),
        )
        # One comparison may choose the threshold of another.
        return self.moved(flips, position) if len(a) > 1 else self._noted(flips, position)

    def _noted(self, flips: _Flips, position: Vector) -> _Flips:
        _, holding = self._at(position, flips.sides)
        return flips._replace(holding=holding, turned=holding & (flips.turned | ~flips.holding))

    def moved(self, flips: _Flips, position: Vector) -> _Flips:
        """A comparison whose gap has jumped is read anew."""
        gaps, _ = self._at(position, flips.sides)
        changed = abs(gaps - flips.gaps) > _A_JUMP * self.watch.blur[: len(gaps)]
        truths = guards.truths(self.system.dynamics, gaps)
        flips = flips._replace(
            sides=Sides(*(jnp.where(changed, truths, side) for side in flips.sides)),
            gaps=jnp.where(changed, gaps, flips.gaps),
            crossed=flips.crossed & ~changed,
        )
        return self._noted(flips, position)

    def settled(self, flips: _Flips, position: Vector) -> tuple[Sides, Array]:
        """Where the new motion leads straight back, a switch slides and a condition flips again.

        With the comparisons that are on their threshold, and that the motion goes on crossing.
        """
        system, (a, b) = self.system, flips.sides
        member = self.member._replace(sides=flips.sides)
        motion = system.motion(self.t, position, member)
        slope = guards.read(system, self.t, position, motion, member).slope
        is_on_it = abs(self.watch.value) <= self.watch.blur  # and not thrown across it
        is_switch = np.arange(len(slope)) < len(system.dynamics.switches or ())
        least = jnp.where(is_switch, -guards.STILL * self.watch.slope, 0)
        back, is_switch = (
            flips.crossed & (is_on_it & (slope > least))[: len(a)],
            is_switch[: len(a)],
        )
        slides = back & is_switch & jnp.all(a == b)
        sides = Sides(a ^ (slides | (back & ~is_switch)), b ^ (back & ~is_switch))
        return sides, flips.crossed & (is_on_it & (slope < 0))[: len(a)]

    def pinned(self, chain: _Chain, is_pressed: Array, before: Vector, onward: _Onward) -> Array:
        """Whether an event would put a state from beyond its threshold back on it, too.

        An event that leaves the compared variables alone is on its threshold as well, but not that.
        """
        assert chain.flips is not None
        dynamics, params = self.system.dynamics, self.member.params
        t, x = self.t + onward.time, onward.state(self.system, before, self.member, 1)
        start, found = len(dynamics.switches or ()), jnp.array(False)
        conditional = [(k, jump) for k, jump in enumerate(dynamics.jumps) if jump.condition]
        for (k, jump), holds in zip(conditional, chain.flips.holding):
            assert jump.condition is not None
            own, start = slice(start, start + len(jump.condition)), start + len(jump.condition)
            if jump.values and not jump.stops:
                unset, reset = (
                    jump.condition(t, state, params)[1] for state in (x, jump.applied(t, x, params))
                )
                is_back = abs(reset) < _A_HAIR * abs(unset)
                found |= chain.acted[k] & holds & jnp.any(is_pressed[own] & is_back)
        return found & ~chain.stopped
