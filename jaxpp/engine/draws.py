"""`draws=`: uncertain parameters, which lie along the batch's last axis as its replicates."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from jaxpp.engine.ensemble import Ensemble, make_ensemble, split_overrides
from jaxpp.engine.options import whole
from jaxpp.engine.sampling import MAX_MEMBERS
from jaxpp.engine.streams import drawn_seed
from jaxpp.errors import InputError, JaxppWarning, TooLargeError, callers_level, unknown
from jaxpp.modeling import labels
from jaxpp.modeling.events import Event
from jaxpp.modeling.model import WITHOUT_NOISE, Model, checked_model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.modeling.variants import without_events_at_the_start

_HAIR = 2.0**-38  # of the clock


class Drawn(NamedTuple):
    """The arrays have a first axis for the replicates."""

    values: dict[str, np.ndarray]
    y0: np.ndarray | None = None
    t0: float | None = None  # the time of the last count
    sample: int | None = None  # how many differ, if they stand for a distribution
    fitted: Model | None = None
    noisy: Model | None = None  # one that has the noise to go with them
    past: tuple[Event, ...] = ()  # those that have acted at the data's start, if they were to
    usual: Mapping[str, tuple[Any, ...]] = {}  # values that a model may have without meaning them


@runtime_checkable
class Source(Protocol):
    """A fit or a posterior."""

    def drawn(self, count: int | None, rng: np.random.Generator, needs_start: bool) -> Drawn:
        """For `count` replicates, or one for each draw."""


def spread_over(draws: int, replicates: int | None) -> np.ndarray:
    """The draw of each replicate."""
    return np.arange(replicates or draws) * draws // (replicates or draws)


def _from_arrays(model: Model, draws: Any, count: int | None, least: int) -> Drawn:
    if hasattr(draws, "columns"):
        draws = {name: draws[name].to_numpy() for name in draws.columns}
    if not (isinstance(draws, Mapping) and draws):
        raise InputError(
            "draws must be a posterior, a fit, or a dict of equally long arrays by parameter."
        )
    values, shapes = {}, model.equations.shapes
    for name, given in draws.items():
        if name not in model.params:
            hint = " Pass the fit or the posterior itself, which brings its starts too."
            error = unknown("parameter in draws,", name, model.params)
            raise type(error)(str(error) + hint * ("(" in str(name) or name == "sigma"))
        values[name] = finite_numbers(given, f"The draws of {name}")
        if values[name].shape[1:] != shapes.get(name, ()) or not values[name].ndim:
            raise InputError(
                f"The draws of {name} have shape {values[name].shape}. They need a first axis "
                f"for the draws, and then the parameter's own shape, {shapes.get(name, ())}."
            )
    if len(lengths := {len(own) for own in values.values()}) > 1 or 0 in lengths:
        raise InputError(f"The arrays in draws must be equally long, not {sorted(lengths)}.")
    length = lengths.pop()
    rows = spread_over(length, count or length * -(-least // length))
    return Drawn({name: own[rows] for name, own in values.items()})


def _taking(model: Model, drawn: Drawn, given: Any) -> tuple[Model, dict[str, np.ndarray]]:
    """The model with what a fit brings, and the drawn values that apply to it."""
    values = {name: own for name, own in drawn.values.items() if name not in given}
    if drawn.fitted is None:
        return model, values
    if model.species != drawn.fitted.species:
        raise InputError(
            f"The draws are of a model of {', '.join(drawn.fitted.species)}, and this one has "
            f"{', '.join(model.species)}. Pass fit.model, or a model with the same variables."
        )
    is_meant = drawn.noisy is drawn.fitted and model.name.endswith(WITHOUT_NOISE)
    if model.noise is None and drawn.noisy is not None and not is_meant:
        model = model.with_noise_of(drawn.noisy)
    for name in [name for name in values if name not in model.constants]:
        if (
            any(name in program.reads for program in drawn.fitted.programs[:1])
            and name not in model.params
        ):
            raise unknown("fitted parameter", name, model.params)
        del values[name]  # a factor of the counts, or one that the user has made a driver
    changed = [
        name
        for name in values
        if not any(np.array_equal(model.constants[name], own) for own in drawn.usual[name])
    ]
    if changed:
        warnings.warn(
            f"The draws replace this model's own {', '.join(changed)}. To hold a fitted parameter "
            "at another value, give it in params=.",
            JaxppWarning,
            stacklevel=callers_level(),
        )
    if drawn.y0 is not None:
        model = without_events_at_the_start(model, drawn.past)
    return model, values


class Batch(NamedTuple):
    ensemble: Ensemble
    options: dict[str, Any]
    t0: float
    is_resumed: bool  # from the end of a fit, where any event of that time has had its turn


def batch_of(
    model: Model, y0: Any, params: Any, t0: float | None, draws: Any, options: Any, least: int = 1
) -> Batch:
    """The user's batch, with one more axis. Without `replicates` it is at least `least` long."""
    options, count = dict(options), options.get("replicates")
    if count is not None and (count := whole(count, "replicates")) > MAX_MEMBERS:
        raise TooLargeError(f"{count:,} replicates are too many; the limit is {MAX_MEMBERS:,}.")
    checked_model(model)
    seed = drawn_seed(options.get("seed"))
    if isinstance(draws, Source):
        count = count or (least if least > 1 else None)
        drawn = draws.drawn(count, np.random.default_rng(seed), y0 is None)
    else:
        drawn = _from_arrays(model, draws, count, least)
    count = len(
        drawn.y0 if drawn.y0 is not None else next(iter(drawn.values.values()), [0] * (count or 1))
    )
    model, values = _taking(model, drawn, labels.by_name(params) or {})
    # A count just before an event is a hair earlier than its date, and the event is still to come.
    is_last_count = t0 is not None and drawn.t0 is not None and 0 < t0 - drawn.t0 < _HAIR * abs(t0)
    t0 = (drawn.t0 or 0.0) if t0 is None or (is_last_count and y0 is None) else t0
    if y0 is None and drawn.y0 is None:
        (model, varied), starts = split_overrides(model, params), None
    else:
        one = {name: own[0] for name, own in values.items()}
        first = drawn.y0[0] if drawn.y0 is not None else y0
        plain = make_ensemble(model.with_params(one), first, params, t0)
        model = plain.model.with_params({k: v for k, v in model.constants.items() if k in one})
        varied = plain.varied
        starts = np.asarray(plain.y0)[..., None, :] if drawn.y0 is None else drawn.y0
    shapes = model.equations.shapes
    varied = {name: np.expand_dims(own, -1 - len(shapes[name])) for name, own in varied.items()}
    ensemble = make_ensemble(model, starts, varied | values, t0)
    shape = np.broadcast_shapes(ensemble.shape, (count,))
    if np.prod(shape, dtype=float) > MAX_MEMBERS:
        raise TooLargeError(f"The batch has over {MAX_MEMBERS:,} members. Use fewer replicates.")
    ensemble = replace(ensemble, shape=shape, drawn=tuple(values), sample=drawn.sample or 0)
    options |= {"seed": seed, "replicates": None if model.noise is None else count}
    return Batch(ensemble, options, t0, is_resumed=t0 == drawn.t0)
