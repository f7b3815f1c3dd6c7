"""Bazykin's diagram from a model file, as whole processes, in the yardsticks of `startup`."""

import statistics
import tempfile
from pathlib import Path

from experiments.benchmarks.startup import YARDSTICK, seconds

MODEL = Path(__file__).parents[1] / "bazykin.toml"
_SCRIPT = f"""
import jaxpp as pp
spans = dict(alpha=(0.3, 1.1), delta=(2e-4, 0.5))
found = pp.bifurcation_curves(pp.load_model({str(MODEL)!r}), spans, kinds=KINDS)
assert len(found.points) == 4
"""
_ROUNDS = 3


def main() -> None:
    print(f"\nBazykin's diagram; medians of {_ROUNDS} rounds.\n")
    print(f"| | empty cache, s | yardsticks | again, s | yardsticks |\n{'|---' * 5}|")
    for name, kinds in (("All of it", None), ('`kinds="equilibria"`', "equilibria")):
        job, rows = ["-c", _SCRIPT.replace("KINDS", repr(kinds))], []
        for _ in range(_ROUNDS):
            with tempfile.TemporaryDirectory() as folder:
                cold, plain, again = (seconds(one, folder) for one in (job, YARDSTICK, job))
            rows.append((cold, cold / plain, again, again / plain))
        print(f"| {name} | {' | '.join(f'{statistics.median(c):.3g}' for c in zip(*rows))} |")
