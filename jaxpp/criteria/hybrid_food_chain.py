"""Do, Baek, Lim and Lim (2011)."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax.numpy as jnp

from jaxpp.criteria.theorems import (
    ALWAYS,
    Criterion,
    above,
    all_of,
    at_best,
    if_exists,
    interior_theorems,
    point,
    printed,
    theorem,
)
from jaxpp.modeling.model import Model


def theorems(model: Model, p: Any, cycles: Any) -> dict[str, Criterion]:
    a, b, c1, c2, c3, c4 = itemgetter("a", "b", "c1", "c2", "c3", "c4")(p)
    d1, d2, alpha1, alpha2, beta = itemgetter("d1", "d2", "alpha1", "alpha2", "beta")(p)
    M = a * (a + 1) * c2 / (b * c1 * jnp.minimum(1, jnp.minimum(d1, d2)))

    fed = above(a * c2 / (a + b * alpha1), d1)
    calm = above(d1, c2 * (a - b * alpha1) / (a + b * alpha1))
    xt = alpha1 * d1 / (c2 - d1)
    yt = (a - b * xt) * (alpha1 + xt) / c1
    E2, lambda3 = point(fed, xt, yt, 0), above(c4 * yt / (alpha2 + yt), d2)
    S, W = a * c2 - a * d1 - b * alpha1 * d1, alpha2 * c1 * (c2 - d1) ** 2
    lambda3_printed = (-d1 * W + alpha1 * c2 * (c4 - d2) * S) / (W + alpha1 * c2 * S)
    circled = all_of(fed, -calm)
    mean = cycles(E2, 0, 1, a / b, circled > 0)

    # The quadratic (3.7) is (a - b x)(k1 x + k0) + c1 c3 d2 alpha2 = 0.
    k1, k0 = c4 * beta * (c2 - d1) - c3 * (c4 - d2), -(c4 * beta * d1 + c3 * (c4 - d2)) * alpha1
    A, B, C = -b * k1, a * k1 - b * k0, a * k0 + c1 * c3 * d2 * alpha2
    half = -(B + jnp.copysign(jnp.sqrt(B * B - 4 * A * C), B)) / 2
    x = jnp.stack([half / A, C / half])
    y = (a - b * x) * (alpha1 + x) / c1
    z = ((c4 - d2) * y - d2 * alpha2) / (d2 * beta)
    E3, F, G = point(all_of(x, y, z), x, y, z), alpha1 + x, alpha2 + y + beta * z
    interior = interior_theorems("E3", model.equations.function, E3, p)
    L = (
        c2 * (a + b * x) ** 2 / (4 * b * c1)
        + d1 * y
        + c3 * d2 * z / c4
        + M * (c2 * x / alpha1 + c3 * y / alpha2)
    )
    R = a * c2 * x / c1 + M * (c2 * y / (alpha1 + M) + c3 * z / (alpha2 + (1 + beta) * M))

    return interior | {
        "theorem_2_1": theorem(
            "Bounded: in the limit x <= a/b and (c2/c1) x + y + (c3/c4) z <= M.", ALWAYS, M=M
        ),
        "proposition_2_2": theorem(
            "y invades x, and E2 exists. If this is reversed, y and z die out.", fed, y=E2
        ),
        "condition_3_4": theorem("E2 is stable within the plane z = 0.", fed, calm, y=E2),
        "theorem_3_1": at_best(
            partial(theorem, "An interior equilibrium E3 is locally stable."),
            E3,
            b * x - y * (c1 * x / F**2 + c3 * z / G**2),
            c1 * (c2 * alpha1 * G**2 + c3 * y * z * F) - b * c3 * z * F**3,
            above(c4 * beta, c3),
        ),
        "theorem_3_2_printed": printed(
            "if L < R, a locally stable E3 attracts every positive orbit.",
            "the proof bounds two terms in the wrong direction, and no valid form is known",
            jnp.max(jnp.where(jnp.isnan(E3[:, 0]), -ALWAYS, R - L)),
            L=jnp.nanmin(L + 0 * E3[:, 0]),
            R=jnp.nanmax(R + 0 * E3[:, 0]),
        ),
        "theorem_4_1": theorem(
            "Permanent: the x-y plane has no cycle, and z invades E2.",
            fed,
            calm,
            lambda3,
            lambda3=lambda3,
        ),
        "theorem_4_1_printed": printed(
            "the system persists.",
            "the expanded formula has d1 where d2 belongs",
            fed,
            calm,
            lambda3_printed,
            lambda3=lambda3_printed,
        ),
        "theorem_4_2": theorem(
            "Permanent: z invades E2, and the x-y cycle if there is one.",
            fed,
            lambda3,
            if_exists(circled, mean),
            lambda3=lambda3,
            integral=mean,
        ),
    }
