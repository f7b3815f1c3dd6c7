"""`solve`: one member, as a pure function for the caller's jit, vmap, grad and jacfwd."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.arithmetic import select
from jaxpp.engine.backends import jit_cache
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.devices import devices_for
from jaxpp.engine.ensemble import check_shape, require_inside, split_overrides, start_of
from jaxpp.engine.replicates import plan_and_streams
from jaxpp.engine.status import Status
from jaxpp.engine.stepping import methods
from jaxpp.engine.stepping.branching import when
from jaxpp.engine.stepping.breakpoints import warn_if_coarse
from jaxpp.engine.stepping.interface import Accuracy
from jaxpp.engine.streams import PathOptions, Streams
from jaxpp.engine.support import admitted
from jaxpp.engine.system import State, System
from jaxpp.errors import InputError
from jaxpp.modeling.beginnings import warn_of_skipped
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import exact_products
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers, is_traced
from jaxpp.modeling.settings import with_settings_as_variables
from jaxpp.modeling.tables import warn_if_past
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.modeling.variants import reversed_in_time, with_closure_as_parameters
from jaxpp.simulation import stiffness
from jaxpp.simulation.clocks import is_timeless
from jaxpp.simulation.flow import flow
from jaxpp.simulation.stiffness import known
from jaxpp.simulation.times import checked_start, checked_times, direction

_ROOM = 2**11  # for the steps within a lag, since under jit there is no second try


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """One trajectory, as a pytree that can pass through `jit` and `vmap`.

    Attributes:
        t: the save times, as given.
        y, log_y: the states and their logarithms, of shape `(*shape(t), species)`.
        status, ok: a `Status` as an integer, and whether that is OK.
        definitions: the values of the model's definitions by name, each shaped like `t`.
            Those that use a lag or a memory are left out; `simulate` gives them.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": 0.1})
        >>> round(float(pp.solve(model, [1.0], 2.0).log_y[0]), 6)
        0.2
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
    solvers: tuple[Any, ...],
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
    if dynamics.next:
        valid &= jnp.all(times % 1 == 0) & (t0 % 1 == 0)
    if dynamics.domain:
        valid &= ~system.is_outside(t0, position, member)
    times = jnp.where(valid, times, t0)
    if is_timeless(dynamics):
        times, t0 = times - t0, jnp.zeros_like(t0)

    def path(solver: Any, times: Array, accuracy: Accuracy) -> tuple[State, Array, Array]:
        return flow(system, solver, State(position), member, t0, times, accuracy)[:3]

    states, reached, status = first = path(solvers[0], times, accuracy)
    if len(solvers) > 1:
        is_stiff = status == Status.STIFF
        patient = accuracy._replace(patience=jnp.full_like(accuracy.patience, jnp.inf))

        def again(first: Any) -> Any:
            return select(
                is_stiff, path(solvers[1], jnp.where(is_stiff, times, t0), patient), first
            )

        states, reached, status = when(is_stiff, again, first)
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
    backward = getattr(readout.function, "backward", ())
    named = {name: own for name, own in zip(model.definitions, columns) if name not in backward}
    return replace(solution, definitions=named)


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
    """Integrate one member, as a pure function that works under `jit`, `vmap` and `grad`.

    Under `jit` or `vmap` it is ready for stiffness only if the model is stiff at the start, with
    its own values in place of traced ones. For any other, pass `solver=jaxpp.solvers.Rodas5P()`.

    Args:
        model: a `Model`.
        y0: the start, of shape `(species,)`; by default the model's own.
        t: one time, or times that lead away from `t0`, forward or backward.
        params: values in place of the model's own, by name.
        t0: the time of the start.
        key: a `jax.random.key`, for a model with noise. Derivatives are those along that key's
            path.
        **options: see `Options`; with noise also `accuracy`, `dt` and `halvings` of `NoisyOptions`.

    Returns:
        A `Solution`, which can be differentiated by `y0`, `params`, `t` and `t0` in any mode and
        order. Derivatives by an absent species are 0.

    Method:
        Tsit5 (Tsitouras 2011), and Rodas5P for a stiff member. Derivatives come from the
        variational equations, under the state's error control, at a cost in proportion to the
        number of inputs. Beyond 24 inputs, the gradient of a smooth model comes from the adjoint
        equation, and costs a few solves.

    Example:
        >>> import jaxpp as pp
        >>> import jax
        >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": 0.1})
        >>> slope = jax.grad(lambda r: pp.solve(model, [5.0], 2.0, {"r": r}).y[0])(0.0)
        >>> round(float(slope), 6)
        10.0
    """
    usual = model
    model, varied = split_overrides(model, params)
    plan, streams = plan_and_streams(admitted("solve", model), options)
    y0, stream = start_of(model, y0, t0), _stream(streams, key, options)
    y0 = jnp.asarray(y0) if is_traced(y0) else finite_numbers(y0, "The initial state y0")
    check_shape(model, y0.shape or (1,))
    if plan.backend == "llvm":
        raise InputError(
            "solve is pure JAX, so it has no backend 'llvm'. Leave that out, or use pp.simulate."
        )
    if varied or y0.ndim > 1:
        raise InputError("solve takes one member. For a batch use pp.simulate, or jax.vmap.")
    if wide := with_settings_as_variables(model, {}):
        xp = jnp if is_traced((y0, model.constants)) else np
        start = wide.starts(y0.reshape(-1), model.constants, xp)
        t = t if is_traced((t, t0)) else checked_times(model, t, checked_start(t0))
        found, size = solve(wide.model, start, t, t0=t0, key=key, **options), len(model.species)
        return replace(found, y=found.y[..., :size], log_y=found.log_y[..., :size])
    if model.events and not is_traced((t0, model.constants)):
        warn_of_skipped(model, checked_start(t0), None if is_traced(y0) else y0.reshape(-1), {})
    forward = with_closure_as_parameters(model)
    if not is_traced((t, t0)):
        t = checked_times(model, t, t0 := checked_start(t0))
        warn_if_past(model.drivers, t0, t.flat[-1])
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
    starts, times, start = tuple(arguments[:2]), *arguments[2:]

    def by(
        solvers: tuple[Any, ...], patience: float, sign: int, room: int = plan.past_steps or _ROOM
    ) -> Solution:
        oriented = forward if sign > 0 else reversed_in_time(forward)
        dynamics = oriented.dynamics()
        is_empty = dynamics.delays and not is_traced(y0) and not np.all(y0)
        dynamics = (dynamics.safe if is_empty else dynamics.cautious) or dynamics.shared_out()
        if dynamics.delays:
            solvers = tuple(methods.with_past(solver, room) for solver in solvers)
        constants = {name: jnp.asarray(a, plan.dtype) for name, a in oriented.constants.items()}
        jit_cache.make_room((dynamics, solvers, times.shape))
        clock = (times, start) if sign > 0 else (-times, -start)
        accuracy = replace(plan, patience=patience).accuracy
        with exact_products(plan.dtype):
            found = _compiled_solve(dynamics, solvers, starts, *clock, constants, stream, accuracy)
        if (
            dynamics.delays
            and room < methods.MOST_ROOM
            and known(found.status) == Status.PAST_TOO_LONG
        ):
            return by(tuple(methods.Method(one.name) for one in solvers), patience, sign, 4 * room)
        return replace(found, t=times)

    def toward(sign: int) -> Solution:
        if plan.chosen_solver or model.is_map:
            return by((plan.solver,), np.inf, sign)
        if known((y0, t, t0, forward.constants, stream, plan.accuracy)) is not None:
            found = by((plan.solver,), stiffness.PATIENCE, sign)
            if (status := known(found.status)) is not None:
                return by((methods.IMPLICIT,), np.inf, sign) if status == Status.STIFF else found
        if stiffness.looks_stiff(forward, usual, y0, t0, t):
            return by((plan.solver, methods.IMPLICIT), stiffness.PATIENCE, sign)
        return by((plan.solver,), np.inf, sign)

    if (clock := known((t, t0))) is not None:
        return _with_definitions(model, toward(direction(np.asarray(clock[0]), float(clock[1]))))
    if (
        model.events or model.noise or model.delays or model.is_map
    ):  # times that lead backward then give a status
        return _with_definitions(model, toward(1))
    # Under jit the direction is not known until the code runs, so both are compiled.
    backward = times.ravel()[-1] < start
    return _with_definitions(model, jax.lax.cond(backward, lambda: toward(-1), lambda: toward(1)))
