"""A posterior against NumPyro with plain diffrax, gradients by 400 parameters, and coverage."""

import functools
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from experiments.benchmarks.harness import entry, race
from experiments.benchmarks.peers import CORES

SERIES = 200


def _least_ess(draws: np.ndarray) -> float:
    """For the shape (chains, draws, unknowns), by one estimator for both samplers."""
    from numpyro.diagnostics import effective_sample_size

    return float(effective_sample_size(np.asarray(draws)).min())


def jaxpp() -> Callable[[], Any]:
    """With the fit that it starts from."""
    from scipy import stats

    import jaxpp as pp
    from experiments.lynx_hare import MODEL, lynx_hare

    warnings.simplefilter("ignore")
    rates, meetings, starts = stats.norm(1, 0.5), stats.norm(0.05, 0.05), stats.lognorm(1, scale=10)
    series = lynx_hare()

    def run() -> float:
        fit = pp.fit(MODEL, series, spread="separate")
        priors = dict(zip(fit.estimates, [rates, meetings, rates, meetings, starts, starts]))
        found = pp.posterior(fit, priors | {"sigma": stats.lognorm(1, scale=np.exp(-1))}, 4000, 1)
        return _least_ess(found.values.reshape(found.chain.max() + 1, -1, len(found.names)))

    return run


def numpyro(dense: bool) -> Callable[[], Any]:
    """It is given the best fit as its start, and the same logarithms as jaxpp integrates."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    import pints.toy

    jax.config.update("jax_enable_x64", True)
    logs, t = np.log(pints.toy.LotkaVolterraModel().suggested_values()), np.arange(21.0)

    def field(t: Any, u: Any, p: Any) -> Any:
        return jnp.stack([p[0] - p[1] * jnp.exp(u[1]), p[3] * jnp.exp(u[0]) - p[2]])

    def model() -> None:
        means, widths = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
        p = numpyro.sample("p", dist.TruncatedNormal(means, widths, low=0))
        start = numpyro.sample("start", dist.LogNormal(np.full(2, np.log(10)), 1))
        sigma = numpyro.sample("sigma", dist.LogNormal(np.full(2, -1.0), 1))
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, 20, None, jnp.log(start), p,
            saveat=diffrax.SaveAt(ts=t), stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            throw=False, max_steps=1024,
        )  # fmt: skip
        numpyro.sample("pelts", dist.Normal(path.ys, sigma), obs=logs)

    best = dict(
        p=np.array([0.54, 0.027, 0.8, 0.024]), start=np.array([34.6, 5.8]), sigma=np.full(2, 0.23)
    )
    start = numpyro.infer.init_to_value(values=best)
    kernel = numpyro.infer.NUTS(model, init_strategy=start, dense_mass=dense, step_size=0.01)
    chain = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)

    def run() -> float:
        chain.run(jax.random.key(1))
        return _least_ess(np.hstack(list(chain.get_samples().values()))[None])

    return run


def posteriors() -> None:
    entries = {
        "jaxpp": entry("inference", "jaxpp", 1),
        "NumPyro with a dense metric": entry("inference", "numpyro", 1, dense=True),
    }
    print("\n| | effective draws | first call, s | warm, s | per second, first | warm |")
    print(f"{'|---' * 6}|")
    for name, timing in race(entries).items():
        ess, times = float(timing.values), (timing.first, timing.warm)
        cells = [f"{ess:.0f}", *(f"{s:.3g}" for s in times), *(f"{ess / s:.3g}" for s in times)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def derivative(kind: str, saves: int, is_gradient: bool) -> Callable[[], Any]:
    """Twenty times over, of a web of 20 species or of a response with 100 hidden units."""
    import jax
    import jax.numpy as jnp

    import jaxpp as pp

    rng = np.random.default_rng(0)

    def web(t: Any, x: Any, p: Any) -> Any:
        return 1 + p["w"] @ x

    def neural(t: Any, x: Any, p: Any) -> Any:
        w = p["w"]
        eaten = jnp.exp(w[3] @ jnp.tanh(w[0] * x[0] + w[1] * x[1] + w[2])) / (1 + x[0])
        return 1 - x[0] / 4 - eaten * x[1], eaten * x[0] - 0.4

    if kind == "web":
        swaps = 0.3 * rng.normal(size=(20, 20))
        growth, size, w = web, 20, swaps - swaps.T - 0.1 * np.eye(20) - 0.05
    else:
        growth, size, w = neural, 2, 0.1 * rng.normal(size=(4, 100))
    model = pp.Model(growth, species=[f"x{i}" for i in range(size)], params={"w": w})
    t = np.linspace(0, 50, saves + 1)[1:]

    def loss(w: Any) -> Any:
        return (pp.solve(model, np.full(size, 0.5), t, {"w": w}).y ** 2).sum()

    compiled = jax.jit(jax.grad(loss) if is_gradient else loss)
    return lambda: [np.asarray(compiled(w)).sum() for _ in range(20)]


def gradients() -> None:
    print("\n| 400 parameters | saved times | solve, ms | gradient, ms | solves | first call, s |")
    print(f"{'|---' * 6}|")
    for kind, saves in (("web", 1), ("web", 50), ("neural", 1), ("neural", 50)):
        given = dict(kind=kind, saves=saves)
        plain, both = race(
            {k: entry("inference", "derivative", 5, is_gradient=k, **given) for k in (False, True)}
        ).values()
        cells = [50 * plain.warm, 50 * both.warm, both.warm / plain.warm, both.first]
        print(f"| {kind} | {saves} | {' | '.join(f'{c:.3g}' for c in cells)} |", flush=True)


def coverage() -> None:
    from experiments.noisy_coverage import covered

    print("\n| counts | intervals | lowest and highest | population | new counts | warned |")
    print(f"{'|---' * 6}|")
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for counts in (100, 30):
            rows = list(pool.map(functools.partial(covered, counts=counts), range(SERIES)))
            shares = {key: np.mean([row[key] for row in rows], 0) for key in rows[0]}
            each = f"{shares['intervals'].min():.1%} to {shares['intervals'].max():.1%}"
            pooled, *rest = (f"{share.mean():.1%}" for share in shares.values())
            print(f"| {counts} | {pooled} | {each} | {' | '.join(rest)} |", flush=True)


def main() -> None:
    posteriors()
    gradients()
    coverage()
