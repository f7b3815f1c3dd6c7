"""The kernel of a fit with process noise: one series filtered, with one derivative."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.records import Record
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.status import Status
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.interface import Carry
from jaxpp.engine.stepping.saves import row_of, with_row
from jaxpp.engine.stepping.step_size import StepSize, with_step
from jaxpp.engine.system import State
from jaxpp.fitting.observation.kinds import KINDS
from jaxpp.fitting.process import update
from jaxpp.fitting.process.moments import EMPTY, Belief, Column, Moments
from jaxpp.fitting.trajectories import with_tied_starts

SCORED, ANCHOR = 1.0, 2.0  # the roles of a count; any other is passed over
_NEWTON_STEPS = 3  # to the state at which an expression has its first count


class Inputs(NamedTuple):
    """A member's own. The columns are those of `Moments`."""

    times: Any
    counts: Any  # (times, 3, columns): the value, its known error or 1, and its role
    limits: Any
    anchors: Any  # (columns, variables): the direction in which a first count sets the state
    spreads: Any  # (2, columns), with their derivatives
    seed: Any  # the derivative of the start
    direction: dict[str, Any]  # of the parameters


class Pass(Record):
    # (times, 6, columns): log density, residual, m; then the derivative of the log density, and
    # the Jacobian's entries for the residual's mean and for its size.
    terms: np.ndarray
    # (times, 2 variables + 3, variables): the belief before the counts and after them, each a mean
    # and a covariance; and the derivative of the first mean.
    beliefs: np.ndarray
    status: np.ndarray


def _measure(system: Moments, place: int, in_logs: bool, t: Array, member: Any, u: Array) -> Array:
    size, present = system.dynamics.size, system.unpack(member.present)
    if place < size and system.is_positive[place] and in_logs:
        return jnp.where(present[place], jnp.maximum(u[place], EMPTY), EMPTY)
    logs = jnp.where(present, jnp.maximum(u, EMPTY), EMPTY)
    x = jnp.where(system.is_positive, jnp.exp(jnp.where(system.is_positive, logs, 0)), u)
    if place < size:
        value = x[place]
    else:
        assert system.readout is not None
        value = system.readout(t, x, member.params)[place - size]
    return jnp.log(jnp.maximum(value, np.exp(EMPTY))) if in_logs else value


def is_measured_in_logs(system: Moments, column: Column) -> bool:
    """Whether the m of that column is a logarithm."""
    is_density = column.place < system.dynamics.size and system.is_positive[column.place]
    return not KINDS[column.kind].is_signed or bool(is_density and not column.has_limit)


def _after_count(
    system: Moments,
    number: int,
    belief: Belief,
    count: update.Count,
    role: Array,
    along: Array,
    at: Any,
) -> tuple[Belief, Array]:
    column = system.columns[number]
    kind, in_logs = KINDS[column.kind](), is_measured_in_logs(system, column)
    weigh: Any = functools.partial(update.by_quadrature, kind, count)
    if kind.in_logs or not in_logs:
        weigh = functools.partial(update.gaussian, count, in_logs=in_logs)
    measure = functools.partial(_measure, system, column.place)
    after, m, evidence = update.updated(belief, functools.partial(measure, in_logs, *at), weigh)
    is_variable = column.place < system.dynamics.size
    is_positive = not is_variable or bool(system.is_positive[column.place])
    first = update.likely_mean(kind, count) if is_positive else count.value
    variance = kind.variance(update.likely_mean(kind, count), count.spread)
    begun = update.anchored(
        belief,
        functools.partial(measure, is_positive, *at),
        jnp.log(first) if is_positive else first,
        variance / first**2 if is_positive else variance,
        along,
        1 if is_variable else _NEWTON_STEPS,
    )
    belief = select(role == SCORED, after, select(role == ANCHOR, begun, belief))
    parts = (evidence.log_density, evidence.residual, evidence.weight, evidence.log_deviation)
    return belief, jnp.stack([m, *(jnp.where(role == SCORED, part, 0) for part in parts)])


def _packed(belief: Belief) -> Array:
    return jnp.vstack([belief.mean, belief.covariance])


class _Progress(NamedTuple):
    belief: Belief
    change: Belief  # its derivative
    step: Array
    steps: Array
    status: Array
    terms: Array
    beliefs: Array


