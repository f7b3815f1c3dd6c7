"""Analyses that have no peer: a whole report, a permanence verdict, and a 256 x 256 regime map."""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.harness import measure
from experiments.benchmarks.startup import seconds


def verdict() -> Callable[[], Any]:
    import jaxpp as pp

    return lambda: pp.persistence(pp.models.hybrid_food_chain).verdict


def regime_map() -> Callable[[], Any]:
    import jaxpp as pp

    grid = pp.grid(d1=np.linspace(0.1, 0.7, 256), d2=np.linspace(0.05, 0.6, 256))
    return lambda: np.mean(pp.regimes(pp.models.hybrid_food_chain, grid).kind == "undetermined")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        report = ["-m", "jaxpp", "analyze", "hybrid_food_chain", "--out", folder]
        cold, warm = seconds(report, folder), seconds(report, folder)
    print(f"\nThe food chain's report: {cold:.0f} s with an empty cache, {warm:.0f} s warm.")
    one = measure("analyses", "verdict", 3)
    print(
        f"\nPersistence of the food chain ({one.values}): first call {one.first:.1f} s, warm "
        f"{one.warm:.2f} s."
    )
    grid = measure("analyses", "regime_map")
    print(
        f"Regime map, 256 x 256: {grid.first:.0f} s with compilation, peak "
        f"{grid.megabytes:.0f} MB, {grid.values:.1%} undetermined."
    )
