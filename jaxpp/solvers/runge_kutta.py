"""Explicit Runge-Kutta pairs whose last stage is the first of the next step.

diffrax keeps a step's stages in one array, and fills that in a loop. Here each stage is a value of
its own, and a weight of 0 costs nothing, so a step is straight-line code that fits SIMD lanes. The
tableaus and the interpolants are diffrax's, but for those of `Dop853`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.solvers import tableaus
from jaxpp.solvers.interface import Attempt, Measure, Solver, Span, Term, slope_of
from jaxpp.solvers.interpolation import Polynomial

_EDGE = 5.0  # of Dop853's stability, as the step times the fastest rate
_ROUGH_WEIGHT = 0.1  # of the third-order error in DOP853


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


def _stages_in_a_loop(terms: Term, span: Span, first: PyTree, tableau: Any) -> tuple[list, PyTree]:
    """As `with_stages`, with one copy of the field. The newest slope comes first in the loop."""
    h, count = jnp.asarray(terms.contr(span.t0, span.t1)), len(tableau.c)
    rows = np.array([np.pad(row[::-1], (0, count - len(row))) for row in tableau.a_lower])

    def stage(before: tuple[list, PyTree], given: tuple[Any, Any]) -> tuple[Any, None]:
        slopes, (weights, node) = before[0][:count], given

        def moved(y: Array, *k: Array) -> Array:
            return y + (h * sum(w * slope for w, slope in zip(weights, k))).astype(y.dtype)

        point = jax.tree.map(moved, span.y0, *slopes)
        t = jnp.where(node == 1, span.t1, span.t0 + node * (span.t1 - span.t0))
        return ([slope_of(terms, t, point, span.args), *slopes], point), None

    given = (rows.astype(h.dtype), tableau.c.astype(h.dtype))
    (slopes, point), _ = lax.scan(stage, ([first] * (count + 1), span.y0), given)
    return slopes[::-1], point


class ExplicitPair(Solver):
    """A subclass names the diffrax solver whose tableau it takes.

    With its stages `in_a_loop`, a step takes longer, but a long field compiles sooner.
    """

    in_a_loop: bool = eqx.field(static=True, default=False)

    method: eqx.AbstractClassVar[type[diffrax.AbstractERK]]

    def order(self, terms: Term) -> int | None:
        return self.method().order(terms)  # type: ignore[abstract]

    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        tableau: Any = self.method.tableau
        if self.in_a_loop:
            slopes, y1 = _stages_in_a_loop(terms, span, state, tableau)
        else:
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
    """Tsitouras's (2011) pair of order 5(4), with his interpolant of order 4.

    Args:
        in_a_loop: take the stages in a loop, which is slower but compiles sooner.

    Example:
        >>> import jaxpp as pp
        >>> from jaxpp.solvers import Tsit5
        >>> pp.simulate(pp.models.lotka_volterra, t=1, solver=Tsit5()).y.round(4).tolist()
        [1.1565, 1.9777]
    """

    method: ClassVar = diffrax.Tsit5
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Tsit5.interpolation_cls


class Dopri5(ExplicitPair):
    """Dormand and Prince's (1980) pair of order 5(4), with Shampine's interpolant of order 4.

    Args:
        in_a_loop: take the stages in a loop, which is slower but compiles sooner.

    Example:
        >>> import jaxpp as pp
        >>> from jaxpp.solvers import Dopri5
        >>> pp.simulate(pp.models.lotka_volterra, t=1, solver=Dopri5()).y.round(4).tolist()
        [1.1565, 1.9777]
    """

    method: ClassVar = diffrax.Dopri5
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Dopri5.interpolation_cls


class Dopri8(ExplicitPair):
    """Prince and Dormand's (1981) pair of order 8(7), with an interpolant of order 5.

    Args:
        in_a_loop: take the stages in a loop, which is slower but compiles sooner.

    Example:
        >>> import jaxpp as pp
        >>> from jaxpp.solvers import Dopri8
        >>> pp.simulate(pp.models.lotka_volterra, t=1, solver=Dopri8()).y.round(4).tolist()
        [1.1565, 1.9777]
    """

    method: ClassVar = diffrax.Dopri8
    holds_tolerance: ClassVar = False
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Dopri8.interpolation_cls


class Bosh3(ExplicitPair):
    """Bogacki and Shampine's (1989) pair of order 3(2), with Hermite's cubic as interpolant.

    Args:
        in_a_loop: take the stages in a loop, which is slower but compiles sooner.

    Example:
        >>> import jaxpp as pp
        >>> from jaxpp.solvers import Bosh3
        >>> pp.simulate(pp.models.lotka_volterra, t=1, solver=Bosh3()).y.round(4).tolist()
        [1.1565, 1.9777]
    """

    method: ClassVar = diffrax.Bosh3
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Bosh3.interpolation_cls


class Dop853(Solver):
    """Dormand and Prince's method of order 8, as in Hairer's code DOP853.

    Its interpolant has order 7, and takes three more stages.

    Example:
        >>> import jaxpp as pp
        >>> from jaxpp.solvers import Dop853
        >>> pp.simulate(pp.models.lotka_volterra, t=1, solver=Dop853()).y.round(4).tolist()
        [1.1565, 1.9777]
    """

    interpolation_cls: ClassVar[Callable[..., Any]] = staticmethod(
        functools.partial(Polynomial, reflected=(1, 3, 5))
    )

    def order(self, terms: Term) -> int:
        return 8

    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        rows, nodes, h = tableaus.DOP853_ROWS, tableaus.DOP853_NODES, terms.contr(span.t0, span.t1)
        slopes, guess = with_stages(terms, span, [state], rows[:-1], nodes[:-1])
        slopes, y1 = with_stages(terms, span, slopes, rows[-1:], nodes[-1:])
        miss, answer = jax.tree.map(lax.sub, y1, guess), increments((-1, 1), h, slopes[-2:])
        fine = increments(tableaus.DOP853_FIFTH_ORDER_ERROR, h, slopes)
        rough = increments(tableaus.DOP853_THIRD_ORDER_ERROR, h, slopes)
        return Attempt(
            t1=span.t1,
            y1=y1,
            error=jax.tree.map(_eighth_order_error, fine, rough),
            state=slopes[-1],
            bend=increments((-1, 1), h, (slopes[0], slopes[-1])),
            stages=(slopes, fine, rough, miss, answer),
        )

    def squared_error(self, attempt: Attempt, measure: Measure) -> Array:
        """As `_eighth_order_error`, but of the norms, and with a term for the interpolant.

        Near an equilibrium the steps grow to the edge of stability. There the usual estimate has a
        zero, and the interpolant errs a hundred times as much. The last two stages are both at the
        step's end, so they give z, the step times the fastest rate (Solving ODEs II, section IV.2).
        For y' = zy the interpolant errs by about their slopes' difference, times (z/5)^6 up to 1.
        """
        fine, rough, miss, answer = (measure(error, attempt.y1) for error in attempt.stages[1:])
        tiny = jnp.finfo(fine.dtype).tiny
        nearness = answer / jnp.maximum(_EDGE**2 * miss, answer + tiny)
        usual = fine * (fine / (fine + _ROUGH_WEIGHT**2 * rough + tiny))
        return usual + answer * nearness**6

    def dense_info(self, terms: Term, span: Span, attempt: Attempt) -> dict[str, PyTree]:
        h, slopes = terms.contr(span.t0, span.t1), attempt.stages[0]
        rise = increments(tableaus.DOP853_ROWS[-1], h, slopes)
        early, late = (increments((1,), h, [slope]) for slope in (slopes[0], slopes[-1]))
        slopes, _ = with_stages(
            terms, span, slopes, tableaus.DOP853_DENSE_ROWS, tableaus.DOP853_DENSE_NODES
        )
        cubic = (
            span.y0,
            rise,
            jax.tree.map(lax.sub, early, rise),
            jax.tree.map(lambda rise, early, late: 2 * rise - early - late, rise, early, late),
        )
        higher = (increments(weights, h, slopes) for weights in tableaus.DOP853_DENSE_WEIGHTS)
        return {"scale": span.t1 - span.t0, "coefficients": (*cubic, *higher)}


def _eighth_order_error(fine: Array, rough: Array) -> Array:
    """Errors of orders 5 and 3, as one that falls with the step as the method's own does."""
    both = lax.stop_gradient(jnp.hypot(fine, _ROUGH_WEIGHT * rough))
    return fine * (abs(fine) / jnp.where(both == 0, 1, both))
