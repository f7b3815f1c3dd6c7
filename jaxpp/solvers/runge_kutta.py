"""Explicit Runge-Kutta pairs whose last stage is the first of the next step.

diffrax keeps a step's stages in one array, and fills that in a loop. Here each stage is a value of
its own, and a weight of 0 costs nothing, so a step is straight-line code that fits SIMD lanes. The
tableaus and the interpolants are diffrax's.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.solvers.interface import Attempt, Measure, Solver, Span, Term, slope_of


@functools.partial(jax.jit, static_argnums=0)
def _increment(weights: tuple[float, ...], h: Array, slopes: Sequence[Array]) -> Array:
    terms = [lax.mul(k, k.dtype.type(w)) for w, k in zip(weights, slopes) if w]
    return h.astype(slopes[0].dtype) * functools.reduce(lax.add, terms)


def increments(weights: Sequence[float], h: Array, slopes: Sequence[PyTree]) -> PyTree:
    """`h` times the weighted sum of the slopes."""
    return jax.tree.map(lambda *k: _increment(tuple(map(float, weights)), h, k), *slopes)


def with_stages(
    terms: Term, span: Span, slopes: Sequence[PyTree], rows: Sequence[Any], nodes: Sequence[float]
) -> tuple[list[PyTree], PyTree]:
    """`slopes`, with one more for each row of a tableau; and the last row's point."""
    h = terms.contr(span.t0, span.t1)  # negative where diffeqsolve runs backward
    slopes = list(slopes)
    for weights, node in zip(rows, nodes):
        point = jax.tree.map(lax.add, span.y0, increments(weights, h, slopes))
        t = span.t1 if node == 1 else span.t0 + float(node) * (span.t1 - span.t0)
        slopes.append(slope_of(terms, t, point, span.args))
    return slopes, point


class ExplicitPair(Solver):
    """A subclass names the diffrax solver whose tableau it takes."""

    method: eqx.AbstractClassVar[type[diffrax.AbstractERK]]

    def order(self, terms: Term) -> int | None:
        return self.method().order(terms)  # type: ignore[abstract]

    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        tableau: Any = self.method.tableau
        slopes, y1 = with_stages(terms, span, [state], tableau.a_lower, tableau.c)
        h = terms.contr(span.t0, span.t1)
        return Attempt(
            t1=span.t1,
            y1=y1,
            error=increments(tableau.b_error, h, slopes),
            state=slopes[-1],
            bend=increments((-1, 1), h, (slopes[0], slopes[-1])),
            stages=slopes,
        )

    def dense_info(self, terms: Term, span: Span, attempt: Attempt) -> dict[str, PyTree]:
        h = jnp.asarray(terms.contr(span.t0, span.t1))
        stacked = jax.tree.map(lambda *k: h.astype(k[0].dtype) * jnp.stack(k), *attempt.stages)
        return {"y0": span.y0, "y1": attempt.y1, "k": stacked}


class Tsit5(ExplicitPair):
    """Tsitouras's (2011) pair of order 5(4), with his interpolant of order 4."""

    method: ClassVar = diffrax.Tsit5
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Tsit5.interpolation_cls


class Dopri5(ExplicitPair):
    """Dormand and Prince's (1980) pair of order 5(4), with Shampine's interpolant of order 4."""

    method: ClassVar = diffrax.Dopri5
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Dopri5.interpolation_cls


class Dopri8(ExplicitPair):
    """Prince and Dormand's (1981) pair of order 8(7), with an interpolant of order 5."""

    method: ClassVar = diffrax.Dopri8
    holds_tolerance: ClassVar = False
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Dopri8.interpolation_cls


class Bosh3(ExplicitPair):
    """Bogacki and Shampine's (1989) pair of order 3(2), with Hermite's cubic as interpolant."""

    method: ClassVar = diffrax.Bosh3
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Bosh3.interpolation_cls
