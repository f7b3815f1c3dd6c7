"""`jaxpp models`."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer

from jaxpp.cli import common


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="Show this one in full.")
    ] = None,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write model files here.")] = None,
    as_json: common.AsJson = False,
) -> None:
    """List the built-in models and their scenarios, or show one model's equations."""
    import jaxpp as pp
    from jaxpp.errors import InputError
    from jaxpp.modeling.language.writing import equation_lines

    if name is None and (scenario or settings):
        raise InputError("--scenario and --set need a model: jaxpp models MODEL --scenario NAME.")
    found = [
        common.find_model(n, scenario, settings, needs_start=False)
        for n in ([name] if name else pp.models.__all__)
    ]
    lines, facts, files = [], [], []
    for model in found:
        lines += (
            [str(model), *(f"  {line}" for line in equation_lines(model))]
            if name
            else [f"{model.name}: {', '.join(model.species)}"]
        )
        for text in (
            model.description,
            model.scenarios and f"Scenarios: {', '.join(model.scenarios)}",
        ):
            lines += textwrap.wrap(text or "", 96, initial_indent="  ", subsequent_indent="  ")
        facts.append(
            {
                "name": model.name,
                "description": model.description,
                "species": model.species,
                "parameters": {**model.params, **{k: v.record() for k, v in model.tables.items()}},
                "initial": model.initial,
                "scenarios": list(model.scenarios),
                "structure": model.structure(),
                **(
                    {"noise": model.noise, "correlations": model.correlations}
                    if model.noise
                    else {}
                ),
            }
        )
        if out is not None:
            files.append(
                pp.save(model, common.output_stem(out, model.name, scenario).with_suffix(".toml"))
            )
    common.report("\n".join(lines), {"models": facts}, files, as_json)
