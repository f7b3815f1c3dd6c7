"""Random Lotka-Volterra webs, to T = 100: many members of one, and a few large ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.harness import entry, measure, race, show
from experiments.benchmarks.works import loosest, processor_seconds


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


def _few_large(size: int, count: int = 4) -> str:
    """Against SciPy's LSODA with the exact Jacobian, on one thread and at equal error."""
    from scipy.integrate import odeint
    from threadpoolctl import threadpool_limits

    import jaxpp as pp

    rng, (r, A, y0), times = np.random.default_rng(1), _web(size), np.linspace(0, 100, 11)
    matrices = A * rng.uniform(0.8, 1.2, (count, size, size))
    model = pp.models.generalized_lotka_volterra(r, A)

    def ours(tol: float) -> np.ndarray:
        return pp.simulate(model, y0[0], times, {"A": matrices}, rtol=tol, threads=1).y

    def one(A: np.ndarray, tol: float) -> np.ndarray:
        def jacobian(x: np.ndarray, t: float) -> np.ndarray:
            return np.diag(r + A @ x) + x[:, None] * A

        return odeint(lambda x, t: x * (r + A @ x), y0[0], times, (), jacobian, rtol=tol, atol=tol)

    def theirs(tol: float) -> np.ndarray:
        return np.array([one(A, tol) for A in matrices])

    def at_equal_error(run: Callable[[float], np.ndarray]) -> Callable[[], np.ndarray]:
        tol = loosest(lambda tol: abs(run(tol) - exact).max(), 1e-7)
        assert tol is not None
        return lambda: run(tol)

    with threadpool_limits(1):
        exact = theirs(1e-13)
        mine, peer = processor_seconds(map(at_equal_error, (ours, theirs)))
    return f"| {size} | {1e3 * mine:.3g} | {1e3 * peer:.3g} | {peer / mine:.3g} |"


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
    print(f"\n| species in four webs | jaxpp, ms | LSODA, ms | speed |\n{'|---' * 4}|")
    for size in (40, 100, 300):
        print(_few_large(size), flush=True)
