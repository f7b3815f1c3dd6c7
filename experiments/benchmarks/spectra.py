"""The food chain's full Lyapunov spectra for 512 values of d1, T = 1000."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.harness import entry, measure, race, show

Call = Callable[[], Any]
D1, INTERVAL = np.linspace(0.24, 0.45, 512), 5.0


def jaxpp(end: float = 1000, **options: Any) -> Call:
    import jaxpp as pp

    return lambda: (
        pp.lyapunov(pp.models.hybrid_food_chain, [1, 1, 1], end, {"d1": D1}, 0, **options).exponents
    )


def plain() -> Call:
    jax = peers.jax_in_float64()
    jnp = jax.numpy

    def field(t: Any, state: Any, d1: Any) -> Any:
        motion, linear = jax.linearize(lambda x: x * jnp.stack(peers.food_chain(d1, *x)), state[0])
        return motion, jax.vmap(linear, 1, 1)(state[1])

    def spectrum(d1: Any) -> Any:
        def interval(state: Any, _: Any) -> Any:
            x, tangents = peers.plain_solve(field, 0.0, INTERVAL, state, d1)
            Q, R = jnp.linalg.qr(tangents[0])
            return (x[0], Q), jnp.log(abs(jnp.diag(R)))

        return jax.lax.scan(interval, (jnp.ones(3), jnp.eye(3)), length=200)[1].sum(0) / 1000

    solve = jax.jit(jax.vmap(spectrum))
    return lambda: solve(D1)


def heyoka(end: float = 1000, **settings: Any) -> Call:
    import heyoka as hy

    x, V = (
        hy.make_vars("x", "y", "z"),
        np.array(hy.make_vars(*(f"v{i}" for i in range(9)))).reshape(3, 3),
    )
    motion = [a * rate for a, rate in zip(x, peers.food_chain(hy.par[0], *x))]
    J = np.array([[hy.diff(f, a) for a in x] for f in motion])
    system = [*zip(x, motion), *zip(V.ravel(), (J @ V).ravel())]

    def work(integrator: Any, d1: np.ndarray) -> np.ndarray:
        integrator.set_time(0.0)
        integrator.pars[0], integrator.state[:], total = (
            d1,
            np.append(np.ones(3), np.eye(3))[:, None],
            0,
        )
        for _ in range(int(end / INTERVAL)):
            integrator.propagate_for(INTERVAL)
            Q, R = np.linalg.qr(integrator.state[3:].T.reshape(-1, 3, 3))
            integrator.state[3:], total = (
                Q.reshape(-1, 9).T,
                total + np.log(abs(R.diagonal(0, 1, 2))),
            )
        return total / end

    return peers.with_heyoka(system, work, D1, **settings)


def main() -> None:
    exact = measure("spectra", "heyoka", tol=1e-12, end=20_000).values
    tuned = peers.tuned_heyoka("spectra", 2)
    entries = {
        "plain diffrax, QR every 5": entry("spectra", "plain", 1),
        "heyoka, tol 1e-8, QR every 5": entry("spectra", "heyoka", tol=1e-8),
        "heyoka, the same, tuned": entry("spectra", "heyoka", 5, tol=1e-8, **tuned),
        "jaxpp, defaults": entry("spectra", "jaxpp", 5),
        "jaxpp, backend xla": entry("spectra", "jaxpp", 5, backend="xla"),
    }
    timings = race(entries)
    rows = {
        name: (t, np.sqrt(np.mean((np.sort(t.values) - np.sort(exact)) ** 2)))
        for name, t in timings.items()
    }
    show(
        "Spectra. Error: rms from a run 20 times as long, so mostly that of the finite time.",
        rows,
        "plain diffrax, QR every 5",
    )
