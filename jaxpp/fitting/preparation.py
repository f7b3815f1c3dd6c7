"""From the user's arguments to a `Problem`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.engine.options import exact_plan
from jaxpp.engine.quotas import cores
from jaxpp.engine.support import WITH_PROCESS_NOISE, admitted
from jaxpp.errors import InputError, JaxppWarning, TooLargeError, callers_level
from jaxpp.fitting.data import observables, treatments
from jaxpp.fitting.data.replicates import Replicates
from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.observation.observations import Observations, line_up
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.trajectories import Observed, Variant
from jaxpp.fitting.unknowns import free_names, make_unknowns
from jaxpp.modeling.beginnings import warn_of_skipped
from jaxpp.modeling.features import Feature, has
from jaxpp.modeling.maps import require_whole
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.tables import warn_if_past

MAX_UNKNOWNS = 200
FIT_RTOL = 1e-10
_FEWEST_FOR_A_SIZE = 4


class Experiment(NamedTuple):
    design: treatments.Design
    replicates: Replicates
    data: Observations
    y0: np.ndarray
    noises: dict[str, ObservationNoise]  # by observed quantity
    factors: tuple[str, ...]  # new parameters of the observations, which the call has not named


def _names_in(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else [] if given is None else list(given)


def experiment_of(model: Model, series: Any, given: Mapping[str, Any]) -> Experiment:
    """`given` holds the arguments of `fit`."""
    expressions = observables.expressions_in(checked_model(model), given["observe"])
    naming = ("free", "params", "bounds", "separate", "known")
    named = [name for key in naming for name in _names_in(given.get(key))]
    before, model = set(model.params), observables.with_factors(model, expressions, named)
    new = [name for name in model.params if name not in before]
    factors = tuple(name for name in new if name not in named)
    replicates = Replicates.of(model, series)
    design = treatments.design_of(
        model, replicates, *(given[k] for k in ("params", "known", "events"))
    )
    y0 = treatments.known_starts(model, given["y0"], len(replicates), replicates)
    if model.is_map and np.any(given.get("before_events")):
        raise InputError(
            "before_events cannot take a map, whose events are part of the step that reaches their "
            "time. Write the event into [next], ahead of the growth."
        )
    data, noises = line_up(design, replicates, y0, given)
    if model.is_map:
        require_whole(data.t, "the data have the time")
    if free := [name for name in new if name not in design.held]:
        guesses = observables.factor_guesses(design.models[0], data.y, expressions, free)
        guessed = {own: own.with_params(guesses) for own in dict.fromkeys(design.models)}
        design = design._replace(models=[guessed[own] for own in design.models])
    starts_with_one = any(event.on_start for own in design.models for event in own.events)
    if starts_with_one and np.any(given.get("before_events")):
        raise InputError(
            "An event with on_start acts before the first count, and before_events says that it "
            "acts after it. Leave on_start out: an event at the first count's time acts anyway."
        )
    for number, own in enumerate(design.models):
        values = {name: each[number] for name, each in design.treatments.items()}
        if own.events and warn_of_skipped(own, float(data.t[number, 0]), None, values):
            break
    if given.get("t0") is None:
        _warn_of_an_earlier_start(model, data.t[:, 0])
    return Experiment(design, replicates, data, y0, noises, factors)


def _warn_of_an_earlier_start(model: Model, starts: np.ndarray) -> None:
    """A free start can be had at any time. One that is tied, or has a history, has its date."""
    own = model.initial_time
    if own is not None and (model.ties or model.history) and not np.allclose(starts, own, 1e-11):
        warnings.warn(
            f"The start of {model.name} is its state at t = {own:.10g}, and the fit begins with "
            f"the data, at {starts[0]:.10g}. Pass t0={own:.10g} to begin there.",
            JaxppWarning,
            stacklevel=callers_level(),
        )


def only_in_the_noise(model: Model) -> set[str]:
    """The parameters that do nothing in the model without its noise."""
    if not (noise := checked_model(model).noise_programs):
        return set()
    rest = [program for program in model.programs if program not in noise.programs]
    idle = {name for program in noise.programs for name in program.reads}
    return idle.difference(*(program.reads for program in rest))


def with_process_noise(model: Model) -> Model:
    """`model`, if such a fit can take it."""
    if checked_model(model).noise is None:
        raise InputError(
            f"process_noise=True fits the model's own noise, and {model.name} has none. Give it "
            f'some, as [noise] {model.species[0]} = "s" with a parameter s.'
        )
    return admitted(WITH_PROCESS_NOISE, model)


def require_an_equilibrium(model: Model) -> None:
    if model.history:
        raise InputError(
            "y0='equilibrium' means that the population has been at rest, and the model's history "
            "says otherwise. Pass model.without_history()."
        )
    if has(model, Feature.TOTALS):
        raise InputError(
            "y0='equilibrium' cannot take a model with conserved totals, which has an equilibrium "
            "for each total. Remove one variable with the help of its total, as a parameter."
        )


def settings_of(experiment: Experiment, given: Mapping[str, Any], idle: set[str]) -> dict[str, Any]:
    """What `make_problem` needs, in a form that can be saved."""
    (models, varied, held), replicates = experiment.design, experiment.replicates
    separate = treatments.sharing(replicates, given["separate"])
    unfitted = held if given["free"] is not None else [*held, *idle]
    shared = {name: models[0].constants[name] for name in held if name in models[0].constants}
    return dict(
        free=free_names(models[0], given["free"], unfitted, [*separate, *experiment.factors]),
        bounds=given["bounds"],
        y0=experiment.y0,
        params=shared | varied,
        separate=separate,
        at_equilibrium=bool(given.get("at_equilibrium")),
    )


def make_problem(
    models: Sequence[Model],
    data: Observations,
    noise: ObservationNoise,
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Problem:
    """`models` has one for each series."""
    model, series = models[0], len(data.t)
    varied = {
        name: np.asarray(value)
        for name, value in settings["params"].items()
        if np.ndim(value) > len(model.equations.shapes[name])
    }
    # A free parameter may take any value, so a term that is switched off now may not stay off.
    moved = {k: np.multiply.outer([1, 1.37], model.constants[k]) + 0.013 for k in settings["free"]}
    systems = {}
    for own in dict.fromkeys(models):
        readout = own.program_of(data.expressions, "observe") if data.expressions else None
        # Counts are never so rare that a group's own coordinates would gain anything.
        systems[own] = Observed(own.dynamics(moved | varied).plain(), readout)
        times = data.t[[other is own for other in models]]
        warn_if_past(own.drivers, times.min(), times.max())
    y0 = treatments.known_starts(model, settings["y0"], series, None)
    is_tied = np.isnan(y0) & np.isin(model.species, list(model.ties))
    is_tied &= not (at_equilibrium := settings.get("at_equilibrium", False))
    each = [
        replace(systems[own], start=own.start, tied=tuple(np.flatnonzero(row).tolist()))
        if row.any()
        else systems[own]
        for own, row in zip(models, is_tied & ~data.absent)
    ]
    variants = tuple(
        Variant(system, np.flatnonzero([system == own for own in each]))
        for system in dict.fromkeys(each)
    )
    y0 = np.where(is_tied, model.initial or 0.0, y0)  # to the search, these are known
    guide = observables.stand_ins(model, data.y, data.expressions)
    full = {"separate": {}, **settings, "y0": y0}
    unknowns = make_unknowns(model, [own.dynamics for own in each], data, guide, full)
    if at_equilibrium:
        unknowns = unknowns.holding(np.arange(len(unknowns.guess)) >= unknowns.count)
    _require_enough(int((~unknowns.fixed).sum()), data, noise, model)
    plan = exact_plan(options, FIT_RTOL)
    plan = replace(plan, threads=plan.threads or cores())
    return Problem(model, variants, plan, data, noise, unknowns, varied, guide, 5.0, at_equilibrium)


def _require_enough(count: int, data: Observations, noise: ObservationNoise, model: Model) -> None:
    if count > MAX_UNKNOWNS:
        raise TooLargeError(
            f"The fit has {count} unknowns; the limit is {MAX_UNKNOWNS}. Name fewer in free=."
        )
    if not 0 < count < len(data.values):
        raise InputError(
            f"The fit has {count} unknowns (free parameters and starts) and "
            f"{len(data.values)} observations. "
            "It needs at least one unknown, and more observations than unknowns: change free=."
        )
    for name, seen in zip((*model.species, *data.expressions), data.seen.sum((0, 1))):
        if noise.sizes == "separate" and 0 < seen < _FEWEST_FOR_A_SIZE:
            raise too_few(name)


def too_few(name: str) -> InputError:
    return InputError(
        f"{name} has too few observations for a noise size of its own: the fit can pass through "
        "them all. Give errors=, or use spread='shared'."
    )
