"""Lyapunov exponents of the densities.

Tangents are carried in log coordinates, where deep troughs cost no accuracy. There a species
that is absent, dies out or grows for ever has the exponent 0, where its density has its mean
growth rate. Adding that rate to the Jacobian's diagonal gives the densities' spectrum.
"""

from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.analysis.exponents import segments, windows
from jaxpp.analysis.exponents.frames import Framed, framed
from jaxpp.analysis.exponents.segments import Stretches
from jaxpp.engine.ensemble import Members
from jaxpp.engine.forms import by_form, job_of
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan, whole
from jaxpp.engine.records import Solved
from jaxpp.engine.replicates import prepared
from jaxpp.engine.retries import with_stiff_fallback
from jaxpp.engine.stepping.interface import Carry
from jaxpp.engine.streams import NoisyOptions
from jaxpp.engine.system import State
from jaxpp.errors import InputError, TooLargeError
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, estimate_table
from jaxpp.results.provenance import described, recorded

_BLOCK = 64  # a frame is several times the state's size, and the block must stay in the cache


class Spectrum(BatchResult):
    """The Lyapunov exponents of a batch of members.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        exponents: shape `(*batch, k)`, largest first, per unit of the model's time.
        error: of each: the standard error of 16 stretches, or half the difference between the run's
            two halves if that is larger.
        history: the running means, shape `(*batch, window, k)`.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.lyapunov(pp.models.rosenzweig_macarthur, params={"K": 0.5})
        >>> found.exponents.round(3).tolist()
        [-0.033, -1.0]
    """

    exponents: np.ndarray
    error: np.ndarray
    history: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        "exponents": ("*batch", "mode"),
        "error": ("*batch", "mode"),
        "history": ("*batch", "window", "mode"),
    }

    def coordinates(self) -> dict[str, Any]:
        return {name: label for name, label in super().coordinates().items() if name != "species"}

    def summary(self) -> str:
        title = (
            f"{self.model.name}: Lyapunov exponents of {counted(self.status.size, 'member')} over "
            f"t = {self.settings['t']:g}"
        )
        ranks = range(1, self.exponents.shape[-1] + 1)
        return "\n".join(
            [title, *estimate_table("rank", ranks, self.exponents, self.error), *self.notes()]
        )


class _Exponents(Solved):
    exponents: np.ndarray
    error: np.ndarray
    history: np.ndarray


@Kernel
def _stretching(lane: Lane, own: tuple[Array, Array, Array, Array], _: object) -> Stretches:
    system, (t0, start, length, shift) = lane.system, own
    assert isinstance(system, Framed)
    driver, position = lane.begin(system.pack(shift))
    times = windows.edges(start, length)

    def read(carry: Carry) -> Any:
        values = (system.unpack(carry.state.position), jnp.hstack(carry.state.extra[1]))
        return [jnp.where(carry.ok, a, jnp.nan) for a in values]

    def window(carry: Carry, t: Array) -> tuple[Carry, Any]:
        """Each ends a segment, where the frame is made orthonormal again."""
        carry, there = driver.look(carry, t)
        return carry, read(there)

    carry = driver.start(t0, State(position, system.first_frame(length.dtype)), times[-1])
    carry, (here, integrals) = lax.scan(window, carry, times)
    return Stretches.traced(
        position=here, integrals=integrals, status=carry.status.astype(np.int8), steps=carry.steps
    )


def stretching(
    system: Framed, plan: Plan, members: Members, times: Any, shift: np.ndarray, alone: bool = False
) -> Stretches:
    """Positions and the exponents' integrals at the windows' edges; see `run_windows`."""

    def compute(members: Members, plan: Plan, own: Any) -> Stretches:
        if (dynamics := system.dynamics).delays:
            kicks = segments.kicks_for(dynamics, system.count)
            return segments.stretching(
                segments.with_tangents(dynamics), plan, members, own, kicks, 1 if alone else 8
            )
        return _stretching(
            system, plan, members, own, width=1 if alone else _BLOCK if system.unrolled else 16
        )

    return with_stiff_fallback(compute, members, plan, (*windows.timed(members, *times), shift))


