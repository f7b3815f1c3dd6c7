"""BlackJAX's No-U-Turn sampler (Hoffman and Gelman 2014), on a density that the host computes.

The chains move in step, so that each leapfrog step is one batch for the compiled kernels. They
share their step size, and a dense metric that starts from the curvature at the mode. The metric is
a change of coordinates on the host, so one compiled sampler serves all models of one size.
"""

import contextvars
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jax import Array, lax

Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

MOST_DOUBLINGS = 8
_BLOCK = 25  # transitions in one call of compiled code
_WINDOWS = (1, 1, 2)  # blocks, after each of which the metric is estimated anew
_ACCEPTANCE = 0.85

_DENSITIES: dict[int, Density] = {}  # by the number that compiled code knows each by
_NUMBERS = itertools.count()


def _on_the_host(number: Any, points: Any) -> tuple[np.ndarray, np.ndarray]:
    return _DENSITIES[int(np.ravel(number)[0])](np.asarray(points))


@jax.custom_vjp
def _log_density(number: Array, point: Array) -> Array:
    return _with_gradient(number, point)[0]


def _with_gradient(number: Array, point: Array) -> tuple[Array, Array]:
    shapes = jax.ShapeDtypeStruct((), point.dtype), jax.ShapeDtypeStruct(point.shape, point.dtype)
    return jax.pure_callback(_on_the_host, shapes, number, point, vmap_method="broadcast_all")


_log_density.defvjp(_with_gradient, lambda gradient, scale: (None, scale * gradient))


class Block(NamedTuple):
    """With axes for the chains and the transitions."""

    points: Any
    log_density: Any
    diverged: Any
    doublings: Any


@jax.jit
def _block(
    number: Array, seed: Array, points: Array, tuning: Any, steps: Array
) -> tuple[Block, Any]:
    """The step size is tuned, within the two `steps`."""
    kernel, retune = blackjax.nuts.build_kernel(), dual_averaging_adaptation(_ACCEPTANCE)[1]

    def log_density(point: Array) -> Array:
        return _log_density(number, point)

    def transition(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], Block]:
        states, tuning = carry
        size, metric = (
            jnp.exp(tuning.log_step_size).clip(steps[0], steps[1]),
            jnp.ones(points.shape[1]),
        )
        states, facts = jax.vmap(
            lambda k, s: kernel(k, s, log_density, size, metric, MOST_DOUBLINGS)
        )(jax.random.split(key, len(points)), states)
        row = Block(
            states.position, states.logdensity, facts.is_divergent, facts.num_trajectory_expansions
        )
        return (states, retune(tuning, facts.acceptance_rate.mean())), row

    states = jax.vmap(lambda point: blackjax.nuts.init(point, log_density))(points)
    keys = jax.random.split(jax.random.key(seed), _BLOCK)
    (_, tuning), rows = lax.scan(transition, (states, tuning), keys)
    return jax.tree.map(lambda a: a.swapaxes(0, 1), rows), tuning


def _fresh_tuning(step: float) -> Any:
    """In NumPy's types, so that the sampler is compiled once. It is drawn to `step` itself."""
    tuning = dual_averaging_adaptation(_ACCEPTANCE)[0](step)._replace(mu=np.log(1.5 * step))
    return jax.tree.map(np.asarray, tuning)


def _joined(blocks: list[Block]) -> Block:
    return Block(*(np.concatenate(parts, 1) for parts in zip(*blocks)))


def sampled(
    density: Density,
    starts: np.ndarray,
    root: np.ndarray,
    length: int,
    least_step: float,
    rng: np.random.Generator,
) -> Block:
    """`length` transitions of a chain from each start. `root` squares to the first metric."""
    number, size, failures = next(_NUMBERS), starts.shape[1], list[BaseException]()
    centre, points, tuning = starts.mean(0), starts, _fresh_tuning(0.6 * size**-0.25)

    def whitened(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # XLA would bury an error, or a Ctrl-C, in one of its own.
        try:
            if not failures:
                value, slope = aside.submit(context.run, density, centre + z @ root.T).result()
                return value, slope @ root
        except BaseException as failure:
            failures.append(failure)
        return np.full(len(z), -np.inf), np.zeros(z.shape)

    def run(count: int, steps: tuple[float, float] = (least_step, np.inf)) -> Block:
        nonlocal points, tuning
        blocks = []
        for _ in range(count):
            z, seed = np.linalg.solve(root, (points - centre).T).T, rng.integers(2**31)
            with jax.default_device(jax.devices("cpu")[0]):
                block, tuning = jax.device_get(
                    _block(np.int32(number), seed, z, tuning, np.array(steps))
                )
            if failures:
                raise failures[0]
            blocks.append(block._replace(points=centre + block.points @ root.T))
            points = blocks[-1].points[:, -1]
        return _joined(blocks)

    def tuned() -> float:
        return max(float(np.exp(tuning.log_step_size_avg)), least_step)

    # In a callback XLA has the processor flush tiny numbers to 0, and a thread that the engine
    # started from there would do so for good. So the density is worked out on an older one.
    aside, context = ThreadPoolExecutor(1), contextvars.copy_context()
    aside.submit(int).result()
    _DENSITIES[number] = whitened
    try:
        for count in _WINDOWS:
            window = run(count).points[:, _BLOCK // 5 :]
            # Within the chains, so that chains in different modes do not spoil each other's metric.
            gaps = (window - window.mean(1, keepdims=True)).reshape(-1, size)
            prior = 3 * size + 10
            root = np.linalg.cholesky((gaps.T @ gaps + prior * root @ root.T) / (len(gaps) + prior))
            tuning = _fresh_tuning(tuned())
        run(1)
        chains = run(-(-length // _BLOCK), (tuned(), tuned()))
    finally:
        del _DENSITIES[number]
        aside.shutdown()
    return Block(*(part[:, :length] for part in chains))


@jax.jit
def diagnostics(values: Array) -> tuple[Array, Array]:
    """The bulk effective size and R-hat, both by ranks (Vehtari and others 2021)."""
    return blackjax.diagnostics.ess_bulk(values), blackjax.diagnostics.rhat(values)
