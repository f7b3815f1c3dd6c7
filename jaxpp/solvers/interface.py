"""What jaxpp's solvers have besides diffrax's interface."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

Term = diffrax.AbstractTerm
# The mean square of an error, relative to the tolerance, given the error and the step's end.
Measure = Callable[[PyTree, PyTree], Array]


class Span(NamedTuple):
    """The step that is asked for."""

    t0: Array
    t1: Array
    y0: PyTree
    args: PyTree


class Attempt(NamedTuple):
    """A step, without the work that only its interpolant needs."""

    t1: Array  # a solver that was given a measure may end before the span does
    y1: PyTree
    error: PyTree
    state: PyTree  # the solver's own, for the next step
    bend: PyTree  # about the step's square times the second derivative
    stages: PyTree  # from which the interpolant is made


class Solver(diffrax.AbstractAdaptiveSolver):
    """`step` in two parts, so that a caller can leave out the interpolant of most steps."""

    term_structure: ClassVar = diffrax.ODETerm
    # Whether the interpolant is about as exact as the error control keeps the steps.
    holds_tolerance: ClassVar[bool] = True
    # Whether the solver's state is the slope, so that a caller who has that need not `init`.
    keeps_slope: ClassVar[bool] = True
    # The share of a tolerance at which its errors, over a whole run, are no larger than Tsit5's.
    caution: ClassVar[float] = 1.0
    # Whether, given a measure, it shortens a step to what its error allows.
    chooses_its_step: ClassVar[bool] = False

    @abc.abstractmethod
    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        """One step."""

    @abc.abstractmethod
    def dense_info(self, terms: Term, span: Span, attempt: Attempt) -> dict[str, PyTree]:
        """The arguments of `interpolation_cls`, besides the times."""

    def squared_error(self, attempt: Attempt, measure: Measure) -> Array:
        """The step stands if this is at most 1."""
        return measure(attempt.error, attempt.y1)

    def func(self, terms: Term, t0: Array, y0: PyTree, args: PyTree) -> PyTree:  # type: ignore[override]
        return slope_of(terms, t0, y0, args)

    def init(self, terms: Term, t0: Array, t1: Array, y0: PyTree, args: PyTree) -> PyTree:  # type: ignore[override]
        return slope_of(terms, t0, y0, args)

    def step(  # type: ignore[override]
        self,
        terms: Term,
        t0: Array,
        t1: Array,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Array | bool,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], PyTree, PyTree]:
        span = Span(t0=jnp.asarray(t0), t1=jnp.asarray(t1), y0=y0, args=args)
        state = solver_state
        if made_jump is not False:  # the last step's state is from the other side of the jump
            state = lax.cond(made_jump, lambda: self.init(terms, *span), lambda: solver_state)
        attempt = self.attempt(terms, span, state, None)
        dense = self.dense_info(terms, span, attempt)
        return attempt.y1, attempt.error, dense, attempt.state, diffrax.RESULTS.successful


def slope_of(terms: Term, t: Array, y: PyTree, args: PyTree) -> PyTree:
    return jax.tree.map(lambda k, u: jnp.asarray(k, u.dtype), terms.vf(t, y, args), y)
