"""The polynomial through one step."""

from collections.abc import Sequence

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree


@jax.jit
def nested(coefficients: Sequence[Array], factors: Sequence[Array]) -> Array:
    """c0 + f0 (c1 + f1 (c2 + ...)), by Horner's rule."""
    value = coefficients[-1]
    for coefficient, factor in zip(coefficients[-2::-1], factors[::-1], strict=True):
        value = lax.add(lax.mul(value, factor.astype(value.dtype)), coefficient)
    return value


class Polynomial(diffrax.AbstractLocalInterpolation):
    """In θ = (t - t0) / scale, lowest power first.

    At the places `reflected`, Horner's rule takes 1 - θ in place of θ. The interpolants of Hairer
    and Wanner's codes have that form, which is exact at both ends of the step.
    """

    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    scale: Array
    coefficients: Sequence[PyTree]
    reflected: tuple[int, ...] = eqx.field(static=True, default=())

    def evaluate(self, t0: Array, t1: Array | None = None, left: bool = True) -> PyTree:  # type: ignore[override]
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        share = (t0 - self.t0) * (1 / jnp.where(self.scale == 0, 1, self.scale))
        places = range(len(self.coefficients) - 1)
        factors = [1 - share if place in self.reflected else share for place in places]
        return jax.tree.map(lambda *leaves: nested(leaves, factors), *self.coefficients)
