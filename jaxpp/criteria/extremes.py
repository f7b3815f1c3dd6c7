"""Suprema and infima of time-dependent coefficients over all t >= 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.stepping import breakpoints
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params, values_at

# Dense early on, then ever wider out to where a limit is reached to rounding. The wide steps also
# sample every phase of a periodic coefficient.
_TIMES = np.unique(
    np.concatenate(
        [np.linspace(0, 100, 4001), np.geomspace(1e-6, 1e6, 8000), np.geomspace(1e6, 1e18, 200)]
    )
)
_BREAKPOINTS = 200


def sample_times(equations: Equations, p: Params) -> Array:
    """Times that also fall on both sides of, and between, the first breakpoints of the forcing."""
    # As constants, XLA would work out each coefficient at all of them while compiling, and slowly.
    times = lax.optimization_barrier(jnp.asarray(_TIMES))
    if not breakpoints.has_breakpoints(equations, p):
        return times

    def onward(t: Array, _: Any) -> tuple[Array, Array]:
        edge = jnp.clip(
            breakpoints.next_breakpoint(equations, t, lax.stop_gradient(p), t < 1e15), t, 1e15
        )
        after = edge + 3 * breakpoints.margin(edge)
        return after, jnp.stack([(t + edge) / 2, edge, after])

    return jnp.sort(jnp.append(times, lax.scan(onward, jnp.zeros(()), length=_BREAKPOINTS)[1]))


def coefficients(equations: Equations, p: Params, t: Array) -> dict[str, Array]:
    """Every coefficient at each of the times."""
    return jax.vmap(
        lambda t: {k: jnp.asarray(v, float) for k, v in values_at(t, p, equations.rules).items()}
    )(t)


def bounds(equations: Equations, p: Params) -> tuple[dict[str, Array], dict[str, Array]]:
    """The infimum and the supremum of each coefficient: the best sample, refined around it."""
    if not equations.rules:
        return dict(p), dict(p)
    t = sample_times(equations, p)
    names = list(equations.rules)
    signs, rows = np.repeat([-1.0, 1.0], len(names)), np.tile(np.arange(len(names)), 2)

    def heights(times: Array) -> Array:
        """Each coefficient and its negative, at its own row of `times`."""
        values = coefficients(equations, p, times.ravel())
        table = jnp.stack([values[name].reshape(times.shape) for name in names])
        return signs[:, None] * table[rows, np.arange(len(rows)) % len(times)]

    def zoom(_: Any, search: Any) -> Any:
        centre, reach, best = search
        times = jnp.maximum(centre[:, None] + reach[:, None] * np.linspace(-1, 1, 17), 0)
        found = heights(times)
        return (
            jnp.take_along_axis(times, found.argmax(1)[:, None], 1)[:, 0],
            reach / 8,
            jnp.maximum(best, found.max(1)),
        )

    first = heights(t[None])
    centre = t[first.argmax(1)]
    extreme = (
        signs
        * lax.fori_loop(
            0, 10, zoom, (centre, jnp.minimum(0.004 * centre, 0.05) + 1e-6, first.max(1))
        )[2]
    )
    low, high = jnp.split(extreme, 2)
    return {**p, **dict(zip(names, low))}, {**p, **dict(zip(names, high))}
