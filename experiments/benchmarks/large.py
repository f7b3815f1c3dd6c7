"""The main job with ten million members, streamed to a store, as a whole command."""

import os
import subprocess
import sys
import tempfile
import time

from experiments.benchmarks.harness import clean_environment, measure
from experiments.benchmarks.startup import MAIN_JOB

MEMBERS = 10_000_000


def main() -> None:
    before = measure("cloud", "jaxpp", 200).warm
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *MAIN_JOB, "--members", str(MEMBERS), "--store", "run.zarr"]
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=clean_environment(JAXPP_CACHE_DIR=folder)
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        raise SystemExit("The run failed.")
    small = (before + measure("cloud", "jaxpp", 200).warm) / 2 / 5000
    print(
        f"\nTen million members: {seconds:.0f} s and a peak of {usage.ru_maxrss / 1024:.0f} "
        f"MB; {small * MEMBERS / seconds:.0%} of the warm speed per member of the 5000."
    )
