"""The Richards paper. Its theorems concern system (3), so most need xi = 0."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpp.criteria.theorems import (
    ALWAYS,
    Criterion,
    above,
    all_of,
    at_best,
    interior_theorems,
    jacobians,
    point,
    printed,
    roots,
    routh_hurwitz,
    theorem,
)
from jaxpp.modeling.model import Model


def domain(model: Model, params: Any) -> Array:
    return (
        all_of(*(v if k in ("a", "b", "d", "beta") else v + 1e-300 for k, v in params.items())) > 0
    )


def theorems(model: Model, params: Any, cycles: Any) -> dict[str, Criterion]:
    a, b, p, q, b1, b2, b3 = itemgetter("a", "b", "p", "q", "b1", "b2", "b3")(params)
    eps1, eps2, d, beta, xi = itemgetter("eps1", "eps2", "d", "beta", "xi")(params)
    A, food1, food2 = 1 + params["alpha"] * xi, params["c1"] * xi, params["c2"] * xi
    no_food, growth = jnp.where(xi == 0, ALWAYS, -xi), model.equations.function

    def parts(x: Array) -> tuple[Array, Array, Array]:
        """z from x' = 0, and y from z' = 0 as a numerator and a denominator."""
        z, R = a * (1 - x) * (A + b1 * x) / p, d - eps1 * p * (x + food1) / (A + b1 * x)
        return z, R * (A + b3 * z) - eps2 * q * food2, eps2 * q - b2 * R

    def balance(x: Array) -> Array:
        z, top, bottom = parts(x)
        y = jnp.where(bottom > 0, jnp.clip(top / bottom, 1e-300, 2), jnp.where(top > 0, 2, 1e-300))
        return b * (1 - y**beta) - q * z / (A + b2 * y + b3 * z)

    x = roots(balance, 1.0)
    z, top, bottom = parts(x)
    y = top / bottom
    # For a small beta, y is too small to get from a difference, but its own equation gives it.
    y = jnp.where(abs(y) < 1e-9, (1 - q * z / (b * (A + b3 * z))) ** (1 / beta), y)
    E = point(all_of(x, y, z, 1 - y), x, y, z)
    D = 1 + b2 * y + b3 * z
    row_printed = [
        eps1 * p * y / (1 + b1 * x) ** 2,
        eps1 * p * x / (1 + b1 * x) - q * z * (1 + b3 * z) / D**2,
        -d - q * y * (1 + b2 * y) / D**2,
    ]
    J_printed = jacobians(growth, E, params).at[:, 2].set(jnp.stack(row_printed, -1))

    M = a * eps1 / jnp.minimum(jnp.minimum(a * eps1, -b * eps2), d)
    inner = (
        eps2 * b
        + eps1 * p * (x - z) / (1 + b1 * M)
        + eps2 * q * (y - z) / (1 + (b2 + b3) * M)
        + eps2 * b * y * M ** (beta - 1)
    )
    peak = (b + d) * beta / (1 + beta) * ((b + d) / (b * (1 + beta))) ** (1 / beta)
    rate = above(eps1 * p * (1 + food1) / (A + b1) + eps2 * q * (1 + food2) / (A + b2), d)
    bounded, free = (
        "in the limit x, y <= 1 and eps1 x + eps2 y + z <= bound.",
        "(1, 1, 0) is locally stable.",
    )
    return interior_theorems("E*", growth, E, params) | {
        "theorem_1": theorem(
            f"Bounded: {bounded}", no_food, bound=(eps1 * (a + d) ** 2 / (4 * a) + eps2 * peak) / d
        ),
        "theorem_1_printed": printed(
            bounded,
            "the bound is negative, and too small even with its sign changed",
            no_food,
            bound=M,
        ),
        "bounded_with_food": theorem(
            "Bounded, also with additional food.", b3, above(d, eps1 * p * food1 / A)
        ),
        "proposition_1": theorem(
            "y persists: in the limit y >= bound.",
            above(b * b3, q),
            bound=(1 - q / (b * b3)) ** (1 / beta),
        ),
        "proposition_1_printed": printed(
            "y dies out, as 1 is an eventual bound on it.",
            "y can survive under that bound",
            no_food,
        ),
        "xz_exists": theorem(
            "An equilibrium of x and z exists.",
            no_food,
            fed := above(eps1 * p / (1 + b1), d),
            y=point(
                all_of(fed, no_food),
                x0 := d / (eps1 * p - d * b1),
                0,
                a * (1 - x0) * (1 + b1 * x0) / p,
            ),
        ),
        "predator_free": theorem(free, -rate, rate=rate, y=point(1, 1, 1, 0)),
        "predator_free_printed": printed(
            free,
            "the Jacobian's third row is wrong",
            no_food,
            eps1 * p**2 / (1 + b1) ** 3 - d - q / (1 + b2),
        ),
        "routh_hurwitz_printed": at_best(
            partial(printed, "E* is locally stable.", "the Jacobian's third row is wrong"),
            E,
            no_food,
            routh_hurwitz(J_printed),
        ),
        "theorem_2_printed": at_best(
            partial(
                printed,
                "a locally stable E* attracts every positive orbit.",
                "a second attractor can exist, and no valid form is known",
            ),
            E,
            no_food,
            a * eps1 * x + b * eps2 * y - d * z - M * inner,
        ),
    }
