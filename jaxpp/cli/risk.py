"""`jaxpp risk`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.cli.starts import ModelOrFit, Seed, SeriesName, Start, start_of
from jaxpp.cli.sweep import grid_of
from jaxpp.errors import InputError

_MOST_SAVES = 10**5
_FACTS = ("species", "t", "threshold", "probability", "error", "failed", "seed", "backend")


def _time(text: str, start: Start) -> float:
    from jaxpp.fitting.data.calendar import Calendar

    is_date = start.origin is not None and text[:4].isdecimal() and text[4:5] == "-"
    end = (
        float(Calendar(start.origin).times(text, "--t-end"))
        if is_date
        else common.number(text, "--t-end")
    )
    if not start.t0 < end < float("inf"):
        raise InputError(
            f"--t-end must be after the start, t = {start.t0:.10g}, and is a time on that clock. "
            "For a span of time from there, use --ahead."
        )
    return end


def risk(
    name: ModelOrFit,
    ranges: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=LOW:HIGH[:N]]...", help="Up to two parameters; N is 11."),
    ] = None,
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="[SPECIES=]DENSITY", help="For all species, or for one; repeatable."),
    ] = None,
    t_end: Annotated[
        str | None,
        typer.Option(
            "--t-end", "-T", metavar="TIME", help="The last time; for a fit, on its data's clock."
        ),
    ] = None,
    ahead: Annotated[
        float | None,
        typer.Option(help="In place of --t-end: how long after the start, or the last count."),
    ] = None,
    series: SeriesName = None,
    saves: Annotated[int, typer.Option(min=1, max=_MOST_SAVES, help="Number of times.")] = 20,
    replicates: common.Replicates = None,
    seed: Seed = None,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    accuracy: common.Accuracy = None,
    dt: common.Step = None,
    shared_noise: common.SharedNoise = False,
    rtol: common.Tolerance = None,
    device: common.Device = None,
    scheduler: common.Scheduler = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
    extinct_below: common.ExtinctBelow = None,
) -> None:
    """The probability that noise takes each species below a threshold, and when."""

    import jaxpp as pp
    from jaxpp.engine.options import positive
    from jaxpp.simulation.times import even_times

    start = start_of(name, scenario, settings, series)
    model, is_fitted = start.model, start.draws is not None
    axes = grid_of(model, ranges, 11) if ranges else {}
    if (t_end is not None and ahead is not None) or (is_fitted and t_end is None and ahead is None):
        raise InputError("Give one of --t-end, the last time, and --ahead, how far on that is.")
    end = start.t0 + positive(model.example.t_end if ahead is None else ahead, "--ahead")
    if t_end is not None:
        end = _time(t_end, start)
    stem = common.output_stem(out, model.name, scenario, "risk", *axes)
    with common.workers(scheduler) as executor:
        options: Any = dict(
            replicates=replicates, seed=seed, accuracy=accuracy, dt=dt, shared_noise=shared_noise,
            rtol=rtol, device=device, backend=backend, executor=executor,
            extinct_below=extinct_below,
            progress=sys.stderr.isatty(), threshold=_levels(model.species, threshold or []),
        )  # fmt: skip
        times = even_times(model, start.t0, end, saves + 1)[1:]
        params = start.params | dict(pp.grid(**axes) if axes else {})
        options |= {"t0": start.t0, "draws": start.draws}
        found = pp.extinction_risk(model, start.y0, times, params or None, **options)
    files = [pp.save(found, stem.with_suffix(".nc"))]
    files.append(
        common.save_figure(pp.plot(found, "map" if axes else "curves"), stem.with_suffix(".png"))
    )
    files.append(common.save_figure(pp.plot(found, "times"), Path(f"{stem}-times.png")))
    facts = {key: getattr(found, key) for key in _FACTS}
    facts |= {"model": model.name, "parameters": axes, "replicates": found.settings["paths"]}
    facts["t0"] = start.t0
    common.report(str(found), facts, files, as_json)


def _levels(species: tuple[str, ...], texts: list[str]) -> dict[str, float] | None:
    general = [common.number(text, "--threshold") for text in texts if "=" not in text]
    if len(general) > 1:
        raise InputError(
            "Give one --threshold for all species, or name each: --threshold prey=0.1."
        )
    named = common.pairs((text for text in texts if "=" in text), "--threshold")
    levels = dict.fromkeys(species, general[0]) if general else {}
    return levels | {name: common.number(text, name) for name, text in named.items()} or None
