"""The two benchmark models for any kind of number, and how each peer is set up. No jaxpp here."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from experiments.benchmarks.harness import entry, race

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def two_prey(t: Any, x1: Any, x2: Any, x3: Any) -> list[Any]:
    fast, slow = 1 / (1 + t * t), 1 / (1 + t)
    alpha, beta = 1 + slow, (1 + t) / (2 + t)
    share1, share2 = 1 / (alpha + beta * x1 + x3), 1 / (alpha + beta * x2 + x3)
    return [
        8 - 4 * x1 - (4 - fast) * x2 - (4 - slow) * x3 * share1,
        8 - (3 + fast) * x1 - 4 * x2 - (3 + slow) * x3 * share2,
        2 * x1 * share1 + 2 * x2 * share2 - 0.5,
    ]


def food_chain(d1: Any, x: Any, y: Any, z: Any) -> list[Any]:
    lower, upper = 1 / (0.5 + x), 1 / (0.5 + y + 0.1 * z)
    return [1.5 - x - y * lower, 0.9 * x * lower - z * upper - d1, 0.8 * y * upper - 0.2]


def plain_solve(
    field: Any, t0: Any, t1: Any, y0: Any, args: Any = None, ts: Any = None, **tolerances: float
) -> Any:
    """Plain diffrax: Tsit5, by default with rtol 1e-8 and atol 1e-10."""
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field), diffrax.Tsit5(), t0, t1, None, y0, args, max_steps=None,
        saveat=diffrax.SaveAt(t1=True) if ts is None else diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(**dict(rtol=1e-8, atol=1e-10) | tolerances),
    ).ys  # fmt: skip


def jax_in_float64() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def with_heyoka(
    system: Any,
    work: Callable[[Any, np.ndarray], np.ndarray],
    inputs: np.ndarray,
    width: int | None = None,
    **settings: Any,
) -> Callable[[], np.ndarray]:
    """Batch mode with a thread per core. `work(integrator, rows)` does one SIMD batch."""
    import heyoka

    width = width or heyoka.recommended_simd_size()
    first = heyoka.taylor_adaptive_batch(system, np.zeros((len(system), width)), **settings)
    integrators, pool = [copy.deepcopy(first) for _ in range(CORES)], ThreadPoolExecutor(CORES)
    batches = np.resize(inputs, (-(-len(inputs) // width), width, *inputs.shape[1:]))

    def share(integrator: Any, part: np.ndarray) -> np.ndarray:
        return np.concatenate([work(integrator, rows) for rows in part])

    return lambda: np.concatenate(
        list(pool.map(share, integrators, np.array_split(batches, CORES)))
    )[: len(inputs)]


def tuned_heyoka(case: str, repeats: int) -> dict[str, Any]:
    """heyoka's quickest settings for a case. Its recommended batch can be half the CPU's width."""
    choices = [dict(width=w, fast_math=fast) for w in (4, 8, 16, 32) for fast in (False, True)]
    timings = race(
        {i: entry(case, "heyoka", repeats, tol=1e-8, **one) for i, one in enumerate(choices)}
    )
    best = choices[min(timings, key=lambda i: timings[i].warm)]
    print(f"\nheyoka is tuned with {best}.")
    return best
