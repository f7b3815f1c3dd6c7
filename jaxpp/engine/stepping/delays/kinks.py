"""The kinks of a delay equation's solution, and their echoes.

If derivative k of the state jumps at some time, then derivative k + 1 jumps when a lag reaches that
time. Steps end at each such echo, until the kinks are smoother than the method (Bellen and Zennaro
2003, chapter 4). The start, an event and a break in the forcing each begin such a line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates import lagged
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.past import SMOOTH, Past, closeness
from jaxpp.engine.stepping import breakpoints
from jaxpp.engine.stepping.branching import when
from jaxpp.engine.stepping.interface import Carry, Scalar, Setting
from jaxpp.engine.system import State, System
from jaxpp.modeling.delays import Delays

# Each lag echoes each kink, so with many lags the smoother ones are left to the error control.
_MOST_FOLLOWED = 200  # echoes of one jump
_SAME_SLOPE = 1e3  # tolerances
_BISECTIONS = 60


class Kinks(NamedTuple):
    """The piece of the carry."""

    order: Scalar  # of a kink at the present time that is yet to be entered
    t: Scalar  # at which the last segment ended
    slope: Array  # of the position there


def highest_order(delays: Delays, method_order: int) -> int:
    counts = np.cumprod(
        (delays.lags + np.arange(1, method_order + 1)) / np.arange(1, method_order + 1)
    )
    return max(int((counts <= _MOST_FOLLOWED).sum()), 2)


def _delays(setting: Setting) -> Delays:
    assert setting.system.dynamics.delays is not None
    return setting.system.dynamics.delays


def next_in_history(setting: Setting, after: Scalar, t0: Scalar, needed: Array) -> Scalar:
    """The history's own next jump or bend, if there is one before the start; else infinity."""
    history, params = _delays(setting).history, setting.member.params
    if history is None or not breakpoints.has_breakpoints(history, params):
        return jnp.full_like(t0, jnp.inf)
    found = breakpoints.next_breakpoint(history, after, params, needed & (after < t0))
    return jnp.where(
        needed & (found < t0 - closeness(t0, found)), jnp.maximum(found, after), jnp.inf
    )


def entered(setting: Setting, carry: Carry, highest: int) -> Carry:
    """With an entry for whatever has jumped since the last segment."""
    past, kinks, system = carry.of(Past), carry.of(Kinks), setting.system
    pairs = zip(*map(jax.tree.leaves, (carry.state, past.values.left)))
    has_jumped = jnp.any(jnp.stack([jnp.any(new != old) for new, old in pairs]))
    slope = system.unpack(carry.slope.position)
    has_turned = jnp.any(
        abs(slope - kinks.slope) > _SAME_SLOPE * setting.accuracy.rtol * abs(slope).max()
    )
    order = jnp.where(
        has_jumped, 0, jnp.where(has_turned, 1, jnp.where(carry.t != kinks.t, 2, SMOOTH))
    )
    order = jnp.minimum(order, kinks.order)
    is_kink, moment = order <= highest, past.values.moment
    zero = jax.tree.map(jnp.zeros_like, moment)
    if _delays(setting).chains and system.dynamics.jumps:
        carry = carry._replace(
            state=system.changed(carry.state, setting.held(carry), _with_moved_links)
        )
    rest = [zero] * (len(past.values.ahead) - 1)
    past = past.with_entry(carry.t, 0 * carry.t, order, [moment, *rest], is_kink).with_moment(zero)
    highs = jnp.where(is_kink & (carry.t > past.lows), jnp.minimum(past.highs, carry.t), past.highs)
    return carry.with_piece(past._replace(highs=highs))


def _with_moved_links(system: System, state: State, member: Member) -> State:
    """For their derivatives: had a jump come later, the links would have followed the old state."""
    values = member.past.values
    before, after = (
        lax.stop_gradient(lagged.link_motion(system, position, state.extra, member))
        for position in (values.left.position, state.position)
    )
    delay = values.moment.position[0].ravel()[0]
    links = zip(state.extra, before, after)
    return State(state.position, tuple(link + (a - b) * delay for link, a, b in links))


def have_left(setting: Setting, past: Past, t: Scalar) -> tuple[Array, Array]:
    """For each lag, whether it has reached the kink after its stretch, and the one before."""
    earlier = _delays(setting).earlier(t, setting.member.params)
    onward = earlier >= past.highs - closeness(t, past.highs)
    return onward, earlier < past.lows - 3 * closeness(t, past.lows)


