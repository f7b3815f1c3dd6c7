"""The 5000-member cloud of Nguyen, Ta and Ta, to T = 100."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.harness import entry, measure, race, show

Call = Callable[[], Any]
Y0 = np.random.default_rng(0).uniform(0.2, 10.2, (5000, 3))
_SCIPY_MEMBERS = 50


def jaxpp(copies: int = 1, from_file: bool = False, **options: Any) -> Call:
    import jaxpp as pp

    model, y0 = pp.models.nonautonomous_two_prey, np.tile(Y0, (copies, 1))
    if from_file:
        with tempfile.TemporaryDirectory() as folder:
            model = pp.load_model(pp.save(model, Path(folder, "model.toml")))
    return lambda: pp.simulate(model, y0, [0, 100], **options).log_y[: len(Y0), -1]


def plain() -> Call:
    jax = peers.jax_in_float64()

    def field(t: Any, x: Any, _: Any) -> Any:
        return x * jax.numpy.stack(peers.two_prey(t, *x))

    solve = jax.jit(jax.vmap(lambda y0: peers.plain_solve(field, 0.0, 100.0, y0)[0]))
    return lambda: np.log(solve(Y0))


def plain_in_logs(atol: float) -> Call:
    """On densities plain diffrax loses the dying prey, so equal error needs logarithms."""
    jax = peers.jax_in_float64()

    def field(t: Any, u: Any, _: Any) -> Any:
        return jax.numpy.stack(peers.two_prey(t, *jax.numpy.exp(u)))

    solve = jax.jit(
        jax.vmap(lambda u0: peers.plain_solve(field, 0.0, 100.0, u0, rtol=0.0, atol=atol)[0])
    )
    return lambda: np.asarray(solve(np.log(Y0)))


def heyoka(**settings: Any) -> Call:
    import heyoka as hy

    def work(integrator: Any, logs: np.ndarray) -> np.ndarray:
        integrator.set_time(0.0)
        integrator.state[:] = logs.T
        integrator.propagate_until(100.0)
        return integrator.state.T.copy()

    u = hy.make_vars("u1", "u2", "u3")
    return peers.with_heyoka(
        list(zip(u, peers.two_prey(hy.time, *map(hy.exp, u)))), work, np.log(Y0), **settings
    )


def scipy() -> Call:
    from scipy.integrate import solve_ivp

    def one(y0: np.ndarray) -> np.ndarray:
        return solve_ivp(
            lambda t, u: peers.two_prey(t, *np.exp(u)), (0, 100), np.log(y0), rtol=1e-8, atol=1e-8
        ).y[:, -1]

    return lambda: [one(y0) for y0 in Y0[:_SCIPY_MEMBERS]]


def main() -> None:
    exact, scale = measure("cloud", "heyoka", tol=1e-15).values, len(Y0) / _SCIPY_MEMBERS
    scaled = f"SciPy solve_ivp, logs ({_SCIPY_MEMBERS} members, scaled)"
    tuned = peers.tuned_heyoka("cloud", 20)
    entries = {
        "plain diffrax": entry("cloud", "plain", 10),
        "plain diffrax, logs, atol 7e-9": entry("cloud", "plain_in_logs", 10, atol=7e-9),
        scaled: entry("cloud", "scipy"),
        "heyoka, tol 1e-8": entry("cloud", "heyoka", 100, tol=1e-8),
        "heyoka, tol 1e-7": entry("cloud", "heyoka", 100, tol=1e-7),
        "heyoka, tol 1e-8, tuned": entry("cloud", "heyoka", 100, tol=1e-8, **tuned),
        "heyoka, tol 1e-7, tuned": entry("cloud", "heyoka", 100, tol=1e-7, **tuned),
        "jaxpp, defaults": entry("cloud", "jaxpp", 100),
        "jaxpp, rtol 4e-8": entry("cloud", "jaxpp", 100, rtol=4e-8),
        "jaxpp, rtol 6e-9": entry("cloud", "jaxpp", 100, rtol=6e-9),
        "jaxpp, backend xla": entry("cloud", "jaxpp", 100, backend="xla"),
        "jaxpp, model file": entry("cloud", "jaxpp", 100, from_file=True),
        "jaxpp, 10 times the members": entry("cloud", "jaxpp", 20, copies=10),
    }
    timings = race(entries)
    slow = timings[scaled]
    timings[scaled] = slow._replace(first=scale * slow.first, warm=scale * slow.warm)
    rows = {
        name: (t, abs(np.expm1(t.values - exact[: len(t.values)])).max())
        for name, t in timings.items()
    }
    show(
        "The cloud. Error: the worst relative one, against heyoka at 1e-15.", rows, "plain diffrax"
    )


if __name__ == "__main__":
    plain()()
