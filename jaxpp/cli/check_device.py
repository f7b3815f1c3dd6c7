"""`jaxpp check-device`."""

import json
import time
from pathlib import Path
from typing import Annotated

import typer

from jaxpp.cli import common

_AGREEMENT = 1e-6


def check_device(
    name: Annotated[str, typer.Argument(metavar="[MODEL]")] = "nonautonomous_two_prey",
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    device: Annotated[str, typer.Option(help="The device to compare with the CPU.")] = "gpu",
    members: Annotated[int, typer.Option(min=1, help="Size of the cloud.")] = 200_000,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the report here.")
    ] = None,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
) -> None:
    """Run one cloud on the CPU and on a GPU; compare the results and print the speed-up."""
    import numpy as np

    import jaxpp as pp
    from jaxpp.cli.simulate import starts
    from jaxpp.engine.blocks import devices_for
    from jaxpp.modeling.text import write_text

    model, kinds = (
        common.find_model(name, scenario, settings),
        [d.device_kind for d in devices_for(device)],
    )
    y0, seconds, runs = starts(model, members, None, 0), [], []
    for where in ("cpu", device):
        for _ in range(2):  # the first call compiles
            begin = time.perf_counter()
            run = pp.simulate(
                model, y0, min(model.example.t_end, 100), device=where, backend=backend
            )
            elapsed = time.perf_counter() - begin
        seconds.append(elapsed)
        runs.append(run)
    with np.errstate(invalid="ignore"):
        gap = float(np.nanmax(abs(runs[0].log_y - runs[1].log_y), initial=0))
    agree = bool(gap < _AGREEMENT and (runs[0].status == runs[1].status).all())
    facts = {
        "devices": kinds,
        "backends": [run.backend for run in runs],
        "members": members,
        "seconds": seconds,
        "speed_up": seconds[0] / seconds[1],
        "largest_difference": gap,
        "agree": agree,
    }
    files = [] if out is None else [common.output_stem(out, "check-device").with_suffix(".json")]
    for path in files:
        write_text(path, json.dumps(facts))
    summary = (
        f"{members:,} members: {seconds[0]:.3g} s on the CPU, {seconds[1]:.3g} s on "
        f"{', '.join(kinds)}; speed-up {facts['speed_up']:.3g}\n"
        f"The results {'agree' if agree else 'DIFFER'}: the largest difference in log density "
        f"is {gap:.1e}."
    )
    common.report(summary, facts, files, as_json)
    raise typer.Exit(0 if agree else 1)
