"""`solve`: one member, as a pure function for the caller's jit, vmap, grad and jacfwd."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpp.engine.backends import jit_cache
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import GONE, Member
from jaxpp.engine.devices import devices_for
from jaxpp.engine.ensemble import check_shape, require_inside, split_overrides, start_of
from jaxpp.engine.replicates import plan_and_streams
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.assembly import driver_for
from jaxpp.engine.stepping.breakpoints import warn_if_coarse
from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.interface import Accuracy, Carry, Setting
from jaxpp.engine.stepping.observers import Nothing
from jaxpp.engine.streams import PathOptions, Streams
from jaxpp.engine.support import admitted
from jaxpp.engine.system import State, System
from jaxpp.errors import InputError
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import exact_products
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers, is_traced
from jaxpp.modeling.tables import warn_if_past
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.modeling.variants import reversed_in_time, with_closure_as_parameters
from jaxpp.simulation.clocks import is_timeless
from jaxpp.simulation.times import checked_start, checked_times, direction


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """One trajectory, as a pytree. `y` and `log_y` have shape `(*shape(t), species)`.

    `definitions` has the values of the model's definitions by name, each shaped like `t`.
    """

    t: Array
    y: Array
    log_y: Array
    status: Array
    definitions: dict[str, Array] = field(default_factory=dict)

    @property
    def ok(self) -> Array:
        return self.status == Status.OK

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return f"Solution with y of shape {np.shape(self.y)}"
        end = np.reshape(self.y, (-1, self.y.shape[-1]))[-1]
        outcome = Status(int(self.status)).meaning
        return f"Solution: {outcome}; y = {end} at t = {np.ravel(self.t)[-1]:g}"


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _flow(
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


@functools.partial(_flow.defjvp, symbolic_zeros=True)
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
    states, reached, status, known = _flow(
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
    known = known and State(known.position, known.extra[0])
    if moves(d_t):
        slopes = known or jax.vmap(system.field, (0, 0, None))(t, states, member)
        slopes = jax.tree.map(lambda k: jnp.where(reached, k.T, 0), slopes)
        change = jax.tree.map(lambda c, k: c + (k * d_t).T, change, slopes)
    still = [np.zeros(a.shape, jax.dtypes.float0) for a in (reached, status)]
    return (states, reached, status, known), (change, *still, jax.tree.map(jnp.zeros_like, known))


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


def _stream(streams: Streams | None, key: Any, options: Mapping[str, Any]) -> Array | None:
    """The stream of the noise, if the model has any."""
    for name in (name for name in ("replicates", "shared_noise") if options.get(name)):
        raise InputError(
            f"solve makes one path, so it has no {name}. Use pp.simulate, or jax.vmap."
        )
    if streams is None:
        return None
    if key is None and options.get("seed") is not None:
        return jnp.asarray(streams.take(0, 1)[0])
    try:
        words = jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise InputError(
            "A model with noise needs one key, as in key=jax.random.key(0). For the model without "
            "it, pass model.without_noise()."
        ) from None
    return jnp.concatenate([words.astype(float), streams.steps])


def _position(dynamics: Dynamics, y0: Array, logs: Array) -> Array:
    """`coordinates.to_position`, in JAX. `logs` is right even where y0 is too small to hold."""
    scaled = layout_of(dynamics).scaled if dynamics.groups else dynamics.is_species
    usable = scaled & (y0 > 0)
    logs = jnp.where(usable, jnp.log(jnp.where(usable, y0, 1)), logs)
    own = jnp.where(dynamics.is_species[: len(y0)], logs, y0)
    if not dynamics.groups:
        return own
    layout = layout_of(dynamics)
    # Any scale will do, so the shares carry the whole derivative: that of an empty stage too.
    totals = layout.totals(jnp, jax.lax.stop_gradient(logs))
    scales = layout.scales(jnp, totals)
    finite = jnp.where(scales > -jnp.inf, scales, 0)
    tiny = finite < 2 * dynamics.log_floor(y0.dtype)
    shares = jnp.where(tiny, jnp.exp(logs - finite), y0 * jnp.exp(-jnp.where(tiny, 0, finite)))
    shares = jnp.where(scales > -jnp.inf, shares, -jnp.inf)
    return jnp.concatenate([jnp.where(layout.grouped, shares, own), totals])


def _states(dynamics: Dynamics, here: Array, present: Array) -> tuple[Array, Array]:
    """y and log_y from positions of shape (times, variables), with no NaN in their gradients."""
    size = dynamics.equations.size
    species, own, present = dynamics.is_species[:size], here[:, :size], present[:size]
    scales = jnp.where(species, own, 0)
    if dynamics.groups:
        scales += layout_of(dynamics).scales(jnp, here[:, size:])
    if dynamics.can_remove:
        present = present & (scales > GONE / 2)
        scales = jnp.where(present, scales, 0)
    shares = jnp.where(present, jnp.where(species, 1, own), 0)
    shares = jnp.where(dynamics.is_non_negative[:size] & (shares < 0), 0, shares)
    logs = scales + jnp.log(jnp.where(shares > 0, shares, 1))
    logs = jnp.where(shares > 0, logs, jnp.where(shares == 0, -jnp.inf, jnp.nan))
    return shares * jnp.exp(scales), logs


def _solve(
    dynamics: Dynamics,
    solver: Any,
    start: tuple[Array, Array],
    t: Array,
    t0: Array,
    p: Params,
    stream: Array | None,
    accuracy: Accuracy,
) -> Solution:
    system, y0, times = System(dynamics), start[0], t.ravel()
    position, member = system.member(_position(dynamics, *start), p, accuracy.atol / accuracy.rtol)
    member = member._replace(stream=stream)
    # Under jit bad input cannot raise, so it becomes a status.
    valid = jnp.all(jnp.isfinite(y0) & ((y0 >= 0) | ~dynamics.is_non_negative[: len(y0)]))
    valid &= jnp.all(jnp.diff(times, prepend=t0) >= 0) & jnp.isfinite(times[-1])
    if dynamics.domain:
        valid &= ~system.is_outside(t0, position, member)
    times = jnp.where(valid, times, t0)
    if is_timeless(dynamics):
        times, t0 = times - t0, jnp.zeros_like(t0)
    states, reached, status, _ = _flow(system, solver, State(position), member, t0, times, accuracy)
    here, present = jax.vmap(system.unpack)(states.position), system.unpack(member.present)
    # NaN is written last, so that no cotangent passes through it.
    y, log_y = (
        jnp.where(valid & reached[:, None], a, jnp.nan).reshape(*t.shape, -1)
        for a in _states(dynamics, here, present)
    )
    return Solution(t, y, log_y, jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT)))


_compiled_solve = jit_cache.jit(_solve, static_argnums=(0, 1))


def _with_definitions(model: Model, solution: Solution) -> Solution:
    if (readout := model.readout) is None:
        return solution
    y = solution.y.reshape(-1, readout.size)
    failed = jnp.isnan(y).any(1, keepdims=True)
    values = jax.vmap(lambda t, x: readout(t, x, model.constants))(
        solution.t.ravel(), jnp.where(failed, 1, y)
    )
    columns = jnp.where(failed, jnp.nan, values).T.reshape(-1, *solution.t.shape)
    return replace(solution, definitions=dict(zip(model.definitions, columns)))


@unchecked
def solve(
    model: Model,
    y0: Any = None,
    t: Any = None,
    params: Params | None = None,
    *,
    t0: Any = 0.0,
    key: Any = None,
    **options: Unpack[PathOptions],
) -> Solution:
    """Integrate one member, forward or backward from `t0`; `y0` has shape `(species,)`.

    Derivatives by `y0`, `params`, `t` and `t0` are available in any mode and order. They come from
    the variational equations, under the same error control as the state, at a cost in proportion
    to the number of inputs that are differentiated. Those by an absent species are 0.

    A model with noise needs a `key`. Derivatives are then those along that key's path.

    It uses Tsit5, which XLA compiles soonest. Unlike `simulate`, it never changes solver: for a
    stiff model pass `solver=jaxpp.solvers.Rodas5P()`.
    """
    model, varied = split_overrides(model, params)
    plan, streams = plan_and_streams(admitted("solve", model), options)
    plan, y0, stream = (
        replace(plan, chosen_solver=True),
        start_of(model, y0),
        _stream(streams, key, options),
    )
    y0 = jnp.asarray(y0) if is_traced(y0) else finite_numbers(y0, "The initial state y0")
    check_shape(model, y0.shape or (1,))
    if plan.backend == "llvm":
        raise InputError(
            "solve is pure JAX, so it has no backend 'llvm'. Leave that out, or use pp.simulate."
        )
    if varied or y0.ndim > 1:
        raise InputError("solve takes one member. For a batch use pp.simulate, or jax.vmap.")
    forward = with_closure_as_parameters(model)
    if not is_traced((t, t0)):
        t = checked_times(model, t, t0 := checked_start(t0))
        warn_if_past(model.tables, t0, t.flat[-1])
        warn_if_coarse(forward, plan.dtype, t0, t.flat[-1])
    logs: Any = np.full(y0.size, -np.inf)
    if not is_traced(y0):
        model.check_states(np.atleast_1d(y0), forward.dynamics(), "y0")
        if not is_traced((t0, forward.constants)):
            require_inside(forward, t0, y0.reshape(1, -1), {})
        with np.errstate(divide="ignore"):
            logs = np.log(abs(y0.reshape(-1)))
    arguments = [jnp.asarray(a, plan.dtype) for a in (y0.reshape(-1), logs, t, t0)]
    if plan.device is not None:
        arguments = jax.device_put(arguments, devices_for(plan.device)[0])
    y0, logs, times, start = arguments

    def toward(sign: int) -> Solution:
        oriented = forward if sign > 0 else reversed_in_time(forward)
        dynamics = oriented.dynamics()
        dynamics = dynamics.safe or dynamics.shared_out()
        constants = {name: jnp.asarray(a, plan.dtype) for name, a in oriented.constants.items()}
        jit_cache.make_room((dynamics, plan.solver, times.shape))
        clock = (times, start) if sign > 0 else (-times, -start)
        with exact_products(plan.dtype):
            found = _compiled_solve(
                dynamics, plan.solver, (y0, logs), *clock, constants, stream, plan.accuracy
            )
        return replace(found, t=times)

    known = jax.tree.map(lambda a: a.to_concrete_value() if is_traced(a) else a, (t, t0))
    if len(jax.tree.leaves(known)) == len(jax.tree.leaves((t, t0))):
        return _with_definitions(model, toward(direction(np.asarray(known[0]), float(known[1]))))
    if model.events or model.noise:  # times that lead backward then give a status
        return _with_definitions(model, toward(1))
    # Under jit the direction is not known until the code runs, so both are compiled.
    backward = times.ravel()[-1] < start
    return _with_definitions(model, jax.lax.cond(backward, lambda: toward(-1), lambda: toward(1)))
