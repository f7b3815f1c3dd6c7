"""One stage, as a process of its own. It writes a line of JSON for each finding, as it comes.

A fault in a kernel ends CUDA for its process, and a compiler cannot be interrupted. So only a
process can be given up without losing the stages after it.
"""

import functools
import json
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.on_gpu import jobs

Finding = dict[str, Any]
_TIMED_SECONDS, _MOST_REPEATS = 2, 15
_MEMBERS_PER_KERNEL = 2048


class Setting(NamedTuple):
    device: str
    members: int  # in the largest cloud
    folder: str  # for what one stage leaves to the next


def _measured(call: jobs.Call) -> tuple[np.ndarray, Finding]:
    """The first call compiles. The warm time is the median of those after it."""
    start = time.perf_counter()
    values, warm = call(), list[float]()
    first = time.perf_counter() - start
    while sum(warm) < _TIMED_SECONDS and len(warm) < _MOST_REPEATS:
        start = time.perf_counter()
        call()
        warm.append(time.perf_counter() - start)
    return values, {"first": first, "warm": statistics.median(warm)}


def _each_job(setting: Setting) -> Iterator[tuple[str, Any, Path]]:
    for number, (name, job) in enumerate(jobs.timed(setting.members).items()):
        yield name, job, Path(setting.folder, f"{number}.npz")


def machine(setting: Setting) -> Iterator[Finding]:
    from jaxpp.cli.device_checks import versions
    from jaxpp.compiler import driver
    from jaxpp.engine import devices, options, quotas
    from jaxpp.engine.backends import fused

    device, plan = devices.devices_for(setting.device)[0], options.make_plan({})
    if (ordinal := devices.cuda_ordinal(device)) is None:
        raise SystemExit(f"The device {setting.device!r} is not one of NVIDIA's GPUs.")
    card, fewest = driver.card(ordinal), fused.fewest_members(ordinal, plan)
    yield {"card": card._asdict(), "fewest": fewest, "cores": quotas.cores(), **versions()}


def kernels(setting: Setting) -> Iterator[Finding]:
    import jaxpp as pp
    from jaxpp.cli import device_checks, device_samples

    model, count = pp.models.nonautonomous_two_prey, min(_MEMBERS_PER_KERNEL, setting.members)
    for kind, call in device_samples.calls(model, jobs.Cloud(64, 1).starts):
        yield {"kind": kind, **device_checks.compared(call, setting.device, count, in_xla=False)}


def cpu(setting: Setting) -> Iterator[Finding]:
    """Also finds each job's right answer, and the tolerance that gives plain diffrax this error."""
    import jax

    for name, job, file in _each_job(setting):
        values, seconds = _measured(job.jaxpp(device="cpu"))
        error = job.error(values, exact := job.exact())
        with jax.default_device(jax.devices("cpu")[0]):
            np.savez(file, exact=exact, tolerance=job.equal_tolerance(error, exact))
        yield {"job": name, "error": error, **seconds}
    yield from _small_batches(device="cpu")


def _small_batches(**options: Any) -> Iterator[Finding]:
    for size, job in jobs.small_batches().items():
        yield {"batch": size, **_measured(job.jaxpp(**options))[1]}


def _in_jaxpp(setting: Setting, backend: str) -> Iterator[Finding]:
    for name, job, file in _each_job(setting):
        values, seconds = _measured(job.jaxpp(device=setting.device, backend=backend))
        yield {"job": name, "error": job.error(values, np.load(file)["exact"]), **seconds}


def fused(setting: Setting) -> Iterator[Finding]:
    yield from _in_jaxpp(setting, "llvm")
    yield from _small_batches(device=setting.device, backend="llvm")


def xla(setting: Setting) -> Iterator[Finding]:
    return _in_jaxpp(setting, "xla")


def diffrax(setting: Setting) -> Iterator[Finding]:
    import jax

    from jaxpp.engine.devices import devices_for

    with jax.default_device(devices_for(setting.device)[0]):
        for name, job, file in _each_job(setting):
            known = np.load(file)
            values, seconds = _measured(functools.partial(job.plain(), float(known["tolerance"])))
            yield {"job": name, "error": job.error(values, known["exact"]), **seconds}


STAGES = {stage.__name__: stage for stage in (machine, kernels, cpu, fused, xla, diffrax)}

if __name__ == "__main__":
    import jaxpp

    try:
        with open(sys.argv[3], "w", buffering=1) as out:
            for finding in STAGES[sys.argv[1]](Setting(*json.loads(sys.argv[2]))):
                print(json.dumps(finding), file=out)
    except (jaxpp.JaxppError, ImportError) as error:
        raise SystemExit(str(error)) from None
