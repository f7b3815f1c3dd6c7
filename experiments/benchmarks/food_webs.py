"""A thousand bioenergetic webs with extinctions, and the time against a web's size."""

import functools
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from experiments.benchmarks.harness import entry, race, show

Call = Callable[[], Any]
WEBS, SPECIES, CONNECTANCE, END, FLOOR = 1000, 50, 0.15, 2000, 1e-6
TOLERANCES = (1e-8, 1e-6)  # jaxpp's default, and a loose one
SIZES, LINKS_PER_SPECIES, SIZED_WEBS = (10, 20, 50, 100, 200, 500), 4, 64


def _model(species: int = SPECIES, connectance: float = CONNECTANCE, count: int = WEBS) -> Any:
    import jaxpp as pp

    with warnings.catch_warnings(action="ignore"):
        return pp.webs.bioenergetic(pp.webs.niche(species, connectance, n=count, seed=1))


def _starts(count: int = WEBS, species: int = SPECIES) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.05, 1, (count, species))


def _arrays() -> list[np.ndarray]:
    """For each web its preferences, growth, metabolism, efficiencies and start."""
    own = _model().batch
    return [own["links"] * own["w"][..., None], own["r"], own["x"], own["e"], _starts()]


def ours(rtol: float) -> Call:
    import jaxpp as pp

    model, y0 = _model(), _starts()
    return lambda: pp.simulate(model, y0, END, extinct_below=FLOOR, rtol=rtol).y > 0


def _growth(B: Any, w: Any, r: Any, x: Any, e: Any) -> Any:
    food = w @ (B * B)
    attack = 8 * x / (0.25 + food)
    return r * (1 - B) - x + attack * food - B * ((attack * B) @ w) / e


def _by_lsoda(rtol: float, web: tuple[np.ndarray, ...]) -> np.ndarray:
    """In logarithms, and begun again at each loss."""
    from scipy.integrate import solve_ivp

    *rates, start = web
    now, logs, present = 0.0, np.log(start), np.ones(len(start), bool)

    def under(t: float, u: np.ndarray) -> float:
        return u[present].min() - np.log(FLOOR)

    def field(t: float, u: np.ndarray) -> np.ndarray:
        return present * _growth(present * np.exp(u), *rates)

    under.terminal = True  # type: ignore[attr-defined]
    while now < END:
        run = solve_ivp(field, (now, END), logs, "LSODA", rtol=rtol, atol=rtol, events=under)
        now, logs = run.t[-1], run.y[:, -1]
        if run.status:
            present[np.where(present, logs, np.inf).argmin()] = False
    return present


def lsoda(rtol: float) -> Call:
    webs = list(zip(*_arrays()))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    return lambda: list(pool.map(functools.partial(_by_lsoda, rtol), webs, chunksize=10))


def plain_diffrax(rtol: float) -> Call:
    """A species under the threshold is seen as 0, and so stays there."""
    import diffrax
    import jax
    import jax.numpy as jnp

    def field(t: Any, B: Any, rates: Any) -> Any:
        B = jnp.where(B < FLOOR, 0, B)
        return B * _growth(B, *rates)

    def one(*web: Any) -> Any:
        control = diffrax.PIDController(rtol=rtol, atol=1e-4 * FLOOR)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, END, None, web[-1], web[:-1],
            stepsize_controller=control, max_steps=None,
        )  # fmt: skip
        return solution.ys[-1] >= FLOOR

    arrays, every = _arrays(), jax.jit(jax.vmap(one))
    return lambda: every(*arrays)


def _by_size() -> None:
    import jaxpp as pp

    print(f"\n{SIZED_WEBS} webs with {LINKS_PER_SPECIES} links for each species.\n")
    print(f"| species | first call, s | warm, s | steps | ns per link and step |\n{'|---' * 5}|")
    for size in SIZES:
        model, times = _model(size, LINKS_PER_SPECIES / size, SIZED_WEBS), []
        for _ in range(4):
            start = time.perf_counter()
            pp.survey(model, _starts(SIZED_WEBS, size), END, extinct_below=FLOOR)
            times.append(time.perf_counter() - start)
        steps = pp.simulate(model, _starts(SIZED_WEBS, size), END, extinct_below=FLOOR).steps
        warm = float(np.median(times[1:]))
        each = 1e9 * warm / (steps.sum() * LINKS_PER_SPECIES * size)
        print(
            f"| {size} | {times[0]:.2g} | {warm:.3g} | {steps.mean():.0f} | {each:.0f} |",
            flush=True,
        )


def main() -> None:
    contenders = {
        "SciPy's LSODA": ("lsoda", 1),
        "plain diffrax": ("plain_diffrax", 1),
        "jaxpp": ("ours", 5),
    }
    for rtol in TOLERANCES:
        timings = race({k: entry("food_webs", *own, rtol=rtol) for k, own in contenders.items()})
        peer = timings["SciPy's LSODA"].values
        rows = {name: (one, (one.values != peer).any(1).mean()) for name, one in timings.items()}
        title = f"Niche webs at rtol {rtol:g}. Error: the share with other survivors than LSODA's."
        show(title, rows, "SciPy's LSODA")
    _by_size()
