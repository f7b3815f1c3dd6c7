"""Seeded synthetic experiments of each noise kind, and how often their intervals hold the truth."""

from typing import Any

import numpy as np
from scipy.integrate import odeint

import jaxpp as pp

TRUTH = np.array([0.55, 0.014, 0.8, 0.0012, 600, 6])  # the parameters, then the start
TIMES = np.arange(21.0)
MODEL = pp.Model(
    lambda t, x, p: (p["a"] - p["b"] * x[1], p["d"] * x[0] - p["c"]),
    species=("prey", "predator"),
    params=dict(zip("abcd", TRUTH)),
)
NOISES: dict[str, tuple[str, Any]] = {
    "lognormal": ("lognormal", 0.15),
    "lognormal, separate": ("lognormal", np.array([0.05, 0.3])),
    "normal": ("normal", 6),
    "normal, separate": ("normal", np.array([80, 2])),
    "known errors": ("normal", np.outer(1 + TIMES % 3, [30, 2])),
    "poisson": ("poisson", None),
    "negative binomial": ("negative_binomial", 20),
    "negative binomial, separate": ("negative_binomial", np.array([60, 8])),
}


def solved(values: np.ndarray) -> np.ndarray:
    a, b, c, d = values[:4]

    def rates(u: np.ndarray, _: float) -> list[float]:
        return [a - b * np.exp(u[1]), d * np.exp(u[0]) - c]

    return np.exp(odeint(rates, np.log(values[4:]), TIMES, rtol=1e-12, atol=1e-12))


def experiment(name: str, seed: int) -> tuple[pp.Series, dict[str, Any]]:
    """Data, and the options of `fit` that suit them."""
    (noise, size), rng, mean = NOISES[name], np.random.default_rng(seed), solved(TRUTH)
    y = {
        "lognormal": lambda: rng.lognormal(np.log(mean), size),
        "normal": lambda: rng.normal(mean, size),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.negative_binomial(size, size / (size + mean)),
    }[noise]()
    sizes = [{}, {"spread": "separate"}, {"errors": size}][np.ndim(size)]
    return pp.Series(TIMES, y, MODEL.species), {"noise": noise, **sizes}


def covered(name: str, count: int = 200) -> np.ndarray:
    """For each experiment and unknown, whether the 95% interval holds the truth."""
    rows = []
    for data, options in (experiment(name, seed) for seed in range(count)):
        found = pp.fit(MODEL, data, starts=8, **options).estimates.values()
        rows.append([one["low"] < right < one["high"] for one, right in zip(found, TRUTH)])
    return np.array(rows)
