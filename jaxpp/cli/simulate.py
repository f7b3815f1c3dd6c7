"""`jaxpp simulate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError

if TYPE_CHECKING:
    from jaxpp.modeling.model import Model

_SAVED_VALUES = 1_500_000  # the default number of save times keeps a result about this small


def simulate(
    name: common.ModelName,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    members: Annotated[int | None, typer.Option(help="Size of the cloud of starts.")] = None,
    box: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="Range of every species in the cloud.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the cloud and of the noise.")] = 0,
    t_end: Annotated[
        float | None, typer.Option("--t-end", "-T", help="The last time; below 0 to run backward.")
    ] = None,
    saves: Annotated[int | None, typer.Option(help="Number of save times.")] = None,
    rtol: common.Tolerance = None,
    float32: Annotated[bool, typer.Option("--float32", help="Single precision.")] = False,
    threshold: Annotated[
        float | None, typer.Option(help="Record when each species first falls below this.")
    ] = None,
    store: Annotated[
        Path | None, typer.Option(metavar="RUN.zarr", help="Stream to this store, or resume it.")
    ] = None,
    device: common.Device = None,
    scheduler: common.Scheduler = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
    replicates: common.Replicates = None,
    accuracy: common.Accuracy = None,
    dt: common.Step = None,
    shared_noise: common.SharedNoise = False,
    extinct_below: common.ExtinctBelow = None,
) -> None:
    """Integrate a model from its start or from a cloud of starts; save the result and a figure."""
    import numpy as np

    import jaxpp as pp
    from jaxpp.engine.options import positive, whole
    from jaxpp.simulation.times import even_times

    model = common.find_model(name, scenario, settings)
    count = whole(model.example.members if members is None else members, "--members")
    y0 = starts(model, 1000 if box and members is None and count == 1 else count, box, seed)
    t0, end = common.clock(model, t_end)
    span = positive(abs(end - t0), "The size of --t-end")
    if saves is None:
        values = np.prod(y0.shape) * whole(1 if replicates is None else replicates, "--replicates")
        affordable = _SAVED_VALUES // (values * 100) * 100
        saves = (
            int(
                np.clip(
                    affordable or _SAVED_VALUES // values,
                    1,
                    max(1000, min(10 * span, 1e5)),
                )
            )
            + 1
        )
    if whole(saves, "--saves") > 10**8:
        raise InputError(f"--saves {saves:,} is too large for memory; the limit is 100,000,000.")
    times = even_times(model, t0, end, saves) if saves > 1 else [end]
    stem = common.output_stem(out, model.name, scenario)
    with common.workers(scheduler) as executor:
        options: Any = dict(
            t0=t0,
            rtol=rtol,
            dtype="float32" if float32 else None,
            device=device,
            backend=backend,
            executor=executor,
            progress=sys.stderr.isatty(),
            seed=seed,
            replicates=replicates,
            accuracy=accuracy,
            dt=dt,
            shared_noise=shared_noise,
            extinct_below=extinct_below,
        )
        try:
            run = pp.simulate(model, y0, times, threshold=threshold, store=store, **options)
        except KeyboardInterrupt:
            kept = f"Finished chunks are kept in {store}; run the same command again to resume."
            typer.echo(
                f"Interrupted. {kept if store else 'With --store, a run can be resumed.'}", err=True
            )
            raise
    files = [store or pp.save(run, stem.with_suffix(".nc"))]
    files.append(common.save_figure(pp.plot(run), stem.with_suffix(".png")))
    if run.definitions:
        figure = pp.plot(run, "definitions")
        files.append(common.save_figure(figure, Path(f"{stem}-definitions.png")))
    if model.noise:
        files.append(common.save_figure(pp.plot(run, "density"), Path(f"{stem}-density.png")))
    common.report(
        "" if as_json else str(run),
        run.statistics() | {"backend": run.backend} | ({"seed": seed} if model.noise else {})
        if as_json
        else {},
        files,
        as_json,
    )


def starts(model: "Model", members: int, box: str | None, seed: int) -> Any:
    """The model's start; or a cloud in the scenario's box, else within a factor 2 of the start."""
    import numpy as np

    import jaxpp as pp

    start = np.array(model.initial)
    if box is not None:
        if box.count(":") != 1:
            raise InputError(f"--box {box!r} must have the form LOW:HIGH, such as 0.1:10.")
        low, high = (np.full_like(start, common.number(end, "--box")) for end in box.split(":"))
    elif members == 1:
        return start
    elif model.example.box:
        low, high = (np.full_like(start, end) for end in model.example.box)
    else:
        low, high = np.sort([start / 2, start * 2], axis=0)
    return pp.cloud(low, high, n=members, seed=seed)
