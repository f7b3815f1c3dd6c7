"""`jaxpp sensitivity` and `jaxpp optimize`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.cli.starts import ModelOrFit, Seed, SeriesName, Start, start_of
from jaxpp.errors import InputError

Length = Annotated[
    float, typer.Option("--time", "-t", help="The length of the window that counts.")
]
Transient = Annotated[float, typer.Option(help="The time that is run before the window.")]


def _ranges(texts: list[str] | None) -> dict[str, str]:
    found = common.pairs(texts, "The range")
    if len(found) < len(texts or ()):
        raise InputError("A parameter has two ranges. Give each one once.")
    return found


def _numbers(name: str, text: str, form: str) -> list[float]:
    if not 2 <= len(parts := text.split(":")) <= form.count(":") + 1:
        raise InputError(f"{name}={text} must have the form {name}={form}.")
    return [common.number(part, name) for part in parts]


def _at_the_estimates(start: Start, seed: int | None) -> Any:
    """The start. That of a fit is the middle one of its states at the last count."""
    import numpy as np

    if start.draws is None or start.y0 is not None:
        return start.y0
    return np.median(start.draws.drawn(None, np.random.default_rng(seed), True).y0, 0)


def _written(found: Any, stem: Path, kinds: list[str]) -> list[Path]:
    import jaxpp as pp

    files = [pp.save(found, stem.with_suffix(suffix)) for suffix in (".json", ".csv")]
    for number, kind in enumerate(kinds):
        path = Path(f"{stem}{f'-{kind}' * bool(number)}.png")
        files.append(common.save_figure(pp.plot(found, kind), path))
    return files


def sensitivity(
    name: ModelOrFit,
    quantity: Annotated[str, typer.Argument(help='Such as "mean(prey)".')],
    length: Length,
    ranges: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=LOW:HIGH]...",
            help="Or lognormal:MEDIAN:FACTOR or normal:MEAN:DEVIATION. For a fit, by default its "
            "own uncertainty.",
        ),
    ] = None,
    transient: Transient = 0.0,
    samples: Annotated[int | None, typer.Option(help="By default as many as are needed.")] = None,
    series: SeriesName = None,
    replicates: common.Replicates = None,
    seed: Seed = None,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    accuracy: common.Accuracy = None,
    rtol: common.Tolerance = None,
    device: common.Device = None,
    scheduler: common.Scheduler = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
    extinct_below: common.ExtinctBelow = None,
) -> None:
    """Which parameters a quantity depends on most."""
    import jaxpp as pp

    start = start_of(name, scenario, settings, series)
    over = {
        key: common.distribution(key, text)
        if text.count(":") == 2
        else _numbers(key, text, "LOW:HIGH")
        for key, text in _ranges(ranges).items()
    }
    if not over and start.draws is None:
        raise InputError("Give the range of each uncertain parameter, as in K=4:6 r=0.5:1.5.")
    stem = common.output_stem(out, start.model.name, scenario, "sensitivity")
    with common.workers(scheduler) as executor:
        options: Any = dict(
            over=over or start.draws, t=length, transient=transient, t0=start.t0, samples=samples,
            y0=_at_the_estimates(start, seed), params=None if over else start.params,
            replicates=replicates, seed=seed, accuracy=accuracy, rtol=rtol, device=device,
            backend=backend, executor=executor, extinct_below=extinct_below,
        )  # fmt: skip
        found = pp.sensitivity(start.model, quantity, **options)
    files = _written(found, stem, ["sobol", "prcc", "elasticity", "scatter"])
    keys = ("quantity", "first", "total", "prcc", "elasticity", "errors", "value", "runs", "failed")
    facts = {key: getattr(found, key) for key in (*keys, "remarks", "settings")}
    common.report(str(found), {"model": start.model.name, **facts}, files, as_json)


def optimize(
    name: ModelOrFit,
    ranges: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=LOW:HIGH[:PIECES]...", help="With PIECES, a control that varies in time."
        ),
    ],
    length: Length,
    maximize: Annotated[
        str | None, typer.Option(metavar="QUANTITY", help='Such as "mean(H*prey)".')
    ] = None,
    minimize: Annotated[
        str | None, typer.Option(metavar="QUANTITY", help="In place of --maximize.")
    ] = None,
    subject_to: Annotated[
        list[str] | None,
        typer.Option(metavar="CONSTRAINT", help='Such as "lowest(lynx) > 2"; repeatable.'),
    ] = None,
    risk: Annotated[
        str | None,
        typer.Option(metavar="QUANTITY", help="Give the best policy at each limit on this."),
    ] = None,
    limit: Annotated[list[float] | None, typer.Option(help="On the --risk; repeatable.")] = None,
    transient: Transient = 0.0,
    series: SeriesName = None,
    replicates: common.Replicates = None,
    seed: Seed = None,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    accuracy: common.Accuracy = None,
    rtol: common.Tolerance = None,
    device: common.Device = None,
    scheduler: common.Scheduler = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
    extinct_below: common.ExtinctBelow = None,
) -> None:
    """The best policy, within constraints; or the best at each limit on a risk."""
    import jaxpp as pp
    from jaxpp.modeling.language.writing import to_tables

    if limit and risk is None:
        raise InputError("--limit is a limit on the --risk. Give that too, or use --subject-to.")
    start = start_of(name, scenario, settings, series)
    spans = {key: _numbers(key, text, "LOW:HIGH[:PIECES]") for key, text in _ranges(ranges).items()}
    stem = common.output_stem(
        out, start.model.name, scenario, "optimum" if risk is None else "tradeoff"
    )
    with common.workers(scheduler) as executor:
        options: Any = dict(
            maximize=maximize, minimize=minimize, subject_to=subject_to or [], t=length,
            over={key: own[:2] for key, own in spans.items()},
            pieces={key: own[2] for key, own in spans.items() if len(own) > 2},
            params={key: own for key, own in start.params.items() if key not in spans},
            transient=transient, y0=start.y0, t0=start.t0, draws=start.draws, replicates=replicates,
            seed=seed, accuracy=accuracy, rtol=rtol, device=device, backend=backend,
            extinct_below=extinct_below,
            executor=executor,
        )  # fmt: skip
        found: Any = (
            pp.optimize(start.model, **options)
            if risk is None
            else pp.tradeoff(start.model, risk=risk, limits=limit or None, **options)
        )
    files = _written(found, stem, ["policy"] if risk is None else ["curve", "policies"])
    if risk is None and found.feasible and to_tables(found.model):
        files.append(pp.save(found.model, stem.with_suffix(".toml")))
    own = ("constraints", "at_bounds") if risk is None else ("limits", "risk", "risk_error")
    keys = ("quantity", "value", "error", "params", "feasible", *own, "remarks", "settings")
    facts = {key: getattr(found, key) for key in keys}
    common.report(str(found), {"model": start.model.name, **facts}, files, as_json)
