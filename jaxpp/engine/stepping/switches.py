"""Finding the next moment at which the forcing jumps, bends or turns steep."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.intervals import switches_between
from jaxpp.modeling.parameters import Params

_MOST_TRIALS = 400


def has_switches(equations: Equations, p: Params) -> bool:
    """Whether the forcing can switch at all; most models skip the search."""
    return bool(equations.tables) or _needs_search(equations, p)


def _needs_search(equations: Equations, p: Params) -> bool:
    return bool(jax.eval_shape(lambda t, p: switches_between(equations, t, t, p), 0.0, p))


def margin(t: Array) -> Array:
    """A few roundings of the clock: a switch lies within three margins after the time found."""
    return 4 * float(jnp.finfo(t.dtype).eps) * jnp.maximum(abs(t), 1e-6)


def next_of_any(dynamics: Dynamics, t: Array, p: Params, needed: Array) -> Array:
    """In the equations, or in the sizes of the noise."""
    parts = [part for part in dynamics.driven if has_switches(part, p)]
    return functools.reduce(jnp.minimum, [next_switch(part, t, p, needed) for part in parts])


def next_switch(equations: Equations, t: Array, p: Params, needed: Array) -> Array:
    """Widen a stretch while interval arithmetic proves it clear, and halve it when not."""
    knots = [table.next_knot(t) for table in equations.tables]
    knot: Any = functools.reduce(jnp.minimum, knots) if knots else np.inf

    def searching(search: tuple[Array, Array, Array]) -> Array:
        clear, width, trials = search
        going = needed & (width > margin(clear) / 4) & (trials < _MOST_TRIALS) & (width < 1e30)
        return going & (clear < knot) if equations.tables else going

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        clear, width, trials = search
        end = jnp.minimum(clear + width, knot) if equations.tables else clear + width
        found = jnp.any(jnp.stack(switches_between(equations, clear, end, p)))
        return jnp.where(found, clear, end), width * jnp.where(found, 0.25, 2), trials + 1

    if equations.tables and not _needs_search(equations, p):
        return jnp.where(knot < np.inf, knot - margin(knot), knot)
    clear, _, _ = lax.while_loop(searching, trial, (t, 2**20 * margin(t) + 1e-2, jnp.array(0)))
    return clear - margin(clear)
