"""Wangersky and Cunningham's model against jitcdde, and a map's orbit diagram against plain JAX."""

import contextlib
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.harness import entry, measure, race, show

Call = Callable[[], Any]
# The columns are the prey, the predator and the lag.
MEMBERS = np.random.default_rng(1).uniform([0.2, 0.2, 0.5], [3, 2, 3], (5000, 3))
TIMES = np.linspace(10, 100, 10)
_CHECKED = 64
CANNIBALISM, STEPS, KEPT = np.linspace(0, 1, 2000), 5000, 64


def jaxpp(rtol: float, lag: str = "(t - tau)", members: int = len(MEMBERS)) -> Call:
    import jaxpp as pp

    equations = {
        "prey": "prey*(1 - prey/3) - prey*predator",
        "predator": f"0.5*prey{lag}*predator{lag} - 0.4*predator",
    }
    model, own = pp.Model(derivatives=equations, params={"tau": 1}), MEMBERS[:members]
    return lambda: pp.simulate(model, own[:, :2], TIMES, {"tau": own[:, 2]}, rtol=rtol, threads=1).y


def jitcdde(rtol: float, members: int = len(MEMBERS)) -> Call:
    import symengine
    from jitcdde import jitcdde, t, y

    lag = symengine.Symbol("tau")
    rates = [y(0) * (1 - y(0) / 3 - y(1)), 0.5 * y(0, t - lag) * y(1, t - lag) - 0.4 * y(1)]
    solver = jitcdde(rates, control_pars=[lag], max_delay=3, verbose=False)
    # Its build would read this project's settings.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.compile_C(simplify=False)

    def path(member: np.ndarray) -> list[np.ndarray]:
        solver.purge_past()
        solver.constant_past(member[:2])
        solver.set_parameters(member[2])
        solver.set_integration_parameters(rtol=rtol, atol=0, first_step=1e-3)
        solver.adjust_diff(1e-9)
        return list(map(solver.integrate, TIMES))

    return lambda: list(map(path, MEMBERS[:members]))


def diagram() -> Call:
    import jaxpp as pp

    spans = {"t": KEPT, "transient": STEPS - KEPT, "keep": KEPT}
    return lambda: pp.orbit_diagram(pp.models.flour_beetle, "cpa", CANNIBALISM, **spans).points


def scanned(keeps_all: bool) -> Call:
    jax = peers.jax_in_float64()

    def orbit(cpa: Any) -> Any:
        def step(x: Any, _: Any) -> Any:
            larvae, pupae, adults = x
            born = 6.598 * adults * jax.numpy.exp(-0.01209 * larvae - 0.01155 * adults)
            x = born, (1 - 0.2055) * larvae, pupae * jax.numpy.exp(-cpa * adults) + 0.04 * adults
            return x, x

        start = (250.0, 5.0, 100.0)
        if keeps_all:
            return jax.numpy.stack(jax.lax.scan(step, start, length=STEPS)[1], 1)[-KEPT:]
        late = jax.lax.scan(lambda x, _: (step(x, _)[0], None), start, length=STEPS - KEPT)[0]
        return jax.numpy.stack(jax.lax.scan(step, late, length=KEPT)[1], 1)

    solve = jax.jit(jax.vmap(orbit))
    return lambda: solve(CANNIBALISM)


def main() -> None:
    exact = measure("delays", "jitcdde", rtol=1e-12, members=_CHECKED).values
    entries = {
        "jitcdde, rtol 1e-8": entry("delays", "jitcdde", 2, rtol=1e-8),
        "jaxpp, rtol 5e-8": entry("delays", "jaxpp", 6, rtol=5e-8),
        "jaxpp, defaults": entry("delays", "jaxpp", 6, rtol=1e-8),
        "jaxpp, without the lag": entry("delays", "jaxpp", 6, rtol=1e-8, lag=""),
    }
    rows = {
        name: (t, np.nan if "without" in name else abs(t.values[:_CHECKED] / exact - 1).max())
        for name, t in race(entries).items()
    }
    show("Delays, on one thread. Error: against jitcdde at rtol 1e-12.", rows, next(iter(rows)))
    timings = race(
        {
            "jit(vmap(scan))": entry("delays", "scanned", 7, keeps_all=True),
            "the same, keeping no transient": entry("delays", "scanned", 7, keeps_all=False),
            "jaxpp": entry("delays", "diagram", 7),
        }
    )
    peer, regular = timings["jit(vmap(scan))"].values.max(1), CANNIBALISM > 0.8
    rows = {
        name: (t, abs(np.nanmax(t.values, 1) / peer - 1)[regular].max())
        for name, t in timings.items()
    }
    show("A map's orbit diagram. Error: the gap between the two on cycles.", rows, next(iter(rows)))
