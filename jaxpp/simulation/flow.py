"""One member's path as a JAX function whose derivatives come from the variational equations."""

import functools
from typing import Any

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.stepping.assembly import driver_for
from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.interface import Accuracy, Carry, Setting
from jaxpp.engine.stepping.observers import Nothing
from jaxpp.engine.system import State, System
from jaxpp.errors import InputError
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.tracing.checking import unchecked


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(
    system: System,
    solver: Any,
    state: State,
    member: Member,
    t0: Array,
    t: Array,
    accuracy: Accuracy,
) -> tuple[State, Array, Array, Any]:
    """The state at each time (0 where it was not reached), which were reached, and the status.

    The last is the slopes, where the state alone does not give them: in a slide, or after a stop.
    """
    driver = driver_for(Setting(system, member, accuracy, Nothing()), solver)

    def read(carry: Carry) -> Any:
        parts = (carry.state, carry.slope if system.dynamics.is_hybrid else None)
        return jax.tree.map(lambda a: jnp.where(carry.ok, a, 0), parts), carry.ok

    carry, ((states, slopes), reached) = driver.visit(
        driver.start(t0, state, t[-1]), t, len(t), read
    )
    return states, reached, carry.status, slopes


@functools.partial(flow.defjvp, symbolic_zeros=True)
@unchecked
def _flow_derivative(system: System, solver: Any, primals: Any, tangents: Any) -> Any:
    """Solve for the whole Jacobian, then apply it.

    Being linear in the tangents, this serves forward and reverse mode alike, with no step limit
    and no stored steps. A failed member's Jacobian is 0, so it cannot spoil a batch's gradient.
    """
    state, member, t0, t, accuracy = primals
    d_state, d_member, d_t0, d_t, _ = tangents

    def moves(tangent: Any) -> bool:
        return not isinstance(tangent, SymbolicZero)

    def filled(tangent: Any) -> Array:
        return tangent if moves(tangent) else jnp.zeros(tangent.shape, tangent.dtype)

    names = [name for name, tangent in d_member.params.items() if moves(tangent)]
    if system.dynamics.diffusion:
        _require_smooth(system.dynamics, names, moves(d_t0) or moves(d_t))
    d_start = None
    if moves(d_t0) or any(map(moves, jax.tree.leaves(d_state))) or not names:
        slope = jax.tree.map(
            lambda k: jnp.where(jnp.isfinite(k), k, 0), system.field(t0, state, member)
        )
        d_start = jax.tree.map(lambda d, k: filled(d) - k * filled(d_t0), d_state, slope)
    inputs = (None if d_start is None else state, {name: member.params[name] for name in names})
    flat, unravel = jax.flatten_util.ravel_pytree(inputs)
    # Seeds as large as the parameters themselves give every column a like size.
    sizes = (
        jax.tree.map(jnp.ones_like, inputs[0]),
        jax.tree.map(lambda p: jnp.where(p == 0, 1, abs(p)), inputs[1]),
    )
    size = jax.lax.stop_gradient(jax.flatten_util.ravel_pytree(sizes)[0])
    seeds, directions = jax.vmap(unravel)(jnp.diag(size))
    if seeds is None:
        seeds = jax.tree.map(lambda a: jnp.zeros((flat.size, *a.shape), a.dtype), state)
    states, reached, status, given = flow(
        Sensitive(system.dynamics, system, stacked=True),
        solver,
        State(state.position, (state.extra, seeds)),
        member._replace(extra=(member.extra, directions)),
        *(t0, t, accuracy),
    )
    (extra, jacobian), changes = states.extra, (d_start, {k: d_member.params[k] for k in names})
    weights = jnp.concatenate([a.ravel() for a in jax.tree.leaves(changes)]) / size
    change = jax.tree.map(lambda j: jnp.tensordot(j, weights, (1, 0)), jacobian)
    states = State(states.position, extra)
    given = given and State(given.position, given.extra[0])
    if moves(d_t):
        slopes = given or jax.vmap(system.field, (0, 0, None))(t, states, member)
        slopes = jax.tree.map(lambda k: jnp.where(reached, k.T, 0), slopes)
        change = jax.tree.map(lambda c, k: c + (k * d_t).T, change, slopes)
    still = [np.zeros(a.shape, jax.dtypes.float0) for a in (reached, status)]
    return (states, reached, status, given), (change, *still, jax.tree.map(jnp.zeros_like, given))


def _require_smooth(dynamics: Dynamics, names: list[str], by_time: bool) -> None:
    """A noisy path has no derivative by anything that moves a time."""
    timing = {name for jump in dynamics.jumps if jump.times for name in jump.times.reads}
    causes = ["t or t0"] * by_time + [
        f"{name}, which times an event" for name in names if name in timing
    ]
    causes += ["anything, where it crosses a threshold"] * bool(guards.watched(dynamics))
    if causes:
        raise InputError(
            f"A noisy path has no derivative by {causes[0]}. Compare the means of many paths "
            "instead, with pp.simulate and shared_noise=True."
        )
