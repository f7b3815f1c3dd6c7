"""Which features of a model each public call takes. Whatever it has not declared is refused here.

So a new feature is refused by every call, until someone makes it right there and lists it below.
The table in the manual is made from these declarations.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpp.engine.ensemble import Ensemble
from jaxpp.errors import InputError, JaxppWarning, callers_level
from jaxpp.modeling.beginnings import warn_if_out_of_step
from jaxpp.modeling.cohorts import warn_if_emptied_in_step
from jaxpp.modeling.delays import require_lags
from jaxpp.modeling.features import Feature, has
from jaxpp.modeling.labels import by_name
from jaxpp.modeling.maps import require_whole_events
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.variants import (
    pulsed_from_time_zero,
    without_events_at_the_start,
    without_idle_pulses,
    without_idle_seasons,
)


@dataclass(frozen=True)
class Support:
    """`advice` is said after a refusal. What is taken only `partly` is refused where it matters."""

    takes: frozenset[Feature]
    drops_noise: bool = False  # it works on the deterministic part, and warns
    drops_idle_seasons: bool = False  # seasons or pulses of size 0 would mislead it
    partly: frozenset[Feature] = frozenset()
    needs_a_period: bool = False  # so any endless pulses count as having always run
    takes_losses: bool = False  # by `extinct_below`
    advice: Mapping[Feature, str] = field(default_factory=dict)


_STEADY = frozenset({Feature.CONDITIONS, Feature.SWITCHES, Feature.GROUPS, Feature.TOTALS})
_KINDS = frozenset({Feature.DELAYS, Feature.MAP})
_LASTING = _STEADY | _KINDS | {Feature.FORCING, Feature.PULSES}
_STOP = frozenset({Feature.STOP})
_DETERMINISTIC = _LASTING | _STOP | {Feature.START, Feature.SETTINGS, Feature.TOTALS_OVER_THE_PAST}
_NOISE = frozenset({Feature.NOISE, Feature.DEMOGRAPHIC_NOISE, Feature.NOISY_THRESHOLDS})
_ENVIRONMENTAL = _NOISE - {Feature.DEMOGRAPHIC_NOISE}
_BATCH = frozenset({Feature.BATCH})
_RUNS = Support(_DETERMINISTIC | _NOISE | _BATCH, takes_losses=True)

# Of the calls on the long run, those whose answer may depend on a start that the user gives.
_FROM_A_START = (
    "limit_cycle", "lyapunov", "invasion_rates", "regimes", "basins", "orbit_diagram", "analyze",
)  # fmt: skip

_NEVER_SETTLES = "Its paths never settle. Use {}, or pass model.without_noise()."
_USUAL_ADVICE = {
    **dict.fromkeys(
        (Feature.FORCING, Feature.PULSES),
        "A model that depends on time has no equilibria. Use pp.limit_cycle(model, y0, period=) "
        "for seasons or pulses, pp.persistence or pp.invasion_rates for who survives, or make the "
        "parameters constant with with_params.",
    ),
    Feature.STOP: "It is about the long run, which such a model does not have. Use "
    "pp.simulate, or leave that event out.",
    Feature.SETTINGS: "Make such a parameter a variable whose rate is 0, list it under traits, "
    "and give its first value under [initial].",
    Feature.DEMOGRAPHIC_NOISE: "It is about the long run, but that noise outweighs any "
    "growth when rare, and can end the population. Use pp.extinction_risk.",
    Feature.NOISY_THRESHOLDS: "A noisy path has no slope where it crosses a threshold in the "
    "state. Smooth the threshold, as with tanh.",
    Feature.BATCH: "Take one of them, as in model.member(0).",
    Feature.NOISY_DELAYS: "Pass model.without_noise(), or write the delay as a chain of stages.",
    Feature.TOTALS_OVER_THE_PAST: "Its equilibria come in lines, and the history decides which is "
    "reached. Use the total to remove one variable, or use pp.simulate.",
}
_NOT_IN_THE_PAPERS = (
    "The papers' theorems are about differential equations without events, noise or delays."
)
_PLANAR = Support(
    _STEADY - {Feature.CONDITIONS},
    drops_noise=True,
    drops_idle_seasons=True,
    advice=dict.fromkeys(
        (Feature.FORCING, Feature.PULSES, Feature.CONDITIONS, Feature.STOP, *_KINDS),
        "Its orbits cross or jump, so no lines part their basins. Draw a run of pp.simulate with "
        "pp.plot(run, 'phase'), or use pp.basins.",
    ),
)

WITH_PROCESS_NOISE = "fit(process_noise=True)"

SUPPORT = {
    **dict.fromkeys(("simulate", "summarize"), _RUNS),
    "solve": Support(_DETERMINISTIC | _NOISE),
    **dict.fromkeys(("extinction_risk", "measure", "removals"), _RUNS),
    "survey": replace(_RUNS, takes=_RUNS.takes - _STOP),
    "robustness": replace(
        _RUNS,
        takes=_RUNS.takes - _STOP - {Feature.START, Feature.DELAYS, Feature.TOTALS_OVER_THE_PAST},
    ),
    "outcomes": Support(
        _STEADY | _KINDS | _BATCH,
        drops_noise=True,
        drops_idle_seasons=True,
    ),
    **dict.fromkeys(
        ("sensitivity", "optimize", "tradeoff"), replace(_RUNS, takes=_RUNS.takes - _BATCH)
    ),
    "step_bias": Support(
        (_DETERMINISTIC | _NOISE) - _KINDS - {Feature.TOTALS_OVER_THE_PAST},
        advice={Feature.MAP: "A map's noise acts once in a step, and has no bias."},
    ),
    "equilibria": Support(_STEADY | _KINDS | _STOP, drops_noise=True, drops_idle_seasons=True),
    "limit_cycle": Support(
        _LASTING, drops_noise=True, drops_idle_seasons=True, partly=_STOP, needs_a_period=True
    ),
    "lyapunov": Support(_LASTING | {Feature.NOISE} | _BATCH),
    "invasion_rates": Support(_LASTING | _ENVIRONMENTAL | _BATCH),
    "persistence": Support(
        _LASTING | _NOISE, drops_idle_seasons=True, partly=_STOP, needs_a_period=True
    ),
    "analyze": Support(_LASTING | _NOISE, drops_idle_seasons=True, partly=_STOP),
    "regimes": Support(_LASTING | _ENVIRONMENTAL | _BATCH, drops_idle_seasons=True),
    "basins": Support(
        _LASTING,
        drops_idle_seasons=True,
        advice={Feature.NOISE: _NEVER_SETTLES.format("pp.regimes with replicates")},
    ),
    "orbit_diagram": Support(
        _LASTING,
        drops_idle_seasons=True,
        advice={Feature.NOISE: _NEVER_SETTLES.format("pp.regimes or pp.lyapunov")},
    ),
    "continuation": Support(_LASTING, drops_noise=True, drops_idle_seasons=True, partly=_STOP),
    "bifurcation_curves": Support(_LASTING | _STOP, drops_noise=True, drops_idle_seasons=True),
    "portrait": _PLANAR,
    "separatrices": _PLANAR,
    "fit": Support(_DETERMINISTIC - {Feature.SETTINGS}, drops_noise=True),
    WITH_PROCESS_NOISE: Support(
        (_DETERMINISTIC | _NOISE)
        - {
            Feature.SETTINGS,
            Feature.STOP,
            Feature.CONDITIONS,
            Feature.DELAYS,
            Feature.TOTALS_OVER_THE_PAST,
        },
        advice=dict.fromkeys(
            (Feature.CONDITIONS, Feature.STOP),
            "Some paths would have met such an event and others not, which no Gaussian state can "
            "hold. Give the event the times at which it happened, with at=.",
        ),
    ),
    "log_likelihood": Support(_DETERMINISTIC, drops_noise=True),
    "criteria": Support(
        _LASTING - _KINDS - {Feature.PULSES, Feature.CONDITIONS},
        advice=dict.fromkeys(Feature, _NOT_IN_THE_PAPERS),
    ),
}


def refusal(call: str, feature: Feature) -> InputError:
    own = SUPPORT[call].advice if call in SUPPORT else {}
    advice = own.get(feature) or _USUAL_ADVICE.get(feature, "")
    return InputError(f"{call} cannot take a model with {feature.value}. {advice}".strip())


def _is_pulsed_from_its_start(model: Model) -> bool:
    """These calls start at 0. So pulses that begin with the model's own calendar begin there."""
    if (t0 := checked_model(model).initial_time) is None:
        return False
    programs = (jump.times for jump in model.jumps if jump.times and jump.endless)
    times = (values_for(own, 0.0, np.ones(own.size), model.constants, {}) for own in programs)
    return all(first <= t0 + every for every, first, _ in times)


