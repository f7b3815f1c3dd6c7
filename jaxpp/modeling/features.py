"""What a model has that a call might not be able to honour."""

import enum
from collections.abc import Callable

from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params


class Feature(enum.Enum):
    """Each value is the feature's name in messages and in the manual."""

    FORCING = "seasons or drivers"
    PULSES = "timed events"
    CONDITIONS = "events at a threshold"
    STOP = "a stop event"
    START = "an event at the start"
    SETTINGS = "events that set parameters"
    SWITCHES = "switches in the equations"
    GROUPS = "groups"
    TOTALS = "conserved totals"
    NOISE = "noise"
    DEMOGRAPHIC_NOISE = "demographic noise"
    NOISY_THRESHOLDS = "noise with a threshold"
    DELAYS = "lags or memories"
    NOISY_DELAYS = "noise with delays"
    TOTALS_OVER_THE_PAST = "a total that includes its past"
    MAP = "discrete generations"
    BATCH = "a batch of webs"


def _has_forcing(model: Model, varied: Params | None) -> bool:
    sizes = model.noise_programs.programs if model.noise_programs else ()
    has_changing_lags = model.delays is not None and not model.delays.are_fixed
    return has_changing_lags or any(part.depends_on_time for part in (model.equations, *sizes))


def _has_noisy_thresholds(model: Model, varied: Params | None) -> bool:
    if model.noise is None or model.is_map or not (dynamics := model.dynamics(varied)).diffusion:
        return False
    return bool(dynamics.switches or any(jump.condition for jump in dynamics.jumps))


_TESTS: dict[Feature, Callable[[Model, Params | None], object]] = {
    Feature.FORCING: _has_forcing,
    Feature.PULSES: lambda model, _: any(jump.depends_on_time for jump in model.jumps),
    Feature.CONDITIONS: lambda model, _: any(jump.condition for jump in model.jumps),
    Feature.STOP: lambda model, _: any(jump.stops for jump in model.jumps),
    Feature.START: lambda model, _: any(event.on_start for event in model.events),
    Feature.SETTINGS: lambda model, _: any(jump.parameters for jump in model.jumps),
    Feature.SWITCHES: lambda model, varied: model.dynamics(varied).switches,
    Feature.GROUPS: lambda model, varied: model.dynamics(varied).groups,
    Feature.TOTALS: lambda model, varied: len(model.conserved(varied)),
    Feature.NOISE: lambda model, _: model.noise is not None,
    Feature.DEMOGRAPHIC_NOISE: lambda model, varied: model.noise and model.dynamics(varied).doomed,
    Feature.NOISY_THRESHOLDS: _has_noisy_thresholds,
    Feature.DELAYS: lambda model, _: model.delays,
    Feature.NOISY_DELAYS: lambda model, _: model.delays and model.noise,
    Feature.TOTALS_OVER_THE_PAST: lambda model, varied: model.has_totals_over_the_past(varied),
    Feature.MAP: lambda model, _: model.is_map,
    Feature.BATCH: lambda model, _: model.batch,
}


def has(model: Model, feature: Feature, varied: Params | None = None) -> bool:
    """With its own parameter values, and those in `varied`, which differ between members."""
    return bool(_TESTS[feature](model, varied))
