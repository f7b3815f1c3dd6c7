"""`jaxpp analyze`."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpp.cli import common

if TYPE_CHECKING:
    from jaxpp.cli.study import Study


def analyze(
    name: common.ModelName,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    starts: Annotated[int, typer.Option(max=10**6, min=1, help="Starts for the basins.")] = 256,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the searches.")] = 0,
    scheduler: common.Scheduler = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
) -> None:
    """Who survives and on what attractor: a summary, and a report as one HTML page."""
    model = common.find_model(name, scenario, settings)
    from jaxpp.cli import report
    from jaxpp.cli.study import Study
    from jaxpp.engine import backends
    from jaxpp.engine.documents import FORMAT_VERSION, plain
    from jaxpp.modeling.text import write_text

    stem = common.output_stem(out, model.name, scenario, "analysis")
    with common.workers(scheduler) as executor, backends.watching() as used:
        study = Study(model, starts, seed, {"executor": executor}, backend).run()
    facts = _facts(study) | {"backend": backends.label(used)}
    files = [stem.with_suffix(".html"), stem.with_suffix(".json")]
    write_text(files[0], report.page(study, ", ".join(filter(None, [model.name, scenario]))))
    write_text(files[1], json.dumps({"format_version": FORMAT_VERSION, **plain(facts)}, indent=1))
    common.report(_summary(study), facts, files, as_json)


def _summary(study: "Study") -> str:
    parts: list[str] = []
    for section in ("persistence", "equilibria", "cycles", "basins"):
        result = study.results.get(section, f"No {section}: {study.skipped.get(section)}")
        parts += map(str, result if isinstance(result, list) else [result])
    if held := [
        name for name, c in study.results.get("criteria", {}).items() if c.valid and c.holds
    ]:
        parts.append(f"Criteria that hold: {', '.join(held)}")
    return "\n\n".join(parts) + "\n"


def _picked(result: Any, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}


def _facts(study: "Study") -> dict[str, Any]:
    results, facts = (
        study.results,
        {
            "model": study.model,
            "verdict": "undetermined",
            "reason": study.skipped.get("persistence"),
        },
    )
    if "persistence" in results:
        facts |= _picked(
            results["persistence"], "verdict reason typical boundary edges weights forcing"
        )
    attractors = [
        _picked(a, "kind survivors y period exponent") | {"fraction": share, "interval": interval}
        for a, share, interval in zip(
            study.attractors,
            *(getattr(results.get("basins"), k, ()) for k in ("fractions", "intervals")),
        )
    ]
    for attractor, spectrum in zip(attractors, results.get("spectra", ())):
        attractor["spectrum"] = {key: value for key, value in spectrum.items() if key != "run"}
    return facts | {
        "equilibria": [
            _picked(e, "y kind stable eigenvalues invasion_rates")
            for e in results.get("equilibria", ())
        ],
        "cycles": [
            _picked(c, "residents period stable multipliers invasion_rates")
            for c in results.get("cycles", ())
        ],
        "attractors": attractors,
        "criteria": {
            k: _picked(c, "holds margin conclusion valid")
            for k, c in results.get("criteria", {}).items()
        },
        "not_applicable": study.skipped,
    }
