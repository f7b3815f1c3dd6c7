"""A linearly implicit method for stiff equations.

Each stage solves one linear system, and all have the same matrix, I/(γh) - J. So a step has no
Newton loop, and costs every member the same (Hairer and Wanner, Solving ODEs II, section IV.7).
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxpp.modeling.tracing.hints import inverse_in_loops, sparse_identity, unwritten_zeros
from jaxpp.solvers import tableaus
from jaxpp.solvers.interface import Attempt, Measure, Solver, Span, Term, slope_of
from jaxpp.solvers.interpolation import Polynomial
from jaxpp.solvers.runge_kutta import increments

_LARGEST_INVERTED = 6
_REFLECTED = (1,)
_PROBED = 0.5  # the share of a step at which the interpolant is checked, near its largest error


def _solver_for(matrix: Array) -> Callable[[Array], Array]:
    """Of a small matrix the inverse is made, as a product with it then waits for nothing."""
    factors, _, order = lax.linalg.lu(matrix)
    solve = functools.partial(lax.linalg.triangular_solve, factors, left_side=True)

    def substituted(columns: Array) -> Array:
        return solve(solve(columns, lower=True, unit_diagonal=True))

    if len(matrix) > _LARGEST_INVERTED:
        return jax.jit(lambda side: substituted(side[order, None])[:, 0])
    inverse = substituted((order[:, None] == jnp.arange(len(matrix))).astype(matrix.dtype))
    return lambda side: jnp.sum(inverse * side, 1)


def _by_columns(function: Callable[[Array], Array], y: Array) -> Array:
    """The Jacobian's transpose."""
    change = jax.linearize(function, y)[1]

    def one(k: Array, table: Array) -> Array:
        column = change((np.arange(len(y), dtype=np.int32) == k).astype(y.dtype))
        return lax.dynamic_update_index_in_dim(table, column, k, 0, allow_negative_indices=False)

    return lax.fori_loop(
        jnp.int32(0), jnp.int32(len(y)), one, unwritten_zeros((len(y), len(y)), y.dtype)
    )


class Rodas5P(Solver):
    """Steinebach's (2023) Rosenbrock method of order 5(4), with an interpolant of order 4.

    Args:
        in_a_loop: whether the Jacobian is made column by column, and inverted whole. jaxpp's
            compiler then takes hundreds of variables.

    Example:
        >>> import jaxpp as pp
        >>> from jaxpp.solvers import Rodas5P
        >>> pp.simulate(pp.models.lotka_volterra, t=1, solver=Rodas5P()).y.round(4).tolist()
        [1.1565, 1.9777]
    """

    in_a_loop: bool = eqx.field(static=True, default=False)

    interpolation_cls: ClassVar[Callable[..., Any]] = staticmethod(
        functools.partial(Polynomial, reflected=_REFLECTED)
    )

    def order(self, terms: Term) -> int:
        return 5

    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        y0, unravel = ravel_pytree(span.y0)
        length = span.t1 - span.t0
        h = jnp.asarray(terms.contr(span.t0, span.t1), y0.dtype)
        one = jnp.ones_like(h)

        def slope(t: Array, y: Array) -> Array:
            return ravel_pytree(slope_of(terms, t, unravel(y), span.args))[0]

        def column(direction: Array) -> Array:
            return jax.jvp(functools.partial(slope, span.t0), (y0,), (direction,))[1]

        if self.in_a_loop:
            jacobian = _by_columns(functools.partial(slope, span.t0), y0)
        else:
            jacobian = jax.vmap(column, out_axes=1)(sparse_identity(len(y0), y0.dtype))
        # As the root of t has at 0, a derivative may have no value. The error estimate then rules.
        jacobian, forcing = (
            jnp.where(jnp.isfinite(a), a, 0)
            for a in (jacobian, jax.jvp(lambda t: slope(t, y0), (span.t0,), (length,))[1])
        )
        gamma = tableaus.RODAS5P_GAMMA
        solve: Callable[[Array], Array]
        if self.in_a_loop:
            transposed = np.eye(len(y0), dtype=h.dtype) * (1 / gamma) - h * jacobian
            solve = functools.partial(jnp.matmul, inverse_in_loops(transposed).T)
        else:
            solve = _solver_for(jnp.eye(len(y0), dtype=h.dtype) * (1 / gamma) - h * jacobian)
        weights = tableaus.RODAS5P_TIME_WEIGHTS
        stages = [solve(h * (ravel_pytree(state)[0] + weights[0] * forcing))]
        for row, node, couplings, weight in zip(
            tableaus.RODAS5P_ROWS, tableaus.RODAS5P_NODES, tableaus.RODAS5P_COUPLINGS, weights[1:]
        ):
            point = y0 + increments(row, one, stages)
            side = slope(span.t1 if node == 1 else span.t0 + node * length, point)
            side = side + weight * forcing if weight else side
            stages.append(solve(h * side + increments(couplings, one, stages)))
        y1 = unravel(point + stages[-1])
        shape = [increments(weights, one, stages) for weights in tableaus.RODAS5P_DENSE_WEIGHTS]
        polynomial = Polynomial(
            0 * one, one, one, (y0, point + stages[-1] - y0, *shape), _REFLECTED
        )
        inside, rise = jax.jvp(polynomial.evaluate, (_PROBED * one,), (one,))
        off = solve(h * slope(span.t0 + _PROBED * length, inside) - rise)
        return Attempt(
            t1=span.t1,
            y1=y1,
            error=unravel(stages[-1]),
            state=slope_of(terms, span.t1, y1, span.args),
            bend=unravel(increments((-2, -1, -0.5), one, shape)),
            stages=([unravel(coefficient) for coefficient in shape], unravel(off)),
        )

    def squared_error(self, attempt: Attempt, measure: Measure) -> Array:
        """With the interpolant's error: its defect, passed through the step's own matrix.

        A fast variable that follows a slow forcing is right at the end of a step of any length.
        """
        return measure(attempt.error, attempt.y1) + measure(attempt.stages[1], attempt.y1)

    def dense_info(self, terms: Term, span: Span, attempt: Attempt) -> dict[str, PyTree]:
        rise = jax.tree.map(lax.sub, attempt.y1, span.y0)
        return {"scale": span.t1 - span.t0, "coefficients": (span.y0, rise, *attempt.stages[0])}
