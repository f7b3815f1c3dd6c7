"""A root of something that is clipped at 0, as in `max(N - refuge, 0)^0.5`.

Where the clip acts the term is constant, but the chain rule gives infinity times 0. These forms
have the same values, and a slope of 0 there. What reads a program sees the plain operation.
"""

from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

CLIPS = frozenset({"max", "clamp"})


def _flat_at_zero(operation: Callable[..., Array]) -> Callable[..., list[Array]]:
    flat = jax.custom_jvp(operation)

    @flat.defjvp
    def pushed(values: Any, tangents: Any) -> tuple[Array, Array]:
        is_zero = values[0] == 0
        safe = (jnp.where(is_zero, 1, values[0]), *values[1:])
        return flat(*values), jnp.where(is_zero, 0, jax.jvp(operation, safe, tangents)[1])

    return lambda *values: [flat(*values)]


FORMS = {
    "sqrt": _flat_at_zero(lambda base: lax.sqrt(base)),
    "pow": _flat_at_zero(lambda base, exponent: lax.pow(base, exponent)),
}


def replacement(step: Any, clipped: Container[Any]) -> Callable[..., list[Array]] | None:
    """`clipped` has the values that come straight from one of `CLIPS`."""
    if step.primitive.name not in FORMS or isinstance(base := step.invars[0], core.Literal):
        return None
    return FORMS[step.primitive.name] if base in clipped else None
