"""Analyses that have no peer: a permanence verdict, and a 256 x 256 regime map."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.harness import measure


def verdict() -> Callable[[], Any]:
    import jaxpp as pp

    return lambda: pp.persistence(pp.models.hybrid_food_chain).verdict


def regime_map() -> Callable[[], Any]:
    import jaxpp as pp

    grid = pp.grid(d1=np.linspace(0.1, 0.7, 256), d2=np.linspace(0.05, 0.6, 256))
    return lambda: np.mean(pp.regimes(pp.models.hybrid_food_chain, grid).kind == "undetermined")


def main() -> None:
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
