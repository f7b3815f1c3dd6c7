"""`jaxpp check-device`."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common

_AGREEMENT = 1e-6
_MOST_PER_KIND = 2**14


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
    ptx: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Only write each kernel's PTX here; needs no GPU."),
    ] = None,
) -> None:
    """Check a GPU against the CPU with one cloud and each kind of kernel, and time them."""
    import numpy as np

    import jaxpp as pp
    from jaxpp.cli import device_checks, device_samples
    from jaxpp.cli.simulate import starts
    from jaxpp.compiler.ptx import OLDEST
    from jaxpp.engine import devices
    from jaxpp.modeling.text import write_text

    model = common.find_model(name, scenario, settings)
    samples = device_samples.calls(model, starts(model, 64, None, 0))
    if ptx is not None:
        folder = common.output_stem(ptx, "kernel").parent
        files = [device_checks.write_ptx(call, folder / f"{kind}.ptx") for kind, call in samples]
        common.report(f"PTX for {OLDEST} and later:", {"target": OLDEST}, files, as_json)
        return
    found = devices.devices_for(device)
    kinds = [one.device_kind for one in found]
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
    kernels, count = {}, min(members, _MOST_PER_KIND)
    if devices.cuda_ordinal(found[0]) is not None and backend != "xla":
        kernels = {kind: device_checks.compared(call, device, count) for kind, call in samples}
    passed = agree and all(one["check"] == "agrees" for one in kernels.values())
    facts: dict[str, Any] = {
        "devices": kinds,
        "backends": [run.backend for run in runs],
        "members": members,
        "seconds": seconds,
        "speed_up": seconds[0] / seconds[1],
        "largest_difference": gap,
        "agree": passed,
        "kernels": kernels,
        "versions": device_checks.versions(),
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
    rows = [f"One launch of {count:,} members:", *device_checks.lines(kernels)] if kernels else []
    named = ", ".join(f"{library} {version}" for library, version in facts["versions"].items())
    common.report("\n".join([summary, *rows, named]), facts, files, as_json)
    raise typer.Exit(0 if passed else 1)
