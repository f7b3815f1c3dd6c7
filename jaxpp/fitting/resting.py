"""A start at the stable equilibrium, for each candidate, with its derivative by the parameters.

Implicit Euler steps of growing length follow the flow at first, and end as Newton's method
(pseudo-transient continuation; Kelley and Keyes 1998). The equations are frozen at the start's
time, and have no events.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.analysis.equilibria import spectra
from jaxpp.analysis.equilibria.linearization import linearize
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Dynamics

_MOST_STEPS = 200
_GROWTH = 1.5  # of a step that changed little
_NEWTON = 1e8  # times the first step: from here on the step's length no longer matters
_ARRIVED = 1e-11
_NEUTRAL = 1e-9  # of the largest eigenvalue: a smaller real part does not make it stable

_Walk = tuple[Array, Array, Array, Array]  # the point, the step's length, its change, the count


class _Rest(Record):
    position: np.ndarray
    change: np.ndarray
    jacobian: np.ndarray
    arrived: np.ndarray


@Kernel
def _resting(lane: Lane, own: tuple[Array, dict[str, Array]], _: object) -> _Rest:
    (t0, direction), system = own, lane.system
    packed, member = lane.member()
    start, present = system.unpack(packed), system.unpack(member.present)
    is_log, identity = system.dynamics.is_log, jnp.eye(len(start))

    def motion(u: Array, varied: dict[str, Array]) -> Array:
        own = member._replace(params={**member.params, **varied})
        return jnp.where(present, system.unpack(system.motion(t0, system.pack(u), own)), -u)

    def jacobian(u: Array) -> Array:
        return jax.jacfwd(motion)(u, {})

    def scales(u: Array) -> Array:
        return jnp.where(is_log, 1, abs(u) + 1e-6 * jnp.where(start == 0, 1, abs(start)))

    relative = jacobian(start) * scales(start) / scales(start)[:, None]
    first = 0.3 / (abs(relative).max() + abs(motion(start, {}) / scales(start)).max() + 1e-300)

    def step(walk: _Walk) -> _Walk:
        u, length, _, count = walk
        move = jnp.linalg.solve(identity / length - jacobian(u), motion(u, {}))
        # No density changes by more than a factor of e, or loses more than nine tenths.
        fall = jnp.where(system.dynamics.is_non_negative, -move / (0.9 * scales(u)), 0)
        excess = jnp.where(is_log, abs(move), fall).max()
        longer = jnp.where(excess > 1, 0.7, jnp.where(excess > 0.01, _GROWTH, _GROWTH**4))
        size = abs(move / scales(u)).max()
        return u + move / jnp.maximum(excess, 1), length * longer, size, count + 1

    def has_arrived(walk: _Walk) -> Array:
        return (walk[2] < _ARRIVED) & (walk[1] > _NEWTON * first)

    end = lax.while_loop(
        lambda walk: ~has_arrived(walk) & (walk[3] < _MOST_STEPS) & jnp.isfinite(walk[2]),
        step,
        (start, first, jnp.ones_like(first), jnp.int32(0)),
    )
    u, values = end[0], {name: member.params[name] for name in direction}
    push = jax.jvp(lambda varied: motion(u, varied), (values,), (direction,))[1]
    decay = 1 if system.dynamics.next else 1 / first  # stands in for those that are absent
    return _Rest.traced(
        position=jnp.where(present, u, -jnp.inf),
        change=-jnp.linalg.solve(jacobian(u), push),
        jacobian=jnp.where(present[:, None] & present, jacobian(u), -identity * decay),
        arrived=has_arrived(end),
    )


def _are_stable(
    dynamics: Dynamics, plan: Plan, members: Members, t0: np.ndarray, rest: _Rest, rows: np.ndarray
) -> np.ndarray:
    roots = np.linalg.eigvals(rest.jacobian[rows])
    if dynamics.next:
        return abs(1 + roots).max(1) < 1 - _NEUTRAL
    leading = roots.real.max(1)
    if dynamics.delays:
        there = members.at(np.where(rows[:, None], rest.position, members.position))
        leading = spectra.abscissae(dynamics, linearize(dynamics, plan, there, t0), rows)[0][rows]
    return leading < -_NEUTRAL * abs(roots).max(1)


def at_rest(
    system: System, plan: Plan, members: Members, t0: np.ndarray, direction: dict[str, np.ndarray]
) -> tuple[Members, np.ndarray]:
    """The members at the equilibrium that their starts lead to, and its change along `direction`.

    Where none is found with the same species present, or it is not stable, they are at NaN.
    """
    rest = _resting(System(system.dynamics), plan.explicit(), members, (t0, direction), width=64)
    found = rest.arrived & np.isfinite(rest.jacobian).all((1, 2))
    found[found] = _are_stable(system.dynamics, plan, members, t0, rest, found)
    return members.at(np.where(found[:, None], rest.position, np.nan)), np.nan_to_num(rest.change)
