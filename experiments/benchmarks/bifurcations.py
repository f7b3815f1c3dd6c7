"""Bazykin's diagram from a model file, as whole processes, in the yardsticks of `startup`."""

from pathlib import Path

from experiments.benchmarks.startup import report

MODEL = Path(__file__).parents[1] / "bazykin.toml"
_SCRIPT = f"""
import jaxpp as pp
spans = dict(alpha=(0.3, 1.1), delta=(2e-4, 0.5))
found = pp.bifurcation_curves(pp.load_model({str(MODEL)!r}), spans, kinds=KINDS)
assert len(found.points) == 4
"""
_ROUNDS = 3


def main() -> None:
    kinds = {"All of it": None, '`kinds="equilibria"`': "equilibria"}
    report({name: ["-c", _SCRIPT.replace("KINDS", repr(k))] for name, k in kinds.items()}, _ROUNDS)
