"""Taylor's method, for small smooth systems.

If y' = f(t, y), then y's coefficient of order k + 1 is f's of order k, over k + 1. And f's follows
from those of lower order by the `recurrences` for each operation in it. So a step evaluates f
only once, its polynomial is its interpolant, and its length can be chosen afterwards, from the last
coefficients (Jorba and Zou 2005).

A series knows only its own point. It can vanish there by symmetry, or miss a term that is tiny at
the start and large at the end. So the error is the defect at the end of the step: how far f is from
the polynomial's slope. That evaluation of f is the next step's too.

The series are in θ = (t - t0) / h, for the step h that was asked for, so they fit any units.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.errors import InputError
from jaxpp.modeling.tracing.marks import once
from jaxpp.modeling.tracing.series import Graph
from jaxpp.solvers.interface import Attempt, Measure, Solver, Span, Term, slope_of
from jaxpp.solvers.interpolation import Polynomial, nested
from jaxpp.solvers.recurrences import Coefficient, Recurrences, values_used

DEGREES = range(4, 31)

# The last coefficient may be this many tolerances, and the one before it this many. They are
# larger than the error, which is that of the first term to be left out.
_LAST_TERM, _LAST_BUT_ONE = 0.3, 10.0


def _share_for(excesses: Sequence[tuple[Array, int]]) -> Array:
    """About the largest θ up to 1 at which no excess times θ to its power is above 1.

    The upper half of a float's bits is nearly its logarithm, and a step's length needs no more.
    Put into the lower half of a large power of two, it is a float without any conversion.
    """
    dtype = excesses[0][0].dtype
    whole, half = np.dtype(f"int{8 * dtype.itemsize}").type, 4 * dtype.itemsize
    large = dtype.type(2.0 ** jnp.finfo(dtype).nmant)
    one = int(dtype.type(1).view(whole)) >> half
    lowest = jnp.asarray(large + one)
    for excess, power in excesses:
        bits = lax.bitcast_convert_type(lax.stop_gradient(abs(excess)), whole)
        log = lax.bitcast_convert_type((bits >> half) | large.view(whole), dtype)
        log_share = log * (-1 / power) + (float(large) + one) * (1 + 1 / power)
        lowest = jnp.where(log_share < lowest, log_share, lowest)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(lowest, whole) << half, dtype)


class Taylor(Solver):
    """Taylor's method, with the recurrences of Jorba and Zou (2005).

    Its work grows with the square of the degree, and with every entry of every array, so it is for
    a few variables. Its state is the values that its next step needs.

    Args:
        degree: from 4 to 30.

    Example:
        >>> import jaxpp as pp
        >>> from jaxpp.solvers import Taylor
        >>> pp.simulate(pp.models.lotka_volterra, t=1, solver=Taylor(degree=14)).y.round(4).tolist()
        [1.1565, 1.9777]
    """

    degree: int = eqx.field(static=True, default=11)

    interpolation_cls: ClassVar[Callable[..., Any]] = Polynomial
    keeps_slope: ClassVar = False
    chooses_its_step: ClassVar = True
    caution: ClassVar = 0.15

    def __check_init__(self) -> None:
        if not (isinstance(self.degree, int) and self.degree in DEGREES):
            raise InputError(
                f"Taylor's degree must be a whole number from {DEGREES[0]} to {DEGREES[-1]}, not "
                f"{self.degree!r}."
            )

    def order(self, terms: Term) -> int:
        return self.degree

    def _graph(self, terms: Term, t: Array, y: PyTree, args: PyTree) -> Graph:
        leaves, structure = jax.tree.flatten(y)

        def field(t: Array, leaves: list[Array]) -> list[Array]:
            return jax.tree.leaves(slope_of(terms, t, jax.tree.unflatten(structure, leaves), args))

        return Graph(field, jnp.asarray(t), leaves)

    def init(self, terms: Term, t0: Array, t1: Array, y0: PyTree, args: PyTree) -> PyTree:  # type: ignore[override]
        return _state_of(self._graph(terms, t0, y0, args))

    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        graph, length = self._graph(terms, span.t0, span.y0, span.args), span.t1 - span.t0
        used = values_used(graph)
        values = {series: series.value for series in used if state is None or not series.varies}
        values |= zip((series for series in used if series.varies), state or ())
        h = jnp.asarray(terms.contr(span.t0, span.t1), graph.dtype)
        expansion = Recurrences(graph, values, length.astype(graph.dtype), h).up_to(self.degree)
        slopes = [_like(span.y0, order) for order in expansion.slopes]
        steps = _like(span.y0, expansion.steps)
        t1, share = span.t1, jnp.ones_like(h)
        if measure is not None:
            rises = [_product(steps, slope) for slope in slopes[-2:]]
            share = once(self._share(rises, expansion.hidden_motion, lambda e: measure(e, span.y0)))
            t1 = once(jnp.where(share < 1, span.t0 + share * length, t1))
            # As the clock has it.
            share = jnp.where(share < 1, (t1 - span.t0) * (1 / length), share)
        taken = jax.tree.map(lambda step: step * share.astype(step.dtype), steps)
        mean_slope = _integral(slopes, share)
        y1 = jax.tree.map(lambda y, h, k: once(y + h * k), span.y0, taken, mean_slope)
        last_slope = jax.tree.map(lambda *c: nested(c, [share] * (len(c) - 1)), *slopes)
        end = self._graph(terms, t1, y1, span.args)
        late = jax.tree.unflatten(jax.tree.structure(y1), end.values)
        defect = _product(taken, jax.tree.map(lax.sub, late, last_slope))
        return Attempt(
            t1=t1,
            y1=y1,
            error=jax.tree.map(lambda d: d * (1 / (self.degree + 1)), defect),
            state=_state_of(end),
            bend=_product(taken, jax.tree.map(lax.sub, late, slopes[0])),
            stages=(length, span.y0, steps, slopes),
        )

    def _share(
        self, rises: list[PyTree], hidden_motion: Array, size: Callable[[PyTree], Array]
    ) -> Array:
        excesses = [
            (hidden_motion, 4),
            (size(rises[-2]) * (_LAST_BUT_ONE * (self.degree - 1)) ** -2, 2 * self.degree - 2),
            (size(rises[-1]) * (_LAST_TERM * self.degree) ** -2, 2 * self.degree),
        ]
        return _share_for([(excess.astype(hidden_motion.dtype), n) for excess, n in excesses])

    def dense_info(self, terms: Term, span: Span, attempt: Attempt) -> dict[str, PyTree]:
        length, y0, steps, slopes = attempt.stages
        powers = [
            _product(jax.tree.map(functools.partial(jnp.multiply, 1 / k), steps), slope)
            for k, slope in enumerate(slopes, 1)
        ]
        return {"scale": length, "coefficients": (y0, *powers)}


def _product(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lax.mul, a, b)


def _integral(coefficients: Sequence[PyTree], share: Array) -> PyTree:
    """A polynomial's mean from 0 to `share`. Its even and odd powers do not wait for each other."""
    square = share * share
    factors = [square * ((k - 1) / (k + 1)) for k in range(2, len(coefficients))]

    def mean(*c: Array) -> Array:
        return nested([nested(c[i::2], factors[i::2]) for i in (0, 1)], [share * 0.5])

    return jax.tree.map(mean, *coefficients)


def _state_of(graph: Graph) -> list[Array]:
    return [series.value for series in values_used(graph) if series.varies]


def _like(y: PyTree, entries: Sequence[Coefficient]) -> PyTree:
    left = iter(entries)

    def leaf(like: Array) -> Array:
        own = [like.dtype.type(0) if (c := next(left)) is None else c for _ in range(like.size)]
        return jnp.stack(own).reshape(like.shape) if like.ndim else jnp.asarray(own[0])

    return jax.tree.map(leaf, y)
