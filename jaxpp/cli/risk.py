"""`jaxpp risk`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.cli.sweep import grid_of
from jaxpp.errors import InputError

_MOST_SAVES = 10**5
_FACTS = ("species", "t", "threshold", "probability", "error", "failed", "seed", "backend")


def risk(
    name: common.ModelName,
    ranges: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=LOW:HIGH[:N]]...", help="Up to two parameters; N is 11."),
    ] = None,
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="[SPECIES=]DENSITY", help="For all species, or for one; repeatable."),
    ] = None,
    t_end: Annotated[float | None, typer.Option("--t-end", "-T", help="The last time.")] = None,
    saves: Annotated[int, typer.Option(min=1, max=_MOST_SAVES, help="Number of times.")] = 20,
    replicates: common.Replicates = None,
    seed: Annotated[int | None, typer.Option(min=0, help="By default one is drawn.")] = None,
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
) -> None:
    """The probability that noise takes each species below a threshold, and when."""
    import numpy as np

    import jaxpp as pp
    from jaxpp.engine.options import positive

    model = common.find_model(name, scenario, settings)
    axes = grid_of(model, ranges, 11) if ranges else {}
    end = positive(model.example.t_end if t_end is None else t_end, "--t-end")
    stem = common.output_stem(out, model.name, scenario, "risk", *axes)
    with common.workers(scheduler) as executor:
        options: Any = dict(
            replicates=replicates, seed=seed, accuracy=accuracy, dt=dt, shared_noise=shared_noise,
            rtol=rtol, device=device, backend=backend, executor=executor,
            progress=sys.stderr.isatty(), threshold=_levels(model.species, threshold or []),
        )  # fmt: skip
        times, grid = np.linspace(0, end, saves + 1)[1:], pp.grid(**axes) if axes else None
        found = pp.extinction_risk(model, None, times, grid, **options)
    files = [pp.save(found, stem.with_suffix(".nc"))]
    files.append(
        common.save_figure(pp.plot(found, "map" if axes else "curves"), stem.with_suffix(".png"))
    )
    files.append(common.save_figure(pp.plot(found, "times"), Path(f"{stem}-times.png")))
    facts = {key: getattr(found, key) for key in _FACTS}
    facts |= {"model": model.name, "parameters": axes, "replicates": found.settings["paths"]}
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
