"""Lyapunov exponents of a delay equation, whose tangents are segments of the past.

They ride in the member's ring. From time to time they are sampled over the longest lag, and made
orthonormal by combining whole rings (Farmer 1982).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.analysis.exponents import windows
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.past import Past
from jaxpp.engine.records import Solved
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.interface import Carry, Scalar
from jaxpp.engine.system import Invading, State
from jaxpp.modeling.dynamics import Dynamics

MOST_EXPONENTS = 24
_SAMPLES_EACH, _FEWEST_SAMPLES = 3, 12
_WIDEST_SPREAD, _NARROW_SPREAD = 5.0, 2.0  # of the tangents' log growth in one interval
_LOST = 1e-12  # of its length: what is left of a tangent that the equations wipe out


class Stretches(Solved):
    """At the edges of the windows; see `run_windows`."""

    position: np.ndarray
    integrals: np.ndarray  # of the local exponents
    steps: np.ndarray


class _Run(NamedTuple):
    carry: Carry
    integrals: Array
    interval: Scalar
    turns: Scalar


def with_tangents(dynamics: Dynamics) -> Sensitive:
    return Sensitive(dynamics, Invading(dynamics), stacked=True)


def _in_tangents(change: Any, tree: Any) -> Any:
    def changed(state: State) -> State:
        return State(state.position, (state.extra[0], change(state.extra[1])))

    return jax.tree.map(changed, tree, is_leaf=lambda one: isinstance(one, State))


def _everywhere(change: Any, carry: Carry) -> Carry:
    past = carry.of(Past)
    state, slope, values = _in_tangents(change, (carry.state, carry.slope, past.values))
    return carry._replace(state=state, slope=slope).with_piece(past._replace(values=values))


def _rows(system: Sensitive, state: State, scales: Array) -> Array:
    """Shape (tangents, entries)."""
    tangents = state.extra[1]
    own = jax.vmap(system.unpack)(tangents.position) / scales
    return jnp.column_stack([own, *(tangents.extra or ())])


def _sampled(driver: Driver, carry: Carry, count: int) -> Array:
    system, past, t = driver.system, carry.of(Past), carry.t
    assert isinstance(system, Sensitive)
    assert system.dynamics.delays is not None
    here = carry.state.position
    scales = system.unpack(system.scales(here, here, driver.member))
    scales = jnp.where(system.dynamics.is_log, 1, system.units(driver.member) + 0 * scales)
    now = _rows(system, carry.state, scales)
    if not system.dynamics.delays.lags:
        return now
    earliest = system.dynamics.delays.earlier(t, driver.member.params).min()
    shares = np.linspace(0, 1, max(_SAMPLES_EACH * count, _FEWEST_SAMPLES), endpoint=False)

    def sample(entry: Scalar, share: Scalar) -> tuple[Scalar, Array]:
        time = jnp.maximum(earliest + share * (t - earliest), past.lows.min())
        entry = past.entry_at(time, entry, may_go_back=False)
        return entry, _rows(system, past.state_at(time, time, entry), scales)

    _, earlier = lax.scan(sample, past.cursors.min(), jnp.asarray(shares))
    return jnp.hstack([now, earlier.swapaxes(0, 1).reshape(count, -1) / np.sqrt(len(shares))])


def _orthonormalising(rows: Array) -> tuple[Array, Array]:
    """Gram and Schmidt's matrix, and the log length of what is new in each row."""
    done, weights, logs = list[Array](), list[Array](), list[Array]()
    for row, own in zip(rows, jnp.eye(len(rows), dtype=rows.dtype)):
        least = _LOST * jnp.sqrt(row @ row) + 1e-200
        for other, its in zip(done, weights):
            share = other @ row
            row, own = row - share * other, own - share * its
        length = jnp.maximum(jnp.sqrt(row @ row), least)
        done, weights = [*done, row / length], [*weights, own / length]
        logs.append(jnp.log(length))
    return jnp.stack(weights), jnp.stack(logs)


