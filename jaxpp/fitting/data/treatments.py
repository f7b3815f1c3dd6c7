"""What differs between replicates: known values, drivers, events, starts and fitted parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpp.engine.ensemble import split_overrides
from jaxpp.errors import InputError, unknown
from jaxpp.fitting.data.replicates import Replicates
from jaxpp.modeling import labels, parameters
from jaxpp.modeling.events import Event
from jaxpp.modeling.model import Model


class Design(NamedTuple):
    """`models` has one for each series. They share their constants, but not drivers and events."""

    models: list[Model]
    treatments: dict[str, np.ndarray]  # known values, by series
    held: list[str]  # the parameters that were given


def with_treatments(model: Model, params: Any, count: int) -> tuple[Model, dict[str, np.ndarray]]:
    """The model with the known values that all series share, and those that differ between them."""
    model, varied = split_overrides(model, params)
    for name, values in varied.items():
        if values.shape != (count, *model.equations.shapes[name]):
            raise InputError(f"{name} needs one value, or one for each of the {count} series.")
    return model, varied


def _driver(value: Any, name: str) -> Any:
    """A rule or a table, or None for a number."""
    if parameters.is_rule(value):
        return value
    return labels.as_table(value, f"Parameter {name!r}", always=True)


def _from_columns(replicates: Replicates, known: Any) -> dict[str, list[Any]]:
    if not isinstance(known, Mapping | None):
        raise InputError("known must map parameters to columns, as in {'dose': 'Dose'}.")
    found = {
        name: [replicates.column(i, column) for i in range(len(replicates))]
        for name, column in (known or {}).items()
    }
    for name, label in ((k, v) for k, own in found.items() for v in own if isinstance(v, str)):
        raise InputError(
            f"The column of {name} holds {label!r}, which is no number. Give {name} a value "
            f"for each series, with params= (--known {name}=1,2)."
        )
    return found


def _own_events(replicates: Replicates, events: Any) -> list[Any]:
    listed = isinstance(events, list | tuple)
    if isinstance(events, Event) or (listed and all(isinstance(e, Event) for e in events)):
        if listed and len(events) == len(replicates) > 1:
            raise InputError(
                "These events could be one for each series, or all for every series. Give each "
                "series a list, as in events=[[harvest], []]."
            )
        return [events] * len(replicates)
    return replicates.each(events, "events")


def design_of(model: Model, replicates: Replicates, params: Any, known: Any, events: Any) -> Design:
    if not isinstance(params := labels.by_name(params), Mapping | None):
        raise InputError("params must be a dict by name, such as {'K': [100, 300]}.")
    given, columns = dict(params or {}), _from_columns(replicates, known)
    for name in given.keys() & columns.keys():
        raise InputError(f"{name} is in both params and known. Give it once.")
    given, drivers = given | columns, dict[str, list[Any]]()
    for name, value in list(given.items()):
        if name not in model.params:
            raise unknown("parameter", name, model.params)
        if isinstance(value, Mapping) or replicates.is_keyed(value):
            given[name] = value = replicates.each(value, name)
        if isinstance(value, list | tuple) and any(_driver(own, name) for own in value):
            drivers[name] = [
                _driver(own, name) or f"{float(parameters.finite_numbers(own, name))!r} + 0*t"
                for own in replicates.each(value, name)
            ]
    plain = {name: value for name, value in given.items() if name not in drivers}
    model, treatments = with_treatments(model, plain, len(replicates))
    model, models = replicates.calendar.holding(model), []
    for number, own_events in enumerate(_own_events(replicates, events)):
        own = model.extended(events=own_events) if own_events else model
        own = own.with_params({k: v[number] for k, v in drivers.items()}) if drivers else own
        models.append(replicates.calendar.holding(own))
    return Design(models, treatments, list(given))


def known_starts(model: Model, y0: Any, count: int, replicates: Replicates | None) -> np.ndarray:
    """Shape (series, species), with NaN where a start is not known."""
    shape = (count, len(model.species))
    if y0 is None:
        return np.full(shape, np.nan)
    if replicates and replicates.is_keyed(y0) and not set(replicates.names) <= set(model.species):
        y0 = replicates.each(y0, "y0")
    if isinstance(y0, list | tuple) and any(isinstance(own, Mapping) for own in y0):
        named = {name for own in y0 for name in own or ()}
        y0 = {name: [(own or {}).get(name) for own in y0] for name in named}
    if isinstance(y0, Mapping):
        starts = np.full(shape, np.nan)
        for name, value in y0.items():
            own = replicates.each(value, f"The start of {name}") if replicates else [value]
            starts[:, model.index(name)] = [
                replicates.number(i, entry)
                if replicates and isinstance(entry, str)
                else np.nan
                if entry is None
                else _one_number(entry, f"The start of {name}")
                for i, entry in enumerate(own)
            ]
        return starts
    if replicates and hasattr(y0, "columns") and replicates.is_keyed(y0.T):
        y0 = y0.rename(index=str).loc[list(replicates.names)]
    starts = np.array(parameters.as_numbers(model.ordered(y0), "y0"), ndmin=1)
    starts = starts[:, None] if shape[1] == starts.ndim == 1 else starts
    if starts.shape not in (shape, shape[1:], (1, shape[1])) or np.isinf(starts).any():
        raise InputError(
            f"y0 has shape {starts.shape}. Give a finite value for each of "
            f"{', '.join(model.species)}, a row of them for each series, or a dict of some."
        )
    return np.broadcast_to(starts, shape)


def _one_number(value: Any, what: str) -> float:
    if (number := parameters.finite_numbers(value, what)).ndim:
        raise InputError(f"{what} must be one number for each series.")
    return float(number)


def sharing(replicates: Replicates, separate: Any) -> dict[str, list[str]]:
    """For each separate parameter, each series' label. Series of one label share their value."""
    if not isinstance(separate, Mapping):
        separate = dict.fromkeys([separate] if isinstance(separate, str) else separate or ())

    def label(number: int, column: Any) -> str:
        if not isinstance(value := replicates.column(number, column), str | float):
            raise InputError(f"The column {column!r} must hold one value for a whole series.")
        return value if isinstance(value, str) else f"{value:.12g}"

    numbers = range(len(replicates))
    return {
        name: [label(i, by) for i in numbers]
        if isinstance(by, str)
        else list(
            map(str, replicates.names or numbers if by is None else replicates.each(by, name))
        )
        for name, by in separate.items()
    }