def up_to_an_echo(setting: Setting, past: Past, t: Scalar, wanted: Scalar) -> Scalar:
    """The end of a step from `t`: `wanted`, unless a lag meets a kink sooner."""
    delays = _delays(setting)
    if delays.are_fixed:
        lags = -delays.earlier(0 * t, setting.member.params)
        return jnp.minimum(wanted, (past.highs + lags).min(initial=jnp.inf))

    def is_beyond(time: Scalar) -> Array:
        return jnp.any(jnp.logical_or(*have_left(setting, past, time)))

    def halved(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        return select(is_beyond(middle), (ends[0], middle), (middle, ends[1]))

    def located(end: Scalar) -> Scalar:
        return jnp.where(is_beyond(end), lax.fori_loop(0, _BISECTIONS, halved, (t, end))[1], end)

    return when(is_beyond(wanted), located, wanted)


class _Around(NamedTuple):
    """The kinks at one time, and their neighbours."""

    order: Scalar  # the lowest
    entry: Scalar  # which has it
    previous: Scalar
    next: Scalar


def _around(past: Past, time: Scalar, width: Scalar) -> _Around:
    def look(entry: Scalar, known: _Around) -> _Around:
        order, start = past.row(past.orders, entry), past.row(past.starts, entry)
        start = jnp.where(order < SMOOTH, start, jnp.nan)
        is_lower = (abs(start - time) <= width) & (order < known.order)
        return _Around(
            order=jnp.where(is_lower, order, known.order),
            entry=jnp.where(is_lower, entry, known.entry),
            previous=jnp.where(start < time - width, start, known.previous),
            next=jnp.where(start > time + width, jnp.minimum(start, known.next), known.next),
        )

    never = jnp.full_like(time, jnp.inf)
    first = jnp.where(
        jnp.isfinite(time), jnp.maximum(past.entries - past.room + 1, 0), past.entries
    )
    return lax.fori_loop(
        first, past.entries, look, _Around(jnp.int32(SMOOTH), first, -never, never)
    )


def echoed(setting: Setting, carry: Carry) -> Carry:
    """After one lag has passed a kink, if any has reached one. The others follow in turn."""
    past, delays, t = carry.of(Past), _delays(setting), carry.t
    onward, backward = have_left(setting, past, t)
    passes = (jnp.arange(delays.lags) == jnp.argmax(onward | backward)) & (onward | backward)
    happens, goes_on = jnp.any(passes), jnp.any(passes & onward)
    kink = jnp.where(passes, jnp.where(onward, past.highs, past.lows), -jnp.inf).max()
    width = closeness(t, kink)
    around = _around(past, kink, 2 * width)
    following = jnp.minimum(around.next, next_in_history(setting, kink + width, past.t0, goes_on))
    lows = jnp.where(goes_on, kink + width, around.previous + width)
    highs = jnp.where(goes_on, following, kink - width)
    after = past._replace(
        lows=jnp.where(passes, lows, past.lows), highs=jnp.where(passes, highs, past.highs)
    )
    is_entered = around.order < SMOOTH  # or else it is the history's own, which may be a jump

    def with_moved_echo(system: System, state: State, member: Member) -> State:
        """For derivatives: had the echo come later, the old motion would have gone on."""
        moment = member.past.row(member.past.values.ring[0].position[0], around.entry).ravel()[0]

        def earlier(t: Scalar) -> Scalar:
            return jnp.where(passes, delays.earlier(t, member.params), 0).sum()

        time, pace = jax.jvp(earlier, (t,), (jnp.ones_like(t),))
        gap = jnp.where(is_entered, moment, 0) - (time - lax.stop_gradient(time))
        delay = jnp.where(happens, gap / lax.stop_gradient(jnp.where(happens, pace, 1)), 0)
        later = member._replace(past=member.past._replace(lows=after.lows, highs=after.highs))
        old, new = (lax.stop_gradient(system.field(t, state, one)) for one in (member, later))
        return jax.tree.map(
            lambda y, a, b: y + delay * jnp.where(jnp.isfinite(a - b), a - b, 0), state, old, new
        )

    if setting.system.has_tangents:
        carry = carry._replace(
            state=setting.system.changed(carry.state, setting.held(carry), with_moved_echo)
        )
    order = jnp.where(happens, jnp.where(is_entered, around.order, 0) + 1, SMOOTH)
    return carry.with_piece(after).with_piece(
        carry.of(Kinks)._replace(order=order.astype(jnp.int32))
    )
