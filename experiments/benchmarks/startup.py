"""Whole processes, in units of a plain diffrax script that solves the cloud and draws nothing."""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks.harness import clean_environment

ROOT = Path(__file__).parents[2]
MAIN_JOB = ["-m", "jaxpp", "simulate", "nonautonomous_two_prey", "--scenario", "permanence"]
YARDSTICK = ["-m", "experiments.benchmarks.cloud"]
_ROUNDS = 5


def seconds(arguments: list[str], folder: str) -> float:
    """`folder` is both the cache and the working directory."""
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        check=True,
        cwd=folder,
        stdout=subprocess.DEVNULL,
        env=clean_environment(JAXPP_CACHE_DIR=folder, PYTHONPATH=str(ROOT)),
    )
    return time.perf_counter() - start


def report(jobs: dict[str, list[str]], rounds: int) -> None:
    """Each job with an empty cache and again, with the yardstick run between the two."""
    times: dict[str, list[list[float]]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            with tempfile.TemporaryDirectory() as folder:
                times[name].append([seconds(one, folder) for one in (job, YARDSTICK, job)])
    plain = statistics.median(row[1] for rows in times.values() for row in rows)
    print(f"\nWhole processes; medians of {rounds} rounds. The yardstick takes {plain:.3g} s.\n")
    print(f"| | empty cache, s | yardsticks | again, s | yardsticks |\n{'|---' * 5}|")
    for name, rows in times.items():
        cold, _, again = map(statistics.median, zip(*rows))
        print(f"| {name} | {cold:.3g} | {cold / plain:.3g} | {again:.3g} | {again / plain:.3g} |")


def main() -> None:
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    jobs = {
        "The README's Python example": ["-c", example],
        "The main job, with its figure and saved result": MAIN_JOB,
        "`jaxpp analyze hybrid_food_chain`": ["-m", "jaxpp", "analyze", "hybrid_food_chain"],
    }
    report(jobs, _ROUNDS)
