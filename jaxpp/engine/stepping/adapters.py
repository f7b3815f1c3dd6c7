"""A plan's solver, or a user's own, in the terms of `jaxpp.solvers`.

Importing diffrax takes long, so only code that traces a solve imports this file.
"""

import typing
from collections.abc import Callable
from dataclasses import dataclass

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxpp import solvers
from jaxpp.engine.arithmetic import select
from jaxpp.engine.stepping.densities import InDensities
from jaxpp.engine.stepping.interface import Scalar
from jaxpp.engine.stepping.methods import IMPLICIT, PAIRS, LoopedPair, Method, TaylorMethod
from jaxpp.engine.system import State, System
from jaxpp.errors import InputError
from jaxpp.solvers.interface import Attempt, Measure, Solver, Span, Term


@dataclass(frozen=True)
class _Foreign:
    """Any other diffrax solver. Nothing is known of its interpolant."""

    solver: diffrax.AbstractSolver

    holds_tolerance = False
    chooses_its_step = False
    caution = 1.0

    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        y1, error, dense, state, result = self.solver.step(terms, *span, state, False)
        has_failed = jnp.logical_not(diffrax.is_okay(result))
        return Attempt(
            t1=span.t1,
            y1=y1,
            error=jax.tree.map(lambda e: jnp.where(has_failed, jnp.inf, e), error),
            state=state,
            bend=jax.tree.map(jnp.zeros_like, y1),
            stages=dense,
        )

    def dense_info(self, terms: Term, span: Span, attempt: Attempt) -> dict[str, PyTree]:
        return attempt.stages

    def squared_error(self, attempt: Attempt, measure: Measure) -> Scalar:
        return measure(attempt.error, attempt.y1)


def as_ours(solver: diffrax.AbstractSolver) -> Solver | _Foreign:
    return solver if isinstance(solver, Solver) else _Foreign(solver)


def interpolant(
    solver: diffrax.AbstractSolver, terms: Term, span: Span, state: PyTree, attempt: Attempt
) -> Callable[[Scalar], State]:
    """The state within a step. Where the solver's own cannot hold the tolerance, by a side step."""
    ours = as_ours(solver)
    dense = ours.dense_info(terms, span, attempt)
    own = solver.interpolation_cls(t0=span.t0, t1=span.t1, **dense).evaluate
    if ours.holds_tolerance:
        return own

    def by_side_step(t: Scalar) -> State:
        aside = ours.attempt(terms, span._replace(t1=t), state, None)
        errors = jnp.hstack([e.ravel() for e in jax.tree.leaves(aside.error)])
        return select(jnp.all(jnp.isfinite(errors)), aside.y1, own(t))

    return by_side_step


def checked(solver: object) -> Method | diffrax.AbstractSolver:
    """The user's choice as a solver with an error estimate."""
    if type(solver) is solvers.Taylor:
        return TaylorMethod("Taylor", solver.degree)
    for name in (*PAIRS, IMPLICIT.name):
        if type(solver) in (getattr(diffrax, name, None), getattr(solvers, name)):
            return (LoopedPair if getattr(solver, "in_a_loop", False) else Method)(name)
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a diffrax solver such as diffrax.Dopri8(), not {solver!r}."
        )
    if not (_takes_one_term(solver) or isinstance(solver, diffrax.AbstractRungeKutta)):
        raise InputError(
            f"{type(solver).__name__} is for stochastic or partitioned equations. "
            "Choose a solver for plain ODEs, such as diffrax.Dopri8()."
        )
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


def for_diffrax(choice: Method | diffrax.AbstractSolver, system: System) -> diffrax.AbstractSolver:
    if not isinstance(choice, Method):
        return choice
    if isinstance(choice, LoopedPair):
        return getattr(solvers, choice.name)(in_a_loop=True)
    if not isinstance(choice, TaylorMethod):
        return getattr(solvers, choice.name)()
    taylor = solvers.Taylor(choice.degree)
    return InDensities(taylor, system) if choice.in_densities else taylor


def _takes_one_term(solver: diffrax.AbstractSolver) -> bool:
    structure = solver.term_structure
    return (typing.get_origin(structure) or structure) in (diffrax.AbstractTerm, diffrax.ODETerm)


def _at_rest(t: PyTree, y: State, args: PyTree) -> State:
    return jax.tree.map(jnp.zeros_like, y)


def terms_for(solver: diffrax.AbstractSolver, field: Callable[..., State]) -> Term:
    """An implicit-explicit pair treats all of the field implicitly."""
    if _takes_one_term(solver):
        return diffrax.ODETerm(field)
    return diffrax.MultiTerm(diffrax.ODETerm(_at_rest), diffrax.ODETerm(field))
