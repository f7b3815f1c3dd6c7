"""Baek and Kim (2014)."""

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
    any_of,
    at_best,
    if_exists,
    interior_theorems,
    point,
    printed,
    roots,
    theorem,
)
from jaxpp.modeling.model import Model


def theorems(model: Model, p: Any, cycles: Any) -> dict[str, Criterion]:
    a1, b1, a2, b2, c = itemgetter("a1", "b1", "a2", "b2", "c")(p)
    d, e1, e2, alpha, beta = itemgetter("d", "e1", "e2", "alpha", "beta")(p)
    K1, K2, k = a1 / b1, a2 / b2, e2 * beta
    d1, d2, dH = (
        a1 * e1 / (a1 + b1 * c),
        a2 * e2 / (a2 + b2 * alpha),
        e1 * (a1 - b1 * c) / (a1 + b1 * c),
    )
    has4, has5, calm4, L3 = above(d1, d), above(d2, d), above(d, dH), above(d1 + d2, d)

    xh = c * d / (e1 - d)
    yh = (a1 - b1 * xh) * (c + xh)
    E4, L2 = point(has4, xh, 0, yh), above(a2, yh / (alpha + beta * yh))

    def on_plane_5(factor: Array, cap: Any) -> tuple[Array, Array, Array]:
        """E5 with (13)'s factor, the margin of Theorem 3 with its cap, and the rate of x1."""
        q = a2 * factor + d - e2
        xb = (q + jnp.sqrt(q * q + 4 * b2 * alpha * d * factor)) / (2 * b2 * factor)
        yb = ((e2 - d) * xb - d * alpha) / (d * beta)
        D1, D2 = (
            d * (1 - k) * (d - e2) / (b2 * e2**2 * beta),
            alpha * d * d * (1 - k) / (b2 * e2**2 * beta),
        )
        R1, R2 = ((-D1 + sign * jnp.sqrt(D1 * D1 - 4 * D2)) / 2 for sign in (-1, 1))
        calm = any_of(k - 1 + 1e-15, 4 * D2 - D1 * D1, R1 - xb, all_of(xb - R2, cap - xb))
        return point(has5, 0, xb, yb), calm, above(a1, yb / c)

    (E5, calm5, L1), (E5_printed, calm5_printed, L1_printed) = (
        on_plane_5(k, ALWAYS),
        on_plane_5(beta, 1),
    )
    circled4, circled5 = all_of(has4, -calm4), all_of(has5, -calm5)
    I2, I1 = cycles(
        jnp.stack([E4, E5]),
        jnp.array([0, 1]),
        2,
        jnp.stack([K1, K2]),
        jnp.stack([circled4, circled5]) > 0,
    )

    def parts(x: Array) -> tuple[Array, ...]:
        Y = (a1 - b1 * x) * (c + x)
        return Y, alpha + beta * Y, (d - e1) * x + c * d, (e1 + e2 - d) * x + c * (e2 - d)

    def quintic(x: Array) -> Array:
        _, W, P, Q = parts(x)
        return (a1 - b1 * x) * Q * Q - e2 * W * (a2 * Q - b2 * P * W)

    # Outside this stretch x2 = P W / Q is negative.
    low = jnp.clip(c * (d - e2) / (e1 + e2 - d), 0, K1)
    high = jnp.where(e1 > d, jnp.minimum(xh, K1), K1)
    x1 = low + roots(lambda s: quintic(low + s), high - low)
    y, W, P, Q = parts(x1)
    x2 = P * W / Q
    E6, first = point(all_of(x1, x2, y), x1, x2, y), b1 * (c + x1) ** 2 - y
    interior = interior_theorems("E6", model.equations.function, E6, p)

    stable4, stable5, stable6 = (
        f"{name} is locally stable." for name in ("E4", "E5", "An interior equilibrium E6")
    )
    planar, slip = "E5 is stable within the plane x1 = 0.", "(13) has beta where e2 beta belongs"
    bound = (e1 * K1 * (a1 + 1) + e2 * K2 * (a2 + 1)) / jnp.minimum(1, d)
    return interior | {
        "theorem_1": theorem(
            "Bounded: in the limit xi <= Ki and e1 x1 + e2 x2 + y <= bound.", ALWAYS, bound=bound
        ),
        "theorem_2": theorem("The predator dies out, as d > d1 + d2.", -L3),
        "condition_8": theorem("E4, of x1 and y, exists.", has4, y=E4),
        "condition_10": theorem("E4 is stable within the plane x2 = 0.", has4, calm4, y=E4),
        "condition_12": theorem("E5, of x2 and y, exists.", has5, y=E5),
        "theorem_3": theorem(planar, has5, calm5, y=E5),
        "theorem_3_printed": printed(planar, slip, has5, calm5_printed, y=E5_printed),
        "lemma_4": theorem(
            "An interior equilibrium E6 exists.",
            above(d, e2),
            above(e1, d),
            interior["interior_exists"].margin,
        ),
        "theorem_5_2": theorem("E3, of both prey, is a saddle.", L3, y=point(1, K1, K2, 0)),
        "theorem_5_3": theorem(stable4, has4, -L2, calm4, y=E4),
        "theorem_5_3_printed": printed(
            stable4, "stability within the plane is left out", has4, -L2, y=E4
        ),
        "theorem_5_4": theorem(stable5, has5, calm5, -L1, y=E5),
        "theorem_5_4_printed": printed(
            stable5, slip, has5, calm5_printed, -L1_printed, y=E5_printed
        ),
        "theorem_7": at_best(
            partial(theorem, stable6), E6, first, b2 * (alpha + x2 + beta * y) ** 2 - y
        ),
        "theorem_7_printed": at_best(
            partial(printed, stable6, "(26) has x1 where x2 belongs"),
            E6,
            first,
            b2 * (alpha + x1 + beta * y) ** 2 - y,
        ),
        "theorem_9": theorem(
            "Permanent: no plane has a cycle, and E4 and E5 are invaded.",
            has4,
            has5,
            calm4,
            calm5,
            L1,
            L2,
            L1=L1,
            L2=L2,
        ),
        "theorem_9_printed": printed(
            "the system persists.",
            slip,
            has4,
            has5,
            calm4,
            calm5_printed,
            L1_printed,
            L2,
            L1=L1_printed,
            L2=L2,
        ),
        "theorem_11": theorem(
            "Permanent: E3 is invaded, and so is each of E4, E5 and their cycles that exists.",
            L3,
            if_exists(has4, L2),
            if_exists(has5, L1),
            if_exists(circled4, I2),
            if_exists(circled5, I1),
            L1=L1,
            L2=L2,
            L3=L3,
            I1=I1,
            I2=I2,
        ),
    }
