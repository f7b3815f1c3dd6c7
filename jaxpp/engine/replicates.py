"""The batch and the plan of a call that takes noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.draws import Batch
from jaxpp.engine.ensemble import Ensemble, make_ensemble
from jaxpp.engine.floors import Extinction
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Options, Plan, make_plan
from jaxpp.engine.sampling import MAX_MEMBERS
from jaxpp.engine.stepping.noise import spacing
from jaxpp.engine.streams import NOISE_OPTIONS, NOISY_RTOL, Streams, streams_from
from jaxpp.engine.support import SUPPORT, admitted_batch, with_its_history, with_its_members
from jaxpp.engine.system import System
from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling.beginnings import warn_of_skipped
from jaxpp.modeling.features import Feature
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.noise import require_correlations

_SAMPLED = 33  # members, for the cell that all share


def plan_and_streams(model: Model, options: Mapping[str, Any]) -> tuple[Plan, Streams | None]:
    for name in options.keys() - set(known := [*Options.__annotations__, *NOISE_OPTIONS]):
        raise unknown("option", name, known)
    streams = streams_from(options, checked_model(model).noise is not None)
    others = {name: value for name, value in options.items() if name not in NOISE_OPTIONS}
    plan = make_plan(others, NOISY_RTOL) if streams else make_plan(others)
    if streams and plan.dtype != np.float64:
        raise InputError("Noise needs float64. Leave out dtype=, and unset JAX_ENABLE_X64.")
    return plan, streams


def _but_extinction(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != "extinct_below"}


def _with_extinction(call: str, plan: Plan, ensemble: Ensemble, options: Mapping[str, Any]) -> Plan:
    if (given := options.get("extinct_below")) is None:
        return plan
    if not SUPPORT[call].takes_losses:
        raise InputError(
            f"{call} is about the long run of the equations, and cannot take extinct_below. Run "
            "pp.simulate with it, and give its result to pp.outcomes."
        )
    return replace(plan, extinction=Extinction.checked(given, ensemble.model, ensemble.dynamics))


def _with_noise(ensemble: Ensemble, plan: Plan, streams: Streams, t0: float) -> Ensemble:
    model = ensemble.model
    require_correlations(model.noise_programs, model.species, model.constants, ensemble.varied)
    ensemble = replace(ensemble, streams=streams)
    return with_shared_noise(ensemble, plan, t0) if streams.shared_noise else ensemble


def with_shared_noise(ensemble: Ensemble, plan: Plan, t0: float) -> Ensemble:
    """The batch, in which all members of a replicate meet the same noise."""
    if (streams := ensemble.streams) is None:
        return ensemble
    shared = replace(ensemble, streams=replace(streams, shared_noise=True))
    return with_common_cells(shared, plan, t0)


def with_common_cells(ensemble: Ensemble, plan: Plan, t0: float) -> Ensemble:
    """The batch, in which runs with the same stream follow the same path, whatever their starts."""
    if (streams := ensemble.streams) is None or streams.dt:
        return ensemble
    return replace(ensemble, streams=replace(streams, cell=_common_cell(ensemble, plan, t0)))


def _warn_of_skipped(ensemble: Ensemble, t0: float, of_times: bool = True) -> None:
    for starts, own in ensemble.stretches() if ensemble.model.events else ():
        if warn_of_skipped(ensemble.model, t0, starts, own, of_times):
            break


def prepared(
    call: str, model: Model, y0: Any, params: Any, options: Mapping[str, Any], t0: float = 0.0
) -> tuple[Ensemble, Plan]:
    """Check the arguments of a batched call. Any replicates become a last axis of the batch."""
    model, params = with_its_members(call, with_its_history(call, model), params)
    plan, streams = plan_and_streams(model, _but_extinction(options))
    has_a_clock = SUPPORT[call].takes_losses or Feature.START in SUPPORT[call].takes
    ensemble = admitted_batch(call, make_ensemble(model, y0, params, t0 if has_a_clock else None))
    plan = _with_extinction(call, plan, ensemble, options)
    if Feature.START in SUPPORT[call].takes:
        _warn_of_skipped(ensemble, t0)
    if streams is None:
        return ensemble, plan
    ensemble = _with_noise(ensemble, plan, streams, t0)
    if streams.replicates is None:
        return ensemble, plan
    if ensemble.size * streams.replicates > MAX_MEMBERS:
        raise TooLargeError(
            f"{ensemble.size * streams.replicates:,} paths are too many; the limit is "
            f"{MAX_MEMBERS:,}. Use fewer replicates."
        )
    shapes, shape = ensemble.model.equations.shapes, (*ensemble.shape, streams.replicates)
    varied = {k: np.expand_dims(v, -1 - len(shapes[k])) for k, v in ensemble.varied.items()}
    return replace(
        ensemble, shape=shape, y0=np.asarray(ensemble.y0)[..., None, :], varied=varied
    ), plan


def prepared_with_draws(call: str, batch: Batch) -> tuple[Ensemble, Plan]:
    """As `prepared`, for a batch that has its last axis already."""
    plan, streams = plan_and_streams(batch.ensemble.model, _but_extinction(batch.options))
    ensemble = admitted_batch(call, batch.ensemble)
    plan = _with_extinction(call, plan, ensemble, batch.options)
    _warn_of_skipped(ensemble, batch.t0, of_times=not batch.is_resumed)
    return ensemble if streams is None else _with_noise(ensemble, plan, streams, batch.t0), plan


@Kernel
def _cell(lane: Lane, _: object, t0: Array) -> Array:
    position, member = lane.member()
    return spacing.natural_cell(lane.system, t0, jnp.asarray(jnp.inf), position, member)


def _common_cell(ensemble: Ensemble, plan: Plan, t0: float) -> float:
    """Members share a path only if they share its cells. Fast members then halve them."""
    rows = np.unique(np.linspace(0, ensemble.size - 1, _SAMPLED).astype(int))
    system = System(ensemble.dynamics)
    cells = [_cell(system, plan.explicit(), ensemble.take(i, i + 1), (), t0)[0] for i in rows]
    return float(np.sort(cells)[len(cells) // 2])


def without_replicates(ensemble: Ensemble) -> Ensemble:
    """For a result that sums over them."""
    shapes, streams = ensemble.model.equations.shapes, ensemble.streams
    own = {k: v for k, v in ensemble.varied.items() if k not in (ensemble.drawn or ())}
    return replace(
        ensemble,
        shape=ensemble.shape[:-1],
        y0=np.atleast_2d(np.asarray(ensemble.y0))[..., 0, :],
        varied={k: v.squeeze(-1 - len(shapes[k])) for k, v in own.items()},
        streams=streams and replace(streams, replicates=None),
        drawn=None,
    )
