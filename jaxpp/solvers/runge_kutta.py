"""Explicit Runge-Kutta pairs whose last stage is the first of the next step.

diffrax keeps a step's stages in one array, and fills that in a loop. Here each stage is a value of
its own, and a weight of 0 costs nothing, so a step is straight-line code that fits SIMD lanes. The
tableaus and the interpolants are diffrax's.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree


class _Stages(NamedTuple):
    y1: PyTree
    error: PyTree
    slope: PyTree  # at the end
    increments: PyTree  # the step times each stage's slope, along a first axis


@functools.partial(jax.jit, static_argnums=0)
def _increment(weights: tuple[float, ...], h: Array, slopes: Sequence[Array]) -> Array:
    terms = [lax.mul(k, k.dtype.type(w)) for w, k in zip(weights, slopes) if w]
    return h.astype(slopes[0].dtype) * functools.reduce(lax.add, terms)


def _increments(weights: Sequence[float], h: Array, slopes: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *k: _increment(tuple(map(float, weights)), h, k), *slopes)


def _slope(term: diffrax.AbstractTerm, t: Any, y: PyTree, args: PyTree) -> PyTree:
    return jax.tree.map(lambda k, u: jnp.asarray(k, u.dtype), term.vf(t, y, args), y)


@eqx.filter_jit  # diffeqsolve would trace it several times
def _stages(
    method: Any, term: diffrax.AbstractTerm, times: Any, y0: PyTree, args: PyTree, first: PyTree
) -> _Stages:
    t0, t1 = times
    span = t1 - t0
    h = term.contr(t0, t1)  # negative where diffeqsolve runs backward
    slopes = [first]
    for weights, node in zip(method.tableau.a_lower, method.tableau.c):
        y1 = jax.tree.map(lax.add, y0, _increments(weights, h, slopes))
        slopes.append(_slope(term, t1 if node == 1 else t0 + float(node) * span, y1, args))
    return _Stages(
        y1=y1,
        error=_increments(method.tableau.b_error, h, slopes),
        slope=slopes[-1],
        increments=jax.tree.map(lambda *k: h.astype(k[0].dtype) * jnp.stack(k), *slopes),
    )


class ExplicitPair(diffrax.AbstractAdaptiveSolver):
    """A subclass names the diffrax solver whose tableau it takes. Its state is the slope."""

    method: eqx.AbstractClassVar[type[diffrax.AbstractERK]]
    term_structure: ClassVar = diffrax.ODETerm

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.method().order(terms)  # type: ignore[abstract]

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> PyTree:
        return _slope(terms, t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Any,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], PyTree, Any]:
        first = solver_state
        if made_jump is not False:  # the last step's slope is from the other side of the jump
            first = lax.cond(made_jump, lambda: _slope(terms, t0, y0, args), lambda: solver_state)
        stages = _stages(self.method, terms, (jnp.asarray(t0), jnp.asarray(t1)), y0, args, first)
        dense = {"y0": y0, "y1": stages.y1, "k": stages.increments}
        return stages.y1, stages.error, dense, stages.slope, diffrax.RESULTS.successful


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
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Dopri8.interpolation_cls


class Bosh3(ExplicitPair):
    """Bogacki and Shampine's (1989) pair of order 3(2), with Hermite's cubic as interpolant."""

    method: ClassVar = diffrax.Bosh3
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Bosh3.interpolation_cls