@Kernel
def stretching(lane: Lane, own: tuple[Array, Array, Array, Array], kicks: Array) -> Stretches:
    """`kicks`, of shape (turns, tangents, variables), give each tangent a past of its own."""
    system, (t0, start, length, shift) = lane.system, own
    (driver, position), count = lane.begin((None, {})), kicks.shape[1]
    times = windows.edges(start, length)

    def by_variable(tangents: State, change: Any) -> State:
        position = tuple(map(change, tangents.position, range(len(tangents.position))))
        return tangents._replace(position=position)

    def renewed(run: _Run, end: Scalar) -> _Run:
        carry = driver.advance(run.carry, jnp.minimum(run.carry.t + run.interval, end))
        # The drift of a species that is absent or dying out, as in `lyapunov`.
        drift = system.pack(jnp.exp(shift * (carry.t - run.carry.t)))

        def drifted(leaf: Array, i: int) -> Array:
            return leaf * jnp.reshape(
                drift[i], drift[i].shape + (1,) * (leaf.ndim - 1 - drift[i].ndim)
            )

        carry = _everywhere(
            lambda tangents: _with_links(system, by_variable(tangents, drifted), drift), carry
        )
        weights, logs = _orthonormalising(_sampled(driver, carry, count))
        carry = _everywhere(lambda tree: jax.tree.map(lambda a: _combined(weights, a), tree), carry)
        kick = jax.vmap(system.pack)(kicks[jnp.minimum(run.turns, len(kicks) - 1)])
        kicked = _in_tangents(lambda one: by_variable(one, lambda a, i: a + kick[i]), carry.state)
        spread = jnp.maximum(logs.max() - logs.min(), abs(logs).max())
        factor = jnp.where(spread > _WIDEST_SPREAD, 0.5, jnp.where(spread < _NARROW_SPREAD, 1.5, 1))
        interval = jnp.clip(run.interval * factor, shortest, length / windows.WINDOWS)
        carry = driver.stepper.restart(carry._replace(state=kicked))
        return _Run(carry, run.integrals + logs, interval, run.turns + 1)

    def window(run: _Run, end: Scalar) -> tuple[_Run, Any]:
        run = lax.while_loop(
            lambda run: run.carry.ok & (run.carry.t < end), lambda run: renewed(run, end), run
        )
        values = (system.unpack(run.carry.state.position), run.integrals)
        return run, [jnp.where(run.carry.ok, a, jnp.nan) for a in values]

    shortest = length / 2e5
    state = State(position, (None, State(jax.vmap(system.pack)(kicks[0]))))
    first = _Run(
        driver.start(t0, state, times[-1]), jnp.zeros(count, t0.dtype), 10 * shortest, jnp.int32(1)
    )
    last, (here, integrals) = lax.scan(window, first, times)
    status = last.carry.status.astype(np.int8)
    return Stretches.traced(
        position=here, integrals=integrals, status=status, steps=last.carry.steps
    )


def _combined(weights: Array, leaf: Array) -> Array:
    return jnp.stack(
        [sum(w * part for w, part in zip(row[: i + 1], leaf)) for i, row in enumerate(weights)]
    )


def _with_links(system: Any, tangents: State, drift: Any) -> State:
    """A memory drifts with its variable."""
    if tangents.extra is None:
        return tangents
    variables, shapes = np.transpose(system.dynamics.delays.chains)
    factors = system.unpack(drift)[np.repeat(variables, shapes)]
    return tangents._replace(extra=tuple(link * f for link, f in zip(tangents.extra, factors)))


def kicks_for(dynamics: Dynamics, count: int) -> np.ndarray:
    """Tangents that start alike could span no more than the variables. The last row is 0."""
    kicks = np.random.default_rng(0).normal(size=(2 * count + 2, count, dynamics.size))
    kicks[1 if count <= dynamics.size else -1 :] = 0
    return kicks


def most_exponents(dynamics: Dynamics) -> int:
    """Without lags, a model's memories add only their links."""
    if dynamics.delays is None:
        return dynamics.size
    links = sum(chain.shape for chain in dynamics.delays.chains)
    return max(MOST_EXPONENTS, dynamics.size) if dynamics.delays.lags else dynamics.size + links
