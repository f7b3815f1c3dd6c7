"""The lynx-hare fit from guesses up to 10 times off, against SciPy with restarts."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.harness import entry, measure, race

GUESSES = np.array([0.54, 0.027, 0.8, 0.024]) * 10 ** np.random.default_rng(0).uniform(
    -1, 1, (60, 4)
)


def jaxpp(count: int) -> Callable[[], Any]:
    import jaxpp as pp
    from experiments.lynx_hare import MODEL, lynx_hare

    series = lynx_hare()
    return lambda: [
        pp.fit(MODEL.with_params(dict(zip(MODEL.params, g))), series).sum_of_squares
        for g in GUESSES[:count]
    ]


def scipy() -> Callable[[], Any]:
    import pints.toy
    from scipy.integrate import odeint
    from scipy.optimize import least_squares

    logs = np.log(pints.toy.LotkaVolterraModel().suggested_values())
    warnings.simplefilter("ignore")

    def residuals(theta: np.ndarray) -> np.ndarray:
        a, b, c, d = np.exp(theta[:4]).tolist()

        def field(u: np.ndarray, _: float) -> tuple[float, float]:
            return a - b * math.exp(min(u[1], 50)), d * math.exp(min(u[0], 50)) - c

        return (
            np.nan_to_num(odeint(field, theta[4:], np.arange(21.0)) - logs, nan=1e3)
            .clip(-1e3, 1e3)
            .ravel()
        )

    return lambda: [
        2 * least_squares(residuals, np.append(np.log(g), logs[0])).cost for g in GUESSES
    ]


def intervals() -> None:
    from experiments import coverage

    print("\n| Noise | all intervals | lowest and highest unknown |\n|---|---|---|")
    for name in coverage.NOISES:
        shares = coverage.covered(name).mean(0)
        print(f"| {name} | {shares.mean():.1%} | {shares.min():.1%} to {shares.max():.1%} |")


def main() -> None:
    entries = {
        "SciPy": entry("fitting", "scipy"),
        "jaxpp": entry("fitting", "jaxpp", count=len(GUESSES)),
    }
    theirs, ours = race(entries).values()
    best = min(theirs.values.min(), ours.values.min()) * (1 + 1e-5)
    share, each = np.mean(theirs.values < best), ours.warm / len(GUESSES)
    restarts = math.ceil(math.log(0.05) / math.log(1 - share))
    total = restarts * theirs.warm / len(GUESSES)
    print(
        f"\nLynx and hare: SciPy reaches the best fit from {share:.0%} of starts, so 95% "
        f"takes {restarts} starts and {total:.2f} s."
    )
    print(
        f"jaxpp reaches it from {np.mean(ours.values < best):.0%} in {each:.3f} s, "
        f"{total / each:.1f} times as fast; its first call takes "
        f"{measure('fitting', 'jaxpp', 0, count=1).first:.1f} s."
    )
    intervals()
