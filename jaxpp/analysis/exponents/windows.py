"""A long run cut into equal windows: the raw material of time means and their errors."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.forcing import last_change
from jaxpp.engine.arithmetic import select
from jaxpp.engine.ensemble import Ensemble, Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan, positive
from jaxpp.engine.records import Solved
from jaxpp.engine.retries import with_stiff_fallback
from jaxpp.engine.stepping.breakpoints import warn_if_coarse
from jaxpp.engine.stepping.interface import Carry
from jaxpp.engine.stepping.noise.spacing import Stream
from jaxpp.engine.stepping.noise.stepper import NoiseState
from jaxpp.engine.stepping.observers import Extremes
from jaxpp.engine.system import Invading, State
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.maps import require_whole
from jaxpp.modeling.tables import warn_if_past

WINDOWS = 32


class _Readings(Solved):
    values: np.ndarray  # (WINDOWS + 1, 3, species): the position, and its highest and lowest
    steps: np.ndarray
    luck: np.ndarray | None = None


class Windows(Solved):
    """An absent species' position is the integral of its invasion rate."""

    position: np.ndarray  # (members, WINDOWS + 1, species), at the windows' edges
    high: np.ndarray  # (members, WINDOWS, species)
    low: np.ndarray
    steps: np.ndarray
    luck: np.ndarray | None = None  # the Brownian motions, at the edges


def edges(start: Any, length: Any) -> Array:
    """The times at which the windows meet."""
    return start + length * (jnp.arange(WINDOWS + 1, dtype=length.dtype) / WINDOWS)


@Kernel
def _windows(lane: Lane, own: tuple[Array, Array, Array], _: object) -> _Readings:
    t0, start, length = own
    driver, position = lane.begin(observer=Extremes())
    blank = Extremes().blank(position)
    times = edges(start, length)

    def read(carry: Carry) -> tuple[Array, Array | None]:
        parts = (carry.state.position, carry.seen.high, carry.seen.low)
        values = jnp.stack([lane.system.unpack(part) for part in parts])
        noise = carry.find(NoiseState)
        return select(carry.ok, values, jnp.nan), noise.total if noise else None

    def window(carry: Carry, t: Array) -> tuple[Carry, PyTree]:
        carry, there = driver.look(carry, t)
        return carry._replace(seen=blank), read(there)

    carry = driver.start(t0, State(position), times[-1], blank)
    carry, (values, luck) = lax.scan(window, carry, times)
    return _Readings.traced(values=values, status=carry.status, steps=carry.steps, luck=luck)


def timed(members: Members, *times: Any) -> tuple[np.ndarray, ...]:
    """Times as one value per member."""
    return tuple(np.broadcast_to(np.asarray(t, float), members.size) for t in times)


def run_windows(
    dynamics: Dynamics, plan: Plan, members: Members, t0: Any, start: Any, length: Any
) -> Windows:
    """Integrate from `t0`, and watch from `start` for `length`."""

    def compute(members: Members, plan: Plan, own: Any) -> Windows:
        run = _windows(Invading(dynamics), plan, members, own)
        values = run.values
        here = values[:, :, 0]
        high = np.maximum(values[:, 1:, 1], np.maximum(here[:, 1:], here[:, :-1]))
        low = np.minimum(values[:, 1:, 2], np.minimum(here[:, 1:], here[:, :-1]))
        return Windows(run.status.astype(np.int8), here, high, low, run.steps, run.luck)

    return with_stiff_fallback(compute, members, plan, timed(members, t0, start, length))


def time_mean(
    integral: np.ndarray, length: Any, noisy: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A mean rate and its error, from its integral at the windows' edges (axis 1).

    The error is the standard error of 16 batch means or, if that is larger, half the difference
    between the two halves of the run, which shows a transient that has not died away. If `noisy`,
    that difference counts only where chance does not explain it.
    """
    length = np.reshape(length, (-1, 1))
    means = np.diff(integral[:, :: WINDOWS // 16], axis=1) * 16 / length[..., None]
    drift = abs(means[:, :8].mean(1) - means[:, 8:].mean(1)) / 2
    error = means.std(1, ddof=1) / 4
    if noisy:  # the factor makes up for an error that is itself estimated
        return means.mean(1), np.where(drift > 2.5 * error, drift, 1.08 * error)
    return means.mean(1), np.maximum(error, drift)


def running_mean(integral: np.ndarray, length: float) -> np.ndarray:
    """The mean rate up to the end of each window."""
    return (integral[:, 1:] - integral[:, :1]) / (
        length * np.arange(1, WINDOWS + 1)[:, None] / WINDOWS
    )


def step_error(dynamics: Dynamics, members: Members, error: np.ndarray, length: float) -> Any:
    """The bias of the noise's step: its accuracy, times the variance that a rate has from it."""
    if not dynamics.diffusion or members.stream is None or dynamics.next:
        return 0
    stream = Stream(*members.stream.T)
    accuracy = np.where(stream.limit < np.inf, (stream.limit * stream.share) ** 2 / 6, 0)
    return accuracy[:, None] * error**2 * length


def spans(
    ensemble: Ensemble, plan: Plan, t: Any, transient: Any, turns: float, share: float
) -> tuple[float, float]:
    """A run's transient and length: by default `turns` typical times, after a `share` of that."""
    if t is None:
        rows = np.unique(np.linspace(0, ensemble.size - 1, 5).astype(int))
        rates = [typical_rate(ensemble.dynamics, plan, ensemble.take(i, i + 1)) for i in rows]
        t = float(f"{turns / np.median(rates):.1g}")
    t = positive(t, "The averaging time t")
    is_given = transient is not None
    transient = share * t if transient is None else positive(transient, "transient", or_zero=True)
    is_dated = ensemble.model.initial_time is not None and ensemble.dynamics.depends_on_time
    if not is_given and (is_dated or any(jump.endless for jump in ensemble.dynamics.jumps)):
        begun = float(last_change(ensemble.dynamics, plan, ensemble.take(0, 1))[0])
        transient += begun * (begun > transient / 2)  # as for tables and pulses in calendar years
    if ensemble.model.is_map:
        transient = transient if is_given else float(math.ceil(transient))
        require_whole([t, transient], "t or transient is")
    warn_if_past(ensemble.model.drivers, 0.0, transient + t)
    warn_if_coarse(ensemble.model, plan.dtype, transient + t)
    return transient, t
