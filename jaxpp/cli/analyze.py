"""`jaxpp analyze`."""

from typing import Annotated

import typer

from jaxpp.cli import common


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
    extinct_below: common.ExtinctBelow = None,
) -> None:
    """Who survives and on what attractor: a summary, and a report as one HTML page."""
    import jaxpp as pp

    model = common.find_model(name, scenario, settings)
    stem = common.output_stem(out, model.name, scenario, "analysis")
    title = ", ".join(filter(None, [model.name, scenario]))
    with common.workers(scheduler) as executor:
        report = pp.analyze(
            model,
            starts=starts,
            seed=seed,
            title=title,
            backend=backend,
            executor=executor,
            extinct_below=extinct_below,
        )
    facts = report.facts()
    files = [pp.save(report, stem.with_suffix(".html"))]
    files.append(common.save_facts(facts, stem.with_suffix(".json")))
    common.report(str(report), facts, files, as_json)