def _spectra(
    dynamics: Dynamics,
    count: int,
    transient: float,
    t: float,
    alone: bool,
    members: Members,
    plan: Plan,
) -> _Exponents:
    system, times, noisy = framed(dynamics, count), (0.0, transient, t), bool(dynamics.diffusion)
    run = stretching(system, plan, members, times, np.zeros_like(members.position), alone)
    rates, rate_error = windows.time_mean(np.where(dynamics.is_log, run.position, 0), t, noisy)
    drifting = np.isneginf(members.position) | (abs(rates) > np.maximum(3 * rate_error, 1e-3 / t))
    drifting &= np.isfinite(rates)
    if (again := drifting.any(1)).any():
        shift = np.where(drifting, rates, 0)[again]
        run.put(again, stretching(system, plan, members.pick(again), times, shift, alone))
    exponents, error = windows.time_mean(run.integrals, t, noisy)
    error = np.hypot(error, windows.step_error(dynamics, members, error, t))
    # A shift is as uncertain as its rate, and a species left unshifted may yet be drifting.
    error = np.hypot(error, np.where(drifting, rate_error, abs(rates)).max(1, keepdims=True))
    error += 100 * plan.rtol * run.steps[:, None] / (transient + t)
    order = np.argsort(-exponents, axis=1)
    return _Exponents(
        exponents=np.take_along_axis(exponents, order, 1),
        error=np.take_along_axis(error, order, 1),
        history=np.take_along_axis(windows.running_mean(run.integrals, t), order[:, None], 2),
        status=run.status,
        stiff=run.stiff,
    )


@recorded
def lyapunov(
    model: Model,
    y0: Any = None,
    t: float | None = None,
    params: Params | None = None,
    transient: float | None = None,
    *,
    k: int | None = None,
    **options: Unpack[NoisyOptions],
) -> Spectrum:
    """Lyapunov exponents: the rates at which nearby trajectories part. A positive one means chaos.

    Args:
        model: a `Model`.
        y0: starts of shape `(*batch, species)`; by default the model's own.
        t: the time to average over; by default some thousands of the model's typical times.
        params: values by name, in place of the model's own. Arrays broadcast against the batch.
        transient: the time before that; by default a fifth of `t`.
        k: the number of exponents, from the largest; by default one for each variable. A model
            with delays has more.
        **options: those of the solver and of the noise, such as `rtol`, `seed` and `replicates`;
            see `NoisyOptions`.

    Returns:
        A `Spectrum`. With noise, its exponents are those of paths that share the noise.

    Method:
        The continuous QR method (Dieci, Russell and Van Vleck 1997): an orthonormal frame is
        integrated with the state, under the same error control. With delays the frame is one of
        segments of the past (Farmer 1982).

    Example:
        >>> import jaxpp as pp
        >>> found = pp.lyapunov(pp.models.hastings_powell, k=1)
        >>> bool(found.exponents[0] > 3 * found.error[0])
        True
    """
    (ensemble, plan), size = prepared("lyapunov", model, y0, params, options), len(model.species)
    count = size if k is None else whole(k, "k")
    if count > (most := segments.most_exponents(ensemble.dynamics)):
        if model.delays and model.delays.lags:
            raise TooLargeError(f"k is {count}; with lags the limit is {most}.")
        raise InputError(
            f"k is {count}, but a model with {size} species has only {most} exponents."
        )
    transient, t = windows.spans(ensemble, plan, t, transient, turns=10_000, share=0.2)
    # A lone member is usually a very long run, which a full block would slow down many times.
    make = by_form(_spectra, count, transient, t, ensemble.shape == ())
    job = job_of(make, ensemble, plan, 8 * (windows.WINDOWS + 2) * count, heavy=True)
    return Spectrum(**described(ensemble, plan, t=t, transient=transient), **job.run().arrays())
