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
from jaxpp.simulation import adjoint
from jaxpp.simulation.linear_maps import LinearMap

MOST_DIRECTIONS = 24  # inputs for which the whole Jacobian is the quickest way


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

    The last is the slopes, where the state alone does not give them: in a slide, after a stop, or
    with delays.
    """
    driver = driver_for(Setting(system, member, accuracy, Nothing()), solver)

    def read(carry: Carry) -> Any:
        has_own_slopes = system.dynamics.is_hybrid or system.dynamics.delays
        parts = (carry.state, carry.slope if has_own_slopes else None)
        return jax.tree.map(lambda a: jnp.where(carry.ok, a, 0), parts), carry.ok

    carry, ((states, slopes), reached) = driver.visit(
        driver.start(t0, state, t[-1]), t, len(t), read
    )
    return states, reached, carry.status, slopes


def _sizes(values: Any) -> Any:
    """Seeds as large as the parameters themselves give every column a like size."""
    return jax.lax.stop_gradient(jax.tree.map(lambda p: jnp.where(p == 0, 1, abs(p)), values))


def _with_tangents(
    system: System, solver: Any, primals: Any, seeds: Any, directions: Any, stacked: bool
) -> Any:
    state, member, *rest = primals
    states, reached, status, given = flow(
        Sensitive(system.dynamics, system, stacked),
        solver,
        State(state.position, (state.extra, seeds)),
        member._replace(extra=(member.extra, directions)),
        *rest,
    )
    given = given and State(given.position, given.extra[0])
    return (State(states.position, states.extra[0]), reached, status, given), states.extra[1]


def _by_few(system: System, solver: Any, primals: Any, changes: Any) -> tuple[Any, State]:
    """The results of `flow`, and their change for those of the start (or None) and parameters."""
    state, member = primals[:2]
    start = None if changes[0] is None else jax.tree.map(jnp.ones_like, state)
    size, unravel = jax.flatten_util.ravel_pytree(
        (start, _sizes({k: member.params[k] for k in changes[1]}))
    )
    seeds, directions = jax.vmap(unravel)(jnp.diag(size))
    if seeds is None:
        seeds = jax.tree.map(lambda a: jnp.zeros((size.size, *a.shape), a.dtype), state)
    outputs, jacobian = _with_tangents(system, solver, primals, seeds, directions, stacked=True)
    weights = jnp.concatenate([a.ravel() for a in jax.tree.leaves(changes)]) / size
    return outputs, jax.tree.map(lambda j: jnp.tensordot(j, weights, (1, 0)), jacobian)


def _by_many(system: System, solver: Any, primals: Any, changes: Any) -> tuple[Any, State]:
    """As `_by_few`. Forward mode solves for its one direction, and reverse mode for the adjoint.

    Only a derivative of a higher order solves for the whole Jacobian.
    """
    outputs, (d_start, d_params) = flow(system, solver, *primals), changes
    d_start = jax.tree.map(jnp.zeros_like, primals[0]) if d_start is None else d_start
    vector = jnp.concatenate([a.ravel() for a in jax.tree.leaves((d_start, d_params))])
    shapes = jax.eval_shape(lambda: (d_start, d_params))
    constants, tree = jax.tree.flatten((primals, outputs[1]))

    def parted(vector: Array) -> Any:
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        return jax.flatten_util.ravel_pytree(zeros)[1](vector)

    def as_array(states: State) -> Array:
        return jax.vmap(system.unpack)(states.position)

    def forward(constants: Any, vector: Array) -> Array:
        primals, (seed, direction) = jax.tree.unflatten(tree, constants)[0], parted(vector)
        # The error control takes a tangent to be about 1 in size.
        sizes = _sizes({name: primals[1].params[name] for name in direction})
        shares = jax.tree.leaves((seed, jax.tree.map(jnp.divide, direction, sizes)))
        length = jnp.stack([abs(share).max() for share in shares]).max()
        seed, direction = parted(vector / jnp.where(length > 0, length, 1))
        return length * as_array(_with_tangents(system, solver, primals, seed, direction, False)[1])

    def backward(constants: Any, cotangents: Array) -> Array:
        (state, member, t0, t, accuracy), reached = jax.tree.unflatten(tree, constants)
        sizes = _sizes({name: member.params[name] for name in shapes[1]})
        equation = adjoint.Adjoint(
            system, member, sizes, t, jnp.where(reached, t, t0).max(), accuracy
        )
        by_start, by_params = equation.pulled_back(
            t0, state, jnp.where(reached[:, None], cotangents, 0)
        )
        gradient = (State(system.pack(by_start)), jax.tree.map(jnp.divide, by_params, sizes))
        return jnp.concatenate([a.ravel() for a in jax.tree.leaves(gradient)])

    def smooth(constants: Any, vector: Array) -> Array:
        primals = jax.tree.unflatten(tree, constants)[0]
        return as_array(_by_few(system, solver, primals, parted(vector))[1])

    image = (len(outputs[1]), system.dynamics.size)
    linear = LinearMap(
        unchecked(forward), unchecked(backward), unchecked(smooth), (vector.shape, image)
    )
    return outputs, State(jax.vmap(system.pack)(linear(list(map(jnp.asarray, constants)), vector)))


@functools.partial(flow.defjvp, symbolic_zeros=True)
@unchecked
def _flow_derivative(system: System, solver: Any, primals: Any, tangents: Any) -> Any:
    """By few inputs: solve for the whole Jacobian, then apply it. By many, see `_by_many`.

    Being linear in the tangents, this serves forward and reverse mode alike, with no step limit
    and no stored steps. A failed member's Jacobian is 0, so it cannot spoil a batch's gradient.
    """
    state, member, t0, t, _ = primals
    d_state, d_member, d_t0, d_t, _ = tangents

    def moves(tangent: Any) -> bool:
        return not isinstance(tangent, SymbolicZero)

    def filled(tangent: Any) -> Array:
        return tangent if moves(tangent) else jnp.zeros(tangent.shape, tangent.dtype)

    names = [name for name, tangent in d_member.params.items() if moves(tangent)]
    _require_derivatives(system, names, moves(d_t0), moves(d_t))
    if system.dynamics.diffusion:
        _require_smooth(system.dynamics, names, moves(d_t0) or moves(d_t))
    d_start = None
    if moves(d_t0) or any(map(moves, jax.tree.leaves(d_state))) or not names:
        slope = jax.tree.map(
            lambda k: jnp.where(jnp.isfinite(k), k, 0), system.field(t0, state, member)
        )
        d_start = jax.tree.map(lambda d, k: filled(d) - k * filled(d_t0), d_state, slope)
    changes = (d_start, {name: d_member.params[name] for name in names})
    count = sum(leaf.size for leaf in jax.tree.leaves(changes))
    is_many = count > MOST_DIRECTIONS and names and adjoint.can_take(system, solver, member)
    outputs, change = (_by_many if is_many else _by_few)(system, solver, primals, changes)
    states, reached, status, given = outputs
    if moves(d_t):
        slopes = given or jax.vmap(system.field, (0, 0, None))(t, states, member)
        slopes = jax.tree.map(lambda k: jnp.where(reached, k.T, 0), slopes)
        change = jax.tree.map(lambda c, k: c + (k * d_t).T, change, slopes)
    still = [np.zeros(a.shape, jax.dtypes.float0) for a in (reached, status)]
    return (states, reached, status, given), (change, *still, jax.tree.map(jnp.zeros_like, given))


def _require_derivatives(system: System, names: list[str], by_start: bool, by_time: bool) -> None:
    dynamics = system.dynamics
    timing = [
        name for name in names if any(j.times and name in j.times.reads for j in dynamics.jumps)
    ]
    if dynamics.next and (by_start or by_time or timing):
        raise InputError(
            f"A map's times are whole, so it has no derivative by {[*timing, 't or t0'][0]}."
        )
    if dynamics.delays and by_start:
        raise InputError("A model with delays that depends on time has no derivative by t0 here.")
    if dynamics.delays and dynamics.delays.lags and system.has_tangents:
        raise InputError(
            "A model with lags has only first derivatives here. Take differences of those."
        )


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
