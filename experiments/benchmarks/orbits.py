"""The food chain's orbit diagram for 2000 values of d1, recorded from t = 1000 to 1500."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.harness import entry, measure, race, show

Call = Callable[[], Any]
D1 = np.linspace(0.1, 0.5, 2000)


def jaxpp(**options: Any) -> Call:
    import jaxpp as pp

    return lambda: np.nanmax(
        pp.orbit_diagram(
            pp.models.hybrid_food_chain, "d1", D1, t=500, transient=1000, **options
        ).points,
        1,
    )


def plain(spacing: float) -> Call:
    jax, ts = peers.jax_in_float64(), np.arange(1000, 1500, spacing)

    def field(t: Any, x: Any, d1: Any) -> Any:
        return x * jax.numpy.stack(peers.food_chain(d1, *x))

    def highest(d1: Any) -> Any:
        y = peers.plain_solve(field, 0.0, 1500.0, jax.numpy.ones(3), d1, ts)
        a, b, c = y[:-2], y[1:-1], y[2:]
        return jax.numpy.where((b > a) & (b >= c), b - (a - c) ** 2 / (8 * (a - 2 * b + c)), 0).max(
            0
        )

    solve = jax.jit(jax.vmap(highest))
    return lambda: solve(D1)


def main() -> None:
    exact, regular = measure("orbits", "jaxpp", rtol=1e-12).values, (D1 < 0.2) | (D1 > 0.465)
    entries = {
        "plain diffrax, saved every 0.05, parabolas": entry("orbits", "plain", 1, spacing=0.05),
        "jaxpp, defaults": entry("orbits", "jaxpp"),
    }
    timings = race(entries)
    rows = {name: (t, abs(t.values / exact - 1)[regular].max()) for name, t in timings.items()}
    show(
        (
            "Orbit diagram. Error: the worst of each species' highest maximum where orbits are "
            "periodic, against rtol 1e-12."
        ),
        rows,
        next(iter(rows)),
    )
