"""Madhusudanan and Vijaya. The theorems use the non-dimensional u, v, w; `y` is dimensional."""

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
    if_exists,
    interior_theorems,
    point,
    printed,
    roots,
    theorem,
)
from jaxpp.modeling.model import Model
from jaxpp.models import forms


def domain(model: Model, p: Any) -> Array:
    return all_of(*(value for name, value in p.items() if name != "H"), p["H"] + 1e-300) > 0


def theorems(model: Model, p: Any, cycles: Any) -> dict[str, Criterion]:
    scaled, unit = forms.harvested_to_nondimensional(p)
    a1, a2, b1, b2, g1, g2 = itemgetter("alpha1", "alpha2", "beta1", "beta2", "gamma1", "gamma2")(
        scaled
    )
    r, s, e, h = itemgetter("r", "s", "e", "h")(scaled)
    grows, m = above(1, h), (1 - h) * (g1 - 1)
    has4, has5 = all_of(grows, g1 - 1, above(m, a1)), above(g2, 1 + a2)
    I3 = above(g1 * (1 - h) / (a1 + 1 - h) + g2 / (1 + a2), 1)

    w4, calm4 = g1 * (m - a1) / (b1 * (g1 - 1) ** 2), above(a1 * (g1 + 1), m)
    B = b2 * g2 - g2 - b2
    v5 = (jnp.sqrt(B * B + 4 * g2 * a2 * b2) - B) / (2 * g2 * a2)
    w5 = (g2 - 1) * v5 - 1
    calm5 = v5 * above(s * a2, (s * b2 - e * g2) * w5 / (1 + v5 + w5) ** 2)
    into4, into5 = above(1 + w4, b2 * w4), above(1 - h, b1 * w5)
    E2, E3 = point(1, 0, 1 / a2, 0) / unit, point(grows, (1 - h) / a1, 1 / a2, 0) / unit
    E4, E5 = point(has4, 1 / (g1 - 1), 0, w4) / unit, point(has5, 0, v5, w5) / unit
    circled = jnp.stack([all_of(has4, -calm4), all_of(has5, -calm5)])
    means = cycles(
        jnp.stack([E4, E5]), jnp.array([0, 1]), 2, jnp.stack([p["K"], p["L"]]), circled > 0
    )

    def parts(u: Array) -> tuple[Array, Array]:
        """w from u' = 0, and the share v/(1 + v + w) from w' = 0."""
        return (1 - h - a1 * u) * (1 + u) / b1, (1 - g1 * u / (1 + u)) / g2

    def balance(u: Array) -> Array:
        w, share = parts(u)
        return (1 - share) * (1 - b2 * w * (1 - share) / (1 + w)) - a2 * share * (1 + w)

    top = jnp.maximum(1 - h, 0) / a1
    low = jnp.clip((1 - g2) / (g1 + g2 - 1), 0, top)
    u = low + roots(
        lambda x: balance(low + x), jnp.where(g1 > 1, jnp.minimum(1 / (g1 - 1), top), top) - low
    )
    w, share = parts(u)
    v = share * (1 + w) / (1 - share)
    E6 = point(all_of(u, v, w), u, v, w) / unit
    interior = interior_theorems("E6", model.equations.function, E6, p)

    stable = "{} is locally stable.".format
    attracts = "{} attracts every positive orbit{}.".format
    in_4, in_5 = attracts("E4", " of the plane y = 0"), attracts("E5", " of the plane x = 0")
    R1, R2 = 1 + u, 1 + v + w  # the strictest reading, with the state at 0
    bound = (
        p["lambda1"] * p["K"] * jnp.maximum(r - p["H"] + e, 0) ** 2 / (4 * r)
        + p["lambda2"] * p["L"] * (s + e) ** 2 / (4 * s)
    ) / e
    return {
        "interior_exists": interior["interior_exists"],
        "theorem_1": theorem(
            "Bounded: in the limit lambda1 x + lambda2 y + z <= bound.", ALWAYS, bound=bound
        ),
        "theorem_2": theorem(
            "E0 repels along x and y, and attracts along z.", grows, y=jnp.zeros(3)
        ),
        "theorem_3": theorem(
            "E1 attracts along x and z, and repels along y.", grows, above(a1, m), y=E3.at[1].set(0)
        ),
        "theorem_4": theorem(stable("E2"), -grows, -has5, y=E2),
        "theorem_5": theorem(stable("E3"), grows, -I3, y=E3),
        "theorem_5_printed": printed(
            stable("E3"), "the gains from the two prey add up", grows, 1 - g1, -has5, y=E3
        ),
        "theorem_6": theorem(stable("E4"), has4, calm4, -into4, y=E4),
        "theorem_6_printed": printed(
            stable("E4"), "invasion by y is left out", g1 - 1, m - a1, 2 * a1 - m, y=E4
        ),
        "theorem_7": theorem(stable("E5"), has5, -into5, calm5, y=E5),
        "theorem_7_printed": printed(
            stable("E5"), "E5 may be absent, or unstable in its plane", -grows, g2 - 1, y=E5
        ),
        "theorem_8": interior["routh_hurwitz"],
        "E2_global": theorem(attracts("E2", ""), -grows, -has5, y=E2),
        "E2_global_printed": printed(
            attracts("E2", ""), "it needs the hypothesis of Theorem 4", ALWAYS, y=E2
        ),
        "theorem_9": theorem(attracts("E3", " of the plane z = 0"), grows, y=E3),
        "theorem_10": theorem(in_4, has4, calm4, y=E4),
        "theorem_10_printed": printed(in_4, "the plane can hold a cycle", has4, y=E4),
        "theorem_11": theorem(f"{in_5} This rests on numerical evidence.", has5, calm5, y=E5),
        "theorem_11_printed": printed(in_5, "the plane can hold a cycle", has5, y=E5),
        "theorem_12": at_best(
            partial(theorem, attracts("E6", "")), E6, a1 * R1 - b1 * w, a2 * R2 - b2 * w
        ),
        "theorem_12_printed": at_best(
            partial(printed, attracts("E6", ""), "an unstable E6 can meet all five conditions"),
            E6,
            jnp.minimum(b1 * R1 / g1, b2 * R2 / g2) - w,
            1e-9 - abs(u - (g1 - b1) / b1),
            (g2 * (b1 + a1 * R1) - b1 * b2) / (b1 * b2) - v,
            g1 - b1,
            g2 - b2,
        ),
        "theorem_13": theorem(
            "Permanent: E3 is invaded, and so is each of E4, E5 and their cycles that exists.",
            grows,
            I3,
            if_exists(has4, into4),
            if_exists(has5, into5),
            *if_exists(circled, means),
            I3=I3,
            integrals=means,
        ),
        "theorem_13_printed": printed(
            "the system persists.",
            "(i) has a square too many",
            has4,
            has5,
            calm4,
            calm5,
            (1 + w4) ** 2 - b2 * w4,
            into5,
        ),
    }
