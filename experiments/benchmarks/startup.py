"""Whole processes: the main job with its figure and saved result, against the plain script."""

import subprocess
import sys
import tempfile
import time

from experiments.benchmarks.harness import clean_environment

MAIN_JOB = ["-m", "jaxpp", "simulate", "nonautonomous_two_prey", "--scenario", "permanence"]


def seconds(arguments: list[str], cache: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        check=True,
        stdout=subprocess.DEVNULL,
        env=clean_environment(JAXPP_CACHE_DIR=cache),
    )
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        job = [*MAIN_JOB, "--out", folder]
        cold = seconds(job, folder)
        pairs = [
            (seconds(job, folder), seconds(["-m", "experiments.benchmarks.cloud"], folder))
            for _ in range(3)
        ]
    warm, plain = map(min, zip(*pairs))
    print(
        f"\nWhole processes: jaxpp {cold:.2f} s with an empty cache and {warm:.2f} s with a "
        f"warm one; plain diffrax {plain:.2f} s."
    )
