"""`jaxpp explore`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError


def _code(name: str, scenario: str | None, is_a_file: bool) -> str:
    """The Python that gives the model."""
    if not is_a_file:
        code = f"pp.models.get({name!r})"
    elif common.is_a_web(name):
        code = f"pp.webs.bioenergetic(pp.webs.read({name!r}))"
    else:
        code = f"pp.load_model({name!r})"
    return code + f".scenario({scenario!r})" * (scenario is not None)


def explore(
    name: common.ModelName,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="NAME=LOW:HIGH", help="A slider's range; repeatable."),
    ] = None,
    length: Annotated[float | None, typer.Option("--time", help="The length of the runs.")] = None,
    members: Annotated[int, typer.Option(min=0, help="Size of the cloud of starts.")] = 1000,
    extinct_below: common.ExtinctBelow = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="By default a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
) -> None:
    """Sliders for a model's parameters, in a browser. Saving the model file reloads it."""
    from jaxpp import models
    from jaxpp.explore.editions import Source
    from jaxpp.explore.entry import carrier
    from jaxpp.explore.scene import Setup

    ends = {}
    for key, text in common.pairs(ranges, "--range").items():
        if text.count(":") != 1:
            raise InputError(f"--range {key}={text} must have the form NAME=LOW:HIGH.")
        ends[key] = [common.number(end, f"--range {key}") for end in text.split(":")]
    is_a_file = Path(name).is_file() and not hasattr(models, name)
    source = Source(
        lambda: common.find_model(name, scenario, settings),
        Path(name) if is_a_file else None,
        _code(name, scenario, is_a_file),
    )

    def announce(address: str) -> None:
        print(f"The sliders are at {address} until you press Ctrl-C.", flush=True)

    carrier("server").serve(
        source, Setup(ends, length, members, extinct_below), port, browser, announce
    )
