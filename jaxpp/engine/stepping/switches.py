"""Finding the next moment at which the forcing jumps, bends or turns steep."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.intervals import switches_between
from jaxpp.modeling.parameters import Params

_MOST_TRIALS = 400


def has_switches(equations: Equations, p: Params) -> bool:
    """Whether the forcing can switch at all; most models skip the search."""
    return bool(jax.eval_shape(lambda t, p: switches_between(equations, t, t, p), 0.0, p))


def margin(t: Array) -> Array:
    """A few roundings of the clock: a switch lies within three margins after the time found."""
    return 4 * float(jnp.finfo(t.dtype).eps) * jnp.maximum(abs(t), 1e-6)


def next_switch(equations: Equations, t: Array, p: Params, needed: Array) -> Array:
    """Widen a stretch while interval arithmetic proves it clear, and halve it when not."""

    def searching(search: tuple[Array, Array, Array]) -> Array:
        clear, width, trials = search
        return needed & (width > margin(clear) / 4) & (trials < _MOST_TRIALS) & (width < 1e30)

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        clear, width, trials = search
        found = jnp.any(jnp.stack(switches_between(equations, clear, clear + width, p)))
        return jnp.where(found, clear, clear + width), width * jnp.where(found, 0.25, 2), trials + 1

    clear, _, _ = lax.while_loop(searching, trial, (t, 2**20 * margin(t) + 1e-2, jnp.array(0)))
    return clear - margin(clear)
