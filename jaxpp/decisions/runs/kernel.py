"""The kernel that takes a member through a transient and a window, and keeps only some numbers."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.decisions.runs.extremes import Clock, Lowest, Readout, Seen, lower
from jaxpp.engine.arithmetic import uneven_weights
from jaxpp.engine.coordinates.member import Member, Vector
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.stepping.assembly import driver_for
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.interface import Carry, Scalar
from jaxpp.engine.stepping.saves import row_of, with_row
from jaxpp.engine.system import State, System
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.integrals import UNITS

# An integral starts at 1, in a unit that is this share of what its integrand's terms would add up
# to in the window. So its tolerance suits any units, and is not set by terms that cancel.
_UNIT = 1e-3
_WITHOUT_A_SIZE = 1e-9  # stands for an integrand that is 0, and flat, at the start


@jax.tree_util.register_static
@dataclass(frozen=True)
class Asked:
    """The integrals are the model's last variables."""

    finals: Equations | None
    lows: Equations | None
    integrals: int


class Readings(Solved):
    """The first axis after the members has the values, and then any tangents."""

    reached: np.ndarray  # (members,): the end of the window, or the time of a stop
    finals: np.ndarray | None = None
    integrals: np.ndarray | None = None
    lows: np.ndarray | None = None  # with a last axis for the parts of the window


def _places(dynamics: Dynamics, count: int) -> slice:
    return slice(dynamics.equations.size - count, dynamics.equations.size)


def _with_units(driver: Driver, solver: Any, units: Array) -> Driver:
    member = driver.member._replace(params={**driver.member.params, UNITS: units})
    return driver_for(replace(driver.setting, member=member), solver)


def _units(driver: Driver, carry: Carry, count: int, span: Scalar) -> Array:
    """From the integrands, and from how they change when each variable changes by its own size."""
    system, member, here = driver.system, driver.setting.held(carry), carry.state.position
    scales = system.unpack(system.scales(here, here, member))
    rates = jax.jvp(
        lambda position: system.unpack(system.motion(carry.seen.t, position, member)),
        (here,),
        (system.pack(uneven_weights(scales) * scales),),
    )
    size = sum(jnp.where(jnp.isfinite(a), abs(a), 0) for a in rates)[
        _places(system.dynamics, count)
    ]  # type: ignore[index]
    return span * jnp.where(size > 0, _UNIT * size, _WITHOUT_A_SIZE)


def _reset(driver: Driver, carry: Carry, count: int, is_due: Array) -> Carry:
    def jump(system: System, position: Vector, member: Member) -> tuple[Vector, None]:
        chosen = system.dynamics.mask(range(system.dynamics.size)[_places(system.dynamics, count)])
        return system.pack(jnp.where(chosen & is_due, 1, system.unpack(position))), None

    state, _ = driver.system.jumped(carry.state, driver.setting.held(carry), jump)
    return driver.stepper.restart(carry._replace(state=state))


def _integrals(system: System, state: State, count: int) -> Array:
    rows = [system.unpack(state.position) - 1]
    if system.has_tangents:
        rows.append(system.unpack(state.extra[1].position))
    return jnp.stack(rows)[:, _places(system.dynamics, count)]


@Kernel
def _measured(lane: Lane, direction: Any, shared: tuple[Asked, Array]) -> Readings:
    """The times are the start, the end of the transient, and those of the window's parts."""
    (asked, times), system, count = shared, lane.system, shared[0].integrals
    extra = (None, direction) if system.has_tangents else None
    observer: Any = Clock()
    if asked.lows:
        readout = Readout(system, asked.lows)
        observer = Lowest(readout, lane.member(extra)[1], times[1], lane.accuracy.rtol)
    plain, position = lane.begin(extra, observer)
    still = (None, State(tuple(map(jnp.zeros_like, position)))) if system.has_tangents else None
    rows = 1 + system.has_tangents
    seen = Seen(times[0], jnp.zeros((rows, asked.lows.outputs)) if asked.lows else None)
    carry = plain.start(times[0], State(position, still), times[-1], seen)

    def leg(number: Array, made: tuple[Carry, Array, Any]) -> tuple[Carry, Array, Any]:
        (carry, units, lows), driver, end = made, plain, row_of(times, number + 1)
        if count:
            span = jnp.where(number == 0, times[-1] - times[0], times[-1] - times[1])
            units = jnp.where(number <= 1, _units(plain, carry, count, span), units)
            driver = _with_units(plain, lane.solver, units)
            carry = _reset(driver, carry, count, number <= 1)
        now = jnp.where(carry.t < jnp.inf, carry.t, carry.seen.t)
        carry = carry._replace(seen=observer.begun(now, carry.state, driver.setting.held(carry)))
        carry = driver.advance(carry, end)
        return carry, units, with_row(lows, number, carry.seen.lowest)

    table = jax.tree.map(lambda a: jnp.zeros((len(times) - 1, *a.shape), a.dtype), seen.lowest)
    first = (carry, jnp.ones(count, times.dtype), table)
    carry, units, lows = lax.fori_loop(jnp.int32(0), jnp.int32(len(times) - 1), leg, first)
    reached = jnp.where(carry.t < jnp.inf, times[-1], carry.seen.t)
    found = {"reached": reached, "status": carry.status.astype(np.int8)}
    if asked.finals:
        found["finals"] = Readout(system, asked.finals)(
            reached, carry.state, plain.setting.held(carry)
        )
    if count:
        found["integrals"] = _integrals(system, carry.state, count) * units
    if asked.lows:
        # A step ends just before a switch in time, and the last instant counts too.
        last = observer.begun(reached, carry.state, plain.setting.held(carry)).lowest
        lows = with_row(lows, jnp.int32(len(lows) - 1), lower(lows[-1], last))
        found["lows"] = jnp.moveaxis(lows[1:], 0, -1)
    return Readings.traced(**found)


def readings(
    dynamics: Dynamics,
    asked: Asked,
    times: np.ndarray,
    directions: dict[str, np.ndarray],
    members: Members,
    plan: Plan,
) -> Readings:
    """With a tangent for each row of the parameters' `directions`."""
    if not directions:
        return _measured(System(dynamics), plan, members, (), (asked, times))
    count = len(next(iter(directions.values())))
    rows, which = np.divmod(np.arange(members.size * count), count)
    own = {name: values[which] for name, values in directions.items()}
    system = Sensitive(dynamics, System(dynamics))
    run = _measured(system, plan, members.pick(rows), own, (asked, times))

    def gathered(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        values = values.reshape(members.size, count, *values.shape[1:])
        return np.concatenate([values[:, :1, 0], values[:, :, 1]], 1)

    return Readings(
        status=run.status.reshape(-1, count).max(1),
        reached=run.reached[::count],
        finals=gathered(run.finals),
        integrals=gathered(run.integrals),
        lows=gathered(run.lows),
    )
