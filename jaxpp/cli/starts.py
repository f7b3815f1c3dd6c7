"""Where a command's runs start: at a model's own start, or at the last count of a saved fit."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError

ModelOrFit = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A built-in model, a model file, or a saved fit or posterior."
    ),
]
SeriesName = Annotated[
    str | None, typer.Option("--series", help="Of a fit to several: its name or number.")
]
Seed = Annotated[int | None, typer.Option("--seed", min=0, help="By default one is drawn.")]


class Start(NamedTuple):
    model: Any
    t0: float
    params: dict[str, Any]
    y0: Any = None
    draws: Any = None
    origin: str | None = None


def _from_a_model(name: str, scenario: str | None, settings: Any, series: str | None) -> Start:
    if series is not None:
        raise InputError("--series is for a saved fit. Leave it out.")
    model = common.find_model(name, scenario, settings)
    return Start(model, model.initial_time or 0.0, {})


def _from_a_fit(name: str, scenario: str | None, settings: Any, series: str | None) -> Start:
    common.use_disk_cache()
    import jaxpp as pp

    draws = pp.load(name)
    if not isinstance(fit := getattr(draws, "fit", draws), pp.Fit):
        raise InputError(f"{name} holds a {type(draws).__name__}. Give a saved fit or posterior.")
    if scenario is not None:
        raise InputError("A saved fit has no scenarios. Change its parameters with --set.")
    is_number = series is not None and series.isdecimal() and series not in fit.series_names
    number = fit.number_of(int(series or 0) if is_number or series is None else series)
    model, values = fit.models[number], common.pairs(settings, "--set")
    starts = {k: common.number(values.pop(k), k) for k in model.species if k in values}
    changed = model.with_params(values)
    return Start(
        model=changed,
        t0=float(fit.t[number, -1]),
        params={name: changed.params[name] for name in values if name in changed.constants},
        y0=starts or None,
        draws=draws if series is None else draws.of_series(number),
        origin=fit.origin,
    )


def start_of(name: str, scenario: str | None, settings: Any, series: str | None) -> Start:
    is_fitted = Path(name).suffix.lower() in (".json", ".nc", ".csv")
    return (_from_a_fit if is_fitted else _from_a_model)(name, scenario, settings, series)
