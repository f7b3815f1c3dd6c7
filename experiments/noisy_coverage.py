"""How often intervals and forecast bands hold the truth, for a damped predator-prey cycle that
noise keeps going. The series come from a stochastic Heun scheme in NumPy, not from jaxpp.
"""

import warnings

import numpy as np

import jaxpp as pp

TRUTH = dict(r=1.0, K=400.0, a=0.04, b=0.005, m=0.5, s=0.15)
SIGMA, AHEAD = 0.15, np.array([1, 3, 10])
MODEL = pp.Model(
    lambda t, x, p: (p["r"] * (1 - x[0] / p["K"]) - p["a"] * x[1], p["b"] * x[0] - p["m"]),
    name="noisy_cycle",
    species=("prey", "predator"),
    params=dict(r=0.5, K=1000, a=0.1, b=0.01, m=1, s=0.3),
    noise={"prey": "s", "predator": "s"},
)
_STEPS = 50  # between two counts


def series(seed: int, counts: int) -> tuple[np.ndarray, np.ndarray]:
    """The true densities and their counts, at whole times up to the last forecast."""
    r, K, a, b, m, s = TRUTH.values()
    rng, u, logs = np.random.default_rng([seed, counts]), np.log([200.0, 10.0]), []

    def drift(u: np.ndarray) -> np.ndarray:
        prey, predator = np.exp(u)
        return np.array([r * (1 - prey / K) - a * predator, b * prey - m]) - s**2 / 2

    for _ in range(counts + AHEAD.max()):
        logs.append(u)
        for shock in s * rng.normal(size=(_STEPS, 2)) / np.sqrt(_STEPS):
            slope = drift(u) / _STEPS
            u = u + (slope + drift(u + slope + shock) / _STEPS) / 2 + shock
    return np.exp(logs), rng.lognormal(logs, SIGMA)


def covered(seed: int, counts: int) -> dict[str, np.ndarray]:
    """For one series: whether each interval holds the truth, and each band of the forecasts."""
    truth, y = series(seed, counts)
    data, later = pp.Series(np.arange(counts), y[:counts], MODEL.species), counts - 1 + AHEAD
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.JaxppWarning)
        fit = pp.fit(MODEL, data, process_noise=True, particles=0, starts=8)
    band, right = fit.forecast(later), TRUTH | {"sigma": SIGMA}
    ends = {name: fit.estimates[name] for name in right if name in fit.estimates}
    return {
        "intervals": np.array([own["low"] <= right[k] <= own["high"] for k, own in ends.items()]),
        "population": (band.low <= truth[later]) & (truth[later] <= band.high),
        "counts": (band.new_low <= y[later]) & (y[later] <= band.new_high),
        "warned": np.array(bool(fit.internals.doubts)),
    }
