"""`jaxpp sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError

if TYPE_CHECKING:
    from jaxpp.modeling.model import Model

_MOST_POINTS = 2**22


def sweep(
    name: common.ModelName,
    ranges: Annotated[
        list[str], typer.Argument(metavar="NAME=LOW:HIGH[:N]...", help="One or two parameters.")
    ],
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    points: Annotated[
        int | None, typer.Option(help="Values per parameter; 600 for one, 48 for two.")
    ] = None,
    branches: Annotated[bool, typer.Option(help="Also run the continuation.")] = True,
    device: common.Device = None,
    scheduler: common.Scheduler = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the noise.")] = 0,
    accuracy: common.Accuracy = None,
    dt: common.Step = None,
) -> None:
    """One parameter: orbit diagram, leading exponent and branches. Two: a regime map.

    With noise, both give a map of who survives.
    """
    import jaxpp as pp
    from jaxpp.engine.backends import usage
    from jaxpp.engine.streams import streams_from

    model = common.find_model(name, scenario, settings)
    axes = grid_of(model, ranges, points)
    stem = common.output_stem(out, model.name, scenario, *axes)
    with common.workers(scheduler) as executor, usage.watching() as used:
        options = {"device": device, "executor": executor, "backend": backend}
        noisy: Any = {"seed": seed, "accuracy": accuracy, "dt": dt}
        if streams_from(noisy, model.noise is not None):
            results, figure, notes = _over_a_map(model, axes, False, options | noisy)
        else:
            run = _along_one if len(axes) == 1 else _over_a_map
            results, figure, notes = run(model, axes, branches, options)
    files: list[Path] = [pp.save(result, f"{stem}-{key}.nc") for key, result in results.items()]
    files.append(common.save_figure(figure, stem.with_suffix(".png")))
    shown = [str(result) for key, result in results.items() if key != "exponents"]
    common.report(
        "\n".join(shown + notes),
        _facts(results) | {"notes": notes, "backend": usage.label(used)},
        files,
        as_json,
    )


def grid_of(model: "Model", ranges: list[str], points: int | None) -> dict[str, Any]:
    import numpy as np

    from jaxpp.analysis.continuation.records import checked_axis
    from jaxpp.engine.options import whole

    texts, axes = common.pairs(ranges, "The range"), {}
    if len(texts) != len(ranges) or len(texts) > 2:
        raise InputError("Sweep one parameter, or two different ones.")
    for name, text in texts.items():
        parts = [common.number(part, name) for part in text.split(":")]
        if len(parts) not in (2, 3):
            raise InputError(
                f"{name}={text} must have the form {name}=LOW:HIGH or {name}=LOW:HIGH:N."
            )
        axis = checked_axis(model, name, parts[:2])
        usual = points if points is not None else 600 if len(texts) == 1 else 48
        count = whole(parts[2] if len(parts) == 3 else usual, "The number of points", 2)
        if count ** len(texts) > _MOST_POINTS:
            raise InputError(f"That is too many points; the limit is {_MOST_POINTS:,} in all.")
        axes[name] = np.linspace(axis.low, axis.high, count)
    return axes


def _along_one(model: "Model", axes: dict[str, Any], branches: bool, options: Any) -> Any:
    import jaxpp as pp
    from jaxpp.plots import style

    [(name, values)], notes = axes.items(), []
    diagram = pp.orbit_diagram(model, name, values, **options)
    spans = {"t": 3 * diagram.settings["t"], "transient": diagram.settings["transient"] / 2}
    results: dict[str, Any] = {
        "orbits": diagram,
        "exponents": pp.lyapunov(model, params=axes, k=1, **spans, **options),
    }
    if branches:
        try:
            results["branches"] = pp.continuation(
                model, name, (values[0], values[-1]), backend=options["backend"]
            )
        except InputError as error:
            notes.append(f"No branches: {error}")
    *above, below = style.panels(min(len(model.species), 4) + 1, height=2.1)
    pp.plot(diagram, ax=above)
    if "branches" in results:
        limits = [ax.get_ylim() for ax in above]
        pp.plot(results["branches"], ax=above, minima=False)
        for ax, (low, high) in zip(
            above, limits
        ):  # unstable branches may run far from the attractor
            ax.set_ylim(
                max(ax.get_ylim()[0], low - (high - low)),
                min(ax.get_ylim()[1], high + (high - low)),
            )
    above[-1].set_xlabel("")
    return results, pp.plot(results["exponents"], ax=below), notes


def _over_a_map(model: "Model", axes: dict[str, Any], branches: bool, options: Any) -> Any:
    import jaxpp as pp

    results: dict[str, Any] = {"regimes": pp.regimes(model, pp.grid(**axes), **options)}
    notes = []
    if branches:
        try:
            results["curves"] = pp.bifurcation_curves(
                model, {k: (v[0], v[-1]) for k, v in axes.items()}, backend=options["backend"]
            )
        except InputError as error:
            notes.append(f"No bifurcation curves: {error}")
    return results, pp.plot(results["regimes"], curves=results.get("curves")), notes


def _facts(results: dict[str, Any]) -> dict[str, Any]:
    if "regimes" in results:
        regimes = results["regimes"]
        axes = {name: values.ravel() for name, values in regimes.swept().items()}
        return {
            "parameters": axes,
            **{key: getattr(regimes, key) for key in ("species", "kind", "survivors", "exponent")},
        }
    diagram = results["orbits"]
    facts = {"parameter": diagram.parameter, "values": diagram.values, "periods": diagram.periods}
    found = results["branches"].bifurcations if "branches" in results else None
    return facts | {"leading_exponent": results["exponents"].exponents[:, 0], "bifurcations": found}
