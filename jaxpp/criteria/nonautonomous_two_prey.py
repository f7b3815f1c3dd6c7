"""Nguyen, Ta and Ta. up and lo hold each coefficient's supremum and infimum over all t >= 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.criteria import extremes
from jaxpp.criteria.theorems import ALWAYS, Criterion, above, all_of, printed, theorem
from jaxpp.modeling.model import Model


def _box(lo: Any, up: Any) -> tuple[Array, Array]:
    M1, M2 = up["a1"] / lo["b11"], up["a2"] / lo["b22"]
    M3 = above(up["rho1"] * M1 + up["rho2"] * M2, lo["a3"] * lo["alpha"]) / (lo["a3"] * lo["gamma"])
    q = M3 / (lo["alpha"] + lo["gamma"] * M3)
    m1 = above(lo["a1"], up["b12"] * M2 + up["sigma1"] * q) / up["b11"]
    m2 = above(lo["a2"], up["b21"] * M1 + up["sigma2"] * q) / up["b22"]
    gain = sum((lo[rho] - up["a3"] * up["beta"]) * m for rho, m in (("rho1", m1), ("rho2", m2)))
    m3 = above(gain, 2 * up["a3"] * up["alpha"]) / (2 * up["a3"] * up["gamma"])
    return jnp.stack([m1, m2, m3]), jnp.stack([M1, M2, M3])


def _stability_lines(c: Any, m: Array, M: Array, denominator: Any) -> Array:
    """The three left sides of (4.1). `denominator(i, numerator)` stands for D_i*."""
    alpha, beta, gamma, lines, third = c["alpha"], c["beta"], c["gamma"], [], 0.0
    for i, (cross, own) in enumerate((("b21", "b11"), ("b12", "b22"))):
        sigma, rho = c[f"sigma{i + 1}"], c[f"rho{i + 1}"]
        E, F = alpha + beta * m[i] + gamma * M[2], alpha + beta * M[i] + gamma * m[2]
        A = (alpha * rho + (gamma * rho + beta * sigma) * M[2]) / E
        C = sigma * (alpha + beta * M[i]) / F - gamma * rho * m[i] / E
        lines.append(c[cross] + A / denominator(i, A) - c[own])
        third += C / denominator(i, C)
    return jnp.stack([jnp.max(line) for line in (*lines, third)])


def _equilibrium(model: Model, p: Any, m: Array, M: Array) -> Array:
    def rates(x: Array) -> Array:
        return model.equations(0.0, x, p)

    def newton(_: Any, x: Array) -> Array:
        return jnp.clip(x - jnp.linalg.solve(jax.jacfwd(rates)(x), rates(x)), (x + m) / 2, M)

    x = lax.fori_loop(0, 60, newton, (m + M) / 2)
    return jnp.where(abs(rates(x)).max() < 1e-9, x, jnp.nan)


def domain(model: Model, p: Any) -> Array:
    """Every coefficient must stay between two positive constants."""
    low, high = (jnp.stack(list(b.values())) for b in extremes.bounds(model.equations, p))
    return (low > 1e-14 * high).all() & (high < 1e14).all()


def theorems(model: Model, p: Any, cycles: Any) -> dict[str, Criterion]:
    equations = model.equations
    m, M = _box(*extremes.bounds(equations, p))
    c = extremes.coefficients(
        equations, p, extremes.sample_times(equations, p) if equations.rules else jnp.zeros(1)
    )
    boxed, constant = all_of(M[2], *m), ALWAYS if model.autonomous else -ALWAYS

    def at(x: Array, i: int) -> Array:
        return c["alpha"] + c["beta"] * x[i] + c["gamma"] * x[2]

    def worst(i: int, numerator: Array) -> Array:
        return jnp.where(numerator > 0, at(m, i), at(M, i))

    lines = anywhere = _stability_lines(c, m, M, worst)
    if model.autonomous:
        y = _equilibrium(model, p, m, M)
        lines = jnp.where(
            jnp.isnan(y[0]), anywhere, _stability_lines(c, m, M, lambda i, _: at(y, i))
        )
    as_printed = _stability_lines(c, m, M, lambda i, _: c["alpha"])
    attracts = "Every positive solution approaches one and the same solution."
    return {
        "theorem_3_1": theorem(
            "Positive starts give a unique positive solution for all time.", ALWAYS
        ),
        "theorem_3_2": theorem("The box m <= x <= M is positively invariant.", boxed, m=m, M=M),
        "corollary_3_3": theorem(
            "Permanent: every positive solution approaches the box m <= x <= M.", boxed, m=m, M=M
        ),
        "theorem_3_4": theorem("The predator x3 dies out.", -M[2], M=M),
        "remark_3_5": theorem(
            "With constant coefficients, the predator x3 dies out.", constant, -M[2]
        ),
        "theorem_4_2": theorem(attracts, boxed, *-lines, lines=lines),
        "remark_4_3": theorem(
            attracts,
            constant,
            boxed,
            *-as_printed[:2],
            -anywhere[2],
            lines=as_printed.at[2].set(anywhere[2]),
        ),
        "remark_4_3_printed": printed(
            attracts,
            "the third line of (4.4) does not imply that of (4.1)",
            constant,
            boxed,
            *-as_printed,
            lines=as_printed,
        ),
    }