def with_its_history(call: str, model: Model) -> Model:
    """The calls on the long run start at 0, but after the history that comes before its own t0."""
    if Feature.START in SUPPORT[call].takes:
        return checked_model(model).with_history_before(0.0)
    t0 = checked_model(model).initial_time
    return model if t0 is None else model.with_history_before(t0)


def admitted(call: str, model: Model, varied: Params | None = None) -> Model:
    """The model that `call` is to work on, or a refusal that names the feature in the way.

    `model` has the values that all members share, and `varied` those that differ between them.
    """
    support = SUPPORT[call]
    if has(checked_model(model), Feature.BATCH):  # see `with_its_members`
        raise refusal(call, Feature.BATCH)
    if support.drops_noise and has(checked_model(model), Feature.NOISE):
        warnings.warn(
            f"{call} uses {model.name} without its noise. Pass model.without_noise() to mean that.",
            JaxppWarning,
            stacklevel=callers_level(),
        )
        model = model.without_noise()
    if Feature.START not in support.takes and has(checked_model(model), Feature.START):
        if call in _FROM_A_START:
            warnings.warn(
                f"{call} is about the long run, and takes its starts as the states after any event "
                "at t0. So on_start has no effect here.",
                JaxppWarning,
                stacklevel=callers_level(),
            )
        model = without_events_at_the_start(model)
    if call in _FROM_A_START:
        warn_if_out_of_step(call, model, varied or {})
    if support.needs_a_period or (call in _FROM_A_START and _is_pulsed_from_its_start(model)):
        model = pulsed_from_time_zero(checked_model(model), varied or {})
    model = with_its_history(call, model)
    if support.drops_idle_seasons and not support.needs_a_period:
        model = without_idle_pulses(model, varied)
    if support.drops_idle_seasons:
        model = without_idle_seasons(checked_model(model), varied)
    declared = support.takes | support.partly
    for feature in Feature:
        if feature not in declared and has(checked_model(model), feature, varied):
            raise refusal(call, feature)
    require_lags(model.delays, model.constants, varied or {})
    warn_if_emptied_in_step(model, varied or {})
    if model.is_map:
        require_whole_events(model.events, model.jumps, model.constants, varied or {})
    return model


