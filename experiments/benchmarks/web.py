"""1000 members of a random Lotka-Volterra web, to T = 100."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.harness import entry, measure, race, show


def _web(size: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    return (
        rng.uniform(0.5, 1.5, size),
        rng.normal(-1 / size, 0.4 / np.sqrt(size), (size, size)) * (1 - np.eye(size))
        - np.eye(size),
        rng.uniform(0.1, 1, (1000, size)),
    )


def jaxpp(size: int, **options: Any) -> Callable[[], Any]:
    import jaxpp as pp

    r, A, y0 = _web(size)
    model = pp.models.generalized_lotka_volterra(r, A)
    return lambda: pp.simulate(model, y0, 100, **options).y


def plain(size: int) -> Callable[[], Any]:
    jax, (r, A, y0) = peers.jax_in_float64(), _web(size)
    solve = jax.jit(
        jax.vmap(lambda y: peers.plain_solve(lambda t, x, _: x * (r + A @ x), 0.0, 100.0, y)[0])
    )
    return lambda: solve(y0)


def main() -> None:
    entries = {
        "plain diffrax, 50 species": entry("web", "plain", size=50),
        "jaxpp, 50 species": entry("web", "jaxpp", size=50),
    }
    timings = race(entries)
    exact = measure("web", "jaxpp", size=50, rtol=1e-13).values
    show(
        "A web. Error: the worst relative one, against rtol 1e-13.",
        {k: (t, abs(t.values / exact - 1).max()) for k, t in timings.items()},
        next(iter(timings)),
    )
    print(
        "\nWith 3 species, jaxpp's first call takes "
        f"{measure('web', 'jaxpp', 0, size=3).first:.2f} s."
    )
