"""5000 paths of a noisy food chain, against plain diffrax and jitcsde; and 200 noisy verdicts.

The error is a bias. In a stationary law, each species' mean of x g(x) is exactly 0; the error is
the largest of those means, each relative to the mean of x, from many more and shorter paths.
"""

import contextlib
import multiprocessing
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.harness import entry, measure, race, show
from experiments.benchmarks.peers import jax_in_float64

PATHS, END, SETTLED = 5000, 100.0, 20.0
SIZES, START = np.array([0.6, 0.5, 0.4]), np.array([1, 1, 0.5])
_INTEGRATOR: list[Any] = []


def growth(plant: Any, grazer: Any, hunter: Any) -> list[Any]:
    return [2 - plant - grazer, -0.3 + plant - 0.5 * grazer - hunter, -0.2 + grazer - 0.5 * hunter]


def jaxpp(paths: int = PATHS, end: float = END, **options: Any) -> Callable[[], Any]:
    import jaxpp as pp

    names = ("plant", "grazer", "hunter")
    model = pp.Model(lambda t, x, p: growth(*x), species=names, noise=dict(zip(names, SIZES)))
    return lambda: pp.simulate(model, START, end, seed=1, replicates=paths, **options).y


def diffrax(solver: str, dt: float, paths: int = PATHS, end: float = END) -> Callable[[], Any]:
    """In logarithms, where the noise is additive, and with increments drawn step by step."""
    jax = jax_in_float64()
    import diffrax
    import jax.numpy as jnp
    import lineax

    area = diffrax.SpaceTimeLevyArea if solver == "ShARK" else diffrax.BrownianIncrement
    drift = diffrax.ODETerm(lambda t, u, _: jnp.stack(growth(*jnp.exp(u))) - SIZES**2 / 2)

    def one(key: Any) -> Any:
        path = diffrax.UnsafeBrownianPath((3,), key, area)
        noise = diffrax.ControlTerm(lambda *_: lineax.DiagonalLinearOperator(SIZES), path)
        run = diffrax.diffeqsolve(
            diffrax.MultiTerm(drift, noise), getattr(diffrax, solver)(), 0.0, end, dt,
            np.log(START), adjoint=diffrax.ForwardMode(),
        )  # fmt: skip
        return jnp.exp(run.ys[0])

    solve, keys = (
        jax.jit(jax.vmap(one)),
        jax.random.split(jax.random.key(1), (paths // PATHS, PATHS)),
    )
    return lambda: np.concatenate([solve(part) for part in keys])


def _jitcsde_path(seed: int, end: float) -> np.ndarray:
    [sde] = _INTEGRATOR
    sde.set_seed(seed)
    sde.set_initial_value(np.log(START), 0.0)
    return np.exp(sde.integrate(end))


def _compile_jitcsde(tolerance: float) -> None:
    import symengine
    from jitcsde import jitcsde, y

    rates = growth(*(symengine.exp(y(i)) for i in range(3)))
    drift = [rate - size**2 / 2 for rate, size in zip(rates, SIZES.tolist())]
    _INTEGRATOR.append(sde := jitcsde(drift, SIZES.tolist(), additive=True, verbose=False))
    with contextlib.chdir(tempfile.gettempdir()):  # or setuptools would read our pyproject.toml
        sde.compile_C(simplify=False)
    sde.set_integration_parameters(atol=tolerance, rtol=0)


def jitcsde(tolerance: float, paths: int = PATHS, end: float = END) -> Callable[[], Any]:
    """In logarithms too, with a process on each core."""
    _compile_jitcsde(tolerance)
    pool = multiprocessing.get_context("fork").Pool()
    return lambda: pool.starmap(_jitcsde_path, [(seed, end) for seed in range(paths)])


def _bias(y: np.ndarray) -> tuple[float, float]:
    flows = y * np.transpose(growth(*y.T)) / y.mean(0)
    return abs(flows.mean(0)).max(), flows.std(0).max() / np.sqrt(len(y))


def verdicts() -> None:
    import jaxpp as pp
    from experiments.webs.noisy_chains import drawn

    pairs, start = Counter[tuple[str, str]](), time.perf_counter()
    for model, right in map(drawn, range(200)):
        pairs[pp.persistence(model).verdict, right] += 1
    print(f"\n200 chains in {time.perf_counter() - start:.0f} s, as (found, right): {dict(pairs)}")


def main() -> None:
    contenders: dict[str, tuple[str, dict[str, Any]]] = {
        "plain diffrax, Heun, dt 1/16": ("diffrax", {"solver": "Heun", "dt": 1 / 16}),
        "plain diffrax, Heun, dt 1/8": ("diffrax", {"solver": "Heun", "dt": 1 / 8}),
        "plain diffrax, ShARK, dt 1/4": ("diffrax", {"solver": "ShARK", "dt": 1 / 4}),
        "jitcsde, atol 0.01": ("jitcsde", {"tolerance": 1e-2}),
        "jitcsde, atol 0.001": ("jitcsde", {"tolerance": 1e-3}),
        "jaxpp, defaults": ("jaxpp", {}),
        "jaxpp, dt 1/8": ("jaxpp", {"dt": 1 / 8}),
        "jaxpp, dt 1/4": ("jaxpp", {"dt": 1 / 4}),
    }
    timings = race(
        {name: entry("noise", who, **given) for name, (who, given) in contenders.items()}
    )
    biases = {
        name: _bias(measure("noise", who, paths=80 * PATHS, end=SETTLED, **given).values)
        for name, (who, given) in contenders.items()
    }
    rows = {name: (timings[name], bias) for name, (bias, _) in biases.items()}
    show(f"{PATHS} noisy paths", rows, next(iter(rows)))
    print(f"Each error has a standard error of {max(e for _, e in biases.values()):.0e}.")
    verdicts()
