"""Running one contender in a fresh process, and printing a table of them."""

import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Timing(NamedTuple):
    first: float  # seconds for setting up and the first call, with compilation
    warm: float  # the best of the later calls
    megabytes: float
    values: np.ndarray


def clean_environment(**extra: str) -> dict[str, str]:
    """Without the settings that importing jaxpp leaves, and without a compilation cache."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX"))} | extra


def measure(case: str, contender: str, repeats: int = 3, **arguments: Any) -> Timing:
    """`case.contender(**arguments)` returns the function to time, which returns an array."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "timing.npz")
        command = [
            sys.executable,
            "-m",
            __name__,
            case,
            contender,
            str(repeats),
            json.dumps(arguments),
            out,
        ]
        subprocess.run(command, check=True, env=clean_environment())
        with np.load(out) as saved:
            return Timing(*saved["numbers"], saved["values"])


def show(title: str, rows: dict[str, tuple[Timing, float]], peer: str) -> None:
    """Each row is a timing and its error; speed is relative to `peer`."""
    print(
        f"\n{title}\n\n| | error | first call, s | warm, s | speed | peak MB |\n|---|---|---|"
        "---|---|---|"
    )
    for name, (t, error) in rows.items():
        print(
            (
                f"| {name} | {error:.1e} | {t.first:.3g} | {t.warm:.3g} | "
                f"{rows[peer][0].warm / t.warm:.3g} | {t.megabytes:.0f} |"
            ),
            flush=True,
        )


def _run_here(case: str, contender: str, repeats: str, arguments: str, out: str) -> None:
    module = importlib.import_module(f"{__package__}.{case}")
    start = time.perf_counter()
    call = getattr(module, contender)(**json.loads(arguments))
    values = np.asarray(call())
    first, warm = time.perf_counter() - start, []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        np.asarray(call())
        warm.append(time.perf_counter() - start)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    np.savez(out, numbers=[first, min(warm, default=first), megabytes], values=values)


if __name__ == "__main__":
    _run_here(*sys.argv[1:])
