"""`solve`: one member, as a pure function for the caller's jit, vmap, grad and jacfwd."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Unpack

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpp.engine import compiled
from jaxpp.engine.blocks import devices_for
from jaxpp.engine.ensemble import check_shape, split_overrides, start_of
from jaxpp.engine.options import Options, make_plan
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.sensitivities import Sensitive
from jaxpp.engine.stepping.stepper import Accuracy, Stepper
from jaxpp.engine.system import Member, State, System
from jaxpp.errors import InputError
from jaxpp.modeling.closures import with_closure_as_parameters
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers, is_traced
from jaxpp.simulation.times import checked_start, checked_times


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """One trajectory, as a pytree. `y` and `log_y` have shape `(*shape(t), species)`."""

    t: Array
    y: Array
    log_y: Array
    status: Array

    @property
    def ok(self) -> Array:
        return self.status == Status.OK

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return f"Solution with y of shape {np.shape(self.y)}"
        end = np.reshape(self.y, (-1, self.y.shape[-1]))[-1]
        return f"Solution: {Status(int(self.status)).meaning}; y = {end} at t = {np.max(self.t):g}"


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _flow(
    system: System,
    solver: Any,
    state: State,
    member: Member,
    t0: Array,
    t: Array,
    accuracy: Accuracy,
) -> tuple[State, Array, Array]:
    """The state at each time (0 where it was not reached), which were reached, and the status."""
    stepper = Stepper(system, solver, member, accuracy)

    def read(walker: Any) -> Any:
        return jax.tree.map(lambda a: jnp.where(walker.ok, a, 0), walker.state), walker.ok

    walker, (states, reached) = stepper.visit(stepper.start(t0, state, t[-1]), t, len(t), read)
    return states, reached, walker.status


@functools.partial(_flow.defjvp, symbolic_zeros=True)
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
    states, reached, status = _flow(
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
    if moves(d_t):
        slopes = jax.vmap(system.field, (0, 0, None))(t, states, member)
        slopes = jax.tree.map(lambda k: jnp.where(reached, k.T, 0), slopes)
        change = jax.tree.map(lambda c, k: c + (k * d_t).T, change, slopes)
    still = [np.zeros(a.shape, jax.dtypes.float0) for a in (reached, status)]
    return (states, reached, status), (change, *still)


def _solve(
    dynamics: Dynamics, solver: Any, y0: Array, t: Array, t0: Array, p: Params, accuracy: Accuracy
) -> Solution:
    system, species = System(dynamics), dynamics.is_species
    logs = jnp.where(y0 == 0, -jnp.inf, jnp.log(jnp.where(species & (y0 > 0), y0, 1)))
    position, member = system.member(jnp.where(species, logs, y0), p, accuracy.atol / accuracy.rtol)
    times = t.ravel()
    # Under jit bad input cannot raise, so it becomes a status.
    valid = jnp.all(jnp.isfinite(y0) & ((y0 >= 0) | ~dynamics.is_non_negative))
    valid &= jnp.all(jnp.diff(times, prepend=t0) >= 0) & jnp.isfinite(times[-1])
    times = jnp.where(valid, times, t0)
    states, reached, status = _flow(system, solver, State(position), member, t0, times, accuracy)
    here, present = jax.vmap(system.unpack)(states.position), system.unpack(member.present)
    plain = jnp.where(dynamics.is_non_negative & (here < 0), 0, here)
    y = jnp.where(species, jnp.where(present, jnp.exp(jnp.where(species, here, 0)), 0), plain)
    logs = jnp.where(species, here, jnp.log(jnp.where(~species & (y > 0), y, 1)))
    log_y = jnp.where(
        jnp.where(species, present, y > 0), logs, jnp.where(y == 0, -jnp.inf, jnp.nan)
    )
    # NaN is written last, so that no cotangent passes through it.
    y, log_y = (
        jnp.where(valid & reached[:, None], a, jnp.nan).reshape(*t.shape, -1) for a in (y, log_y)
    )
    return Solution(t, y, log_y, jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT)))


_compiled_solve = compiled.jit(_solve, static_argnums=(0, 1))


def solve(
    model: Model,
    y0: Any = None,
    t: Any = None,
    params: Params | None = None,
    *,
    t0: Any = 0.0,
    **options: Unpack[Options],
) -> Solution:
    """Integrate one member; `y0` has shape `(species,)`.

    Derivatives by `y0`, `params`, `t` and `t0` are available in any mode and order. They come from
    the variational equations, under the same error control as the state, at a cost in proportion
    to the number of inputs that are differentiated. Those by an absent species are 0.

    Unlike `simulate`, this never changes solver: for a stiff model pass
    `solver=diffrax.Kvaerno5()`.
    """
    model, varied = split_overrides(model, params)
    plan, y0 = replace(make_plan(options), chosen_solver=True), start_of(model, y0)
    y0 = jnp.asarray(y0) if is_traced(y0) else finite_numbers(y0, "The initial state y0")
    check_shape(model, y0.shape or (1,))
    if plan.backend == "llvm":
        raise InputError(
            "solve is pure JAX, so it has no backend 'llvm'. Leave that out, or use pp.simulate."
        )
    if varied or y0.ndim > 1:
        raise InputError("solve takes one member. For a batch use pp.simulate, or jax.vmap.")
    model = with_closure_as_parameters(model)
    dynamics = model.dynamics()
    if not is_traced(y0):
        model.check_states(np.atleast_1d(y0), dynamics, "y0")
    if not is_traced((t, t0)):
        t = checked_times(model, t, checked_start(t0))
    arguments = [jnp.asarray(a, plan.dtype) for a in (y0.reshape(-1), t, t0)]
    constants = {name: jnp.asarray(value, plan.dtype) for name, value in model.constants.items()}
    if plan.device is not None:
        arguments = jax.device_put(arguments, devices_for(plan.device)[0])
    compiled.make_room((dynamics, plan.solver, arguments[1].shape))
    return _compiled_solve(dynamics, plan.solver, *arguments, constants, plan.accuracy)