def _started(driver: Driver, t: Array, until: Array, belief: Belief, change: Belief) -> Carry:
    system: Moments = driver.system.inner  # type: ignore[attr-defined]
    state, tangent = jax.jvp(system.held, (belief,), (change,))
    return driver.start(t, State(state.position, (state.extra, tangent)), until)


def _believed(system: Moments, carry: Carry) -> tuple[Belief, Belief]:
    covariance, tangent = carry.state.extra
    return jax.jvp(system.believed, (State(carry.state.position, covariance),), (tangent,))


@Kernel
def filtered(lane: Lane, own: Inputs, shared: tuple[Array, Array]) -> Pass:
    """If `links`, each interval starts its derivative from `seed`, as a smoother needs."""
    (rows, links), times, direction = shared, own.times, own.direction
    lane, seed = with_tied_starts(lane, times[0], own.seed, direction)
    first, position = lane.begin((None, direction))
    system: Moments = lane.system.inner  # type: ignore[attr-defined]
    member, size = first.member, system.dynamics.size
    values = {name: member.params[name] for name in direction}

    def with_values(varied: dict[str, Array]) -> Any:
        return member._replace(params={**member.params, **varied})

    def at_the_start(u: Array, varied: dict[str, Array]) -> Belief:
        state = State(system.pack(u), jnp.zeros((size, size)))
        if system.is_stationary:
            state = system.stationary(times[0], u, with_values(varied))
        return system.believed(state)

    beliefs = jax.jvp(at_the_start, (system.unpack(position), values), (seed, direction))
    driver = first
    if any(jump.at_start for jump in system.dynamics.jumps):  # the later starts are no beginnings
        beliefs = _believed(system, _started(first, times[0], times[0], *beliefs))
        jumps = tuple(jump._replace(at_start=False) for jump in system.dynamics.jumps)
        later = replace(system, dynamics=replace(system.dynamics, jumps=jumps))
        driver = lane._replace(system=Sensitive(later.dynamics, later)).begin((None, direction))[0]

    def one(row: Array, progress: _Progress) -> _Progress:
        t, since = row_of(times, row), row_of(times, jnp.maximum(row - 1, 0))
        counts, fresh = row_of(own.counts, row), Belief(own.seed, jnp.zeros((size, size)))
        carry = _started(driver, since, t, progress.belief, select(links, fresh, progress.change))
        carry = with_step(carry, jnp.where(progress.step > 0, progress.step, carry.of(StepSize).dt))
        status = jnp.where(progress.status == Status.OK, carry.status, progress.status)
        carry = driver.advance(carry._replace(status=status), t)
        steps = progress.steps + carry.steps
        carry = carry.failing(steps > lane.accuracy.max_steps, Status.MAX_STEPS)
        before, change = _believed(system, carry)

        def counted(belief: Belief, varied: dict[str, Array], spreads: Array) -> Any:
            terms = []
            for number, column in enumerate(system.columns):
                value, error, role = counts[:, number]
                limit = own.limits[number] if column.has_limit else None
                count = update.Count(value, spreads[number] * error, limit)
                at = (t, with_values(varied))
                belief, part = _after_count(
                    system, number, belief, count, role, own.anchors[number], at
                )
                terms.append(part)
            return belief, jnp.stack(terms, 1)

        (after, terms), (onward, slopes) = jax.jvp(
            counted, (before, values, own.spreads[0]), (change, direction, own.spreads[1])
        )
        m, log_density, residual, weight, _ = terms
        terms = jnp.stack(
            [log_density, residual, m, slopes[1], weight * slopes[0], 2**0.5 * slopes[4]]
        )
        return _Progress(
            belief=after,
            change=onward,
            step=carry.of(StepSize).dt,
            steps=steps,
            status=carry.status,
            terms=with_row(progress.terms, row, terms),
            beliefs=with_row(
                progress.beliefs, row, jnp.vstack([_packed(before), _packed(after), change.mean])
            ),
        )

    start = _Progress(
        belief=beliefs[0],
        change=beliefs[1],
        step=jnp.zeros(()),
        steps=jnp.zeros((), int),
        status=jnp.int32(Status.OK),
        terms=jnp.zeros((len(times), 6, len(system.columns))),
        beliefs=jnp.zeros((len(times), 2 * size + 3, size)),
    )
    end = lax.fori_loop(0, rows, one, start)
    return Pass.traced(terms=end.terms, beliefs=end.beliefs, status=end.status)