def with_its_members(call: str, model: Model, params: Any) -> tuple[Model, Any]:
    """A model that is a batch, as one model and the `params` that make it that batch."""
    if not has(checked_model(model), Feature.BATCH):
        return model, params
    if Feature.BATCH not in SUPPORT[call].takes:
        raise refusal(call, Feature.BATCH)
    given = {} if params is None else by_name(params)
    return model.as_batch({}), {**model.batch, **given} if isinstance(given, Mapping) else given


def admitted_batch(call: str, ensemble: Ensemble) -> Ensemble:
    """`admitted`, for a batch."""
    model = admitted(call, ensemble.model, ensemble.varied)
    if model is ensemble.model:
        return ensemble
    return replace(ensemble, model=model, dynamics=model.dynamics(ensemble.varied))


def cell(call: str, feature: Feature) -> str:
    """What the call does with the feature: "yes", "partly", "warns" or "no"."""
    support = SUPPORT[call]
    is_delayed = feature is Feature.NOISY_DELAYS and Feature.DELAYS in support.takes
    if support.drops_noise and (feature in _NOISE or is_delayed):
        return "warns"
    if feature is Feature.START and Feature.CONDITIONS in support.takes:
        return "warns" if call in _FROM_A_START else "yes"
    return "yes" if feature in support.takes else "partly" if feature in support.partly else "no"


def table() -> str:
    """Every call against every feature, in Markdown."""
    rows = [["", *(feature.value for feature in Feature)], ["---"] * (1 + len(Feature))]
    rows += [[f"`{call}`", *(cell(call, feature) for feature in Feature)] for call in SUPPORT]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
