"""The generalised Lotka-Volterra model of any size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxpp.errors import InputError, TooLargeError
from jaxpp.modeling.declarations import MAX_SPECIES
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers


def growth(t: Array, x: Array, p: Params) -> Array:
    return p["r"] + p["A"] @ x


def generalized_lotka_volterra(
    r: Any, A: Any = None, *, species: Sequence[str] | None = None, initial: Any = None
) -> Model:
    """The model x' = x (r + A x), of any size.

    Args:
        r: the growth rates, of shape `(n,)`. A whole number alone gives that many weak competitors.
        A: of shape `(n, n)`. `A[i, j]` is the effect of species j on species i, so self-limitation
            is negative.
        species: their names; by default x1, x2, ....
        initial: the start; by default 0.1 for each.

    Returns:
        A `Model` with the parameters `r` and `A`.

    Example:
        >>> import jaxpp as pp
        >>> pair = pp.models.generalized_lotka_volterra([1, 1], [[-1, -0.5], [-0.5, -1]])
        >>> pp.simulate(pair, t=100).y.round(3).tolist()
        [0.667, 0.667]
    """
    if A is None and isinstance(r, int | np.integer) and r > 0:
        if r > MAX_SPECIES:
            raise TooLargeError(f"The model has {r} species; the limit is {MAX_SPECIES}.")
        r, A = np.ones(r), -np.eye(r) - (1 - np.eye(r)) / r
    r, A = finite_numbers(r, "r"), finite_numbers(A, "A")
    if r.ndim != 1 or A.shape != (r.size, r.size):
        raise InputError(f"r has shape {r.shape} and A {A.shape}; they must be (n,) and (n, n).")
    return Model(
        growth,
        name="generalized_lotka_volterra",
        description="Any number of species with linear per-capita rates, r + A x.",
        species=[f"x{i + 1}" for i in range(r.size)] if species is None else species,
        params={"r": r, "A": A},
        initial=np.full(r.size, 0.1) if initial is None else initial,
    )
