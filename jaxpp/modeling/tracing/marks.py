"""Functions that are known by their names in a traced program, and are not looked into."""

from collections.abc import Callable

import jax
from jax import Array, lax

EXP, ONCE = "exp_of_a_log_density", "computed_once"


def jitted_as(name: str) -> Callable[[Callable[[Array], Array]], Callable[[Array], Array]]:
    def jitted(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        function.__name__ = name
        return jax.jit(function)

    return jitted


@jitted_as(ONCE)
def once(value: Array) -> Array:
    """`value`, computed a single time.

    XLA copies cheap arithmetic into every fusion that uses it; a step's error estimate was
    computed twelve times. It never copies a division. The divisor here is 1, which LLVM can see
    and XLA cannot, so the division itself costs nothing.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), f"int{8 * value.dtype.itemsize}")
    one = bits.dtype.type(1)
    return lax.div(value, lax.bitwise_and(lax.bitwise_or(bits, one), one).astype(value.dtype))
