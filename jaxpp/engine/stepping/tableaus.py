"""What the engine gives diffrax: written-out Runge-Kutta stages, and a solve without an end.

Importing diffrax takes long, so only code that traces a solve imports this file.
"""

import dataclasses
import functools
import typing
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import equinox.internal
import jax
import numpy as np
from jax import Array, lax

from jaxpp.engine.stepping.solvers import EXPLICIT, Method
from jaxpp.errors import InputError


@functools.partial(jax.jit, static_argnums=0)
def _increment(weights: tuple[float, ...], h: Array, slopes: Sequence[Array]) -> Array:
    terms = [lax.mul(k, k.dtype.type(w)) for w, k in zip(weights, slopes) if w]
    return h * functools.reduce(lax.add, terms)


def _increments(weights: Any, h: Array, slopes: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *k: _increment(tuple(map(float, weights)), h, k), *slopes)


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """One of diffrax's explicit tableaus with its stages written out, as plain arithmetic."""

    method: type = eqx.field(static=True, default=diffrax.Tsit5)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.method().order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        # Time only runs forward here, so diffrax's wrapper for the direction is skipped.
        y1, error, slope = _step(
            self.method, terms.term.vector_field, t0, t1, y0, args, solver_state
        )
        return y1, error, {"y0": y0, "y1": y1}, slope, diffrax.RESULTS.successful


@functools.partial(jax.jit, static_argnums=(0, 1))  # diffeqsolve would trace it several times
def _step(method: Any, field: Any, t0: Array, t1: Array, y0: Any, args: Any, slope: Any) -> Any:
    h, slopes = t1 - t0, [slope]
    for weights, node in zip(method.tableau.a_lower, method.tableau.c):
        y1 = jax.tree.map(lax.add, y0, _increments(weights, h, slopes))
        slopes.append(field(t1 if node == 1 else t0 + float(node) * h, y1, args))
    return y1, _increments(method.tableau.b_error, h, slopes), slopes[-1]


class OpenEnded(diffrax.ForwardMode):
    """For a solve that its controller ends. Its solver state is (time, state, the solver's own).

    `SaveAt(t1=True)` would scatter under `vmap`, and XLA then compiles no loop around the solve as
    one function. And diffrax would work out a margin before the end for each member anew.
    """

    def loop(self, *, t1: Array, **arguments: Any) -> Any:  # type: ignore[override]
        last, statistics = super().loop(t1=np.array(np.inf, t1.dtype), **arguments)
        reached = (last.tprev, last.y, last.solver_state)
        return dataclasses.replace(last, solver_state=reached), statistics


def in_any_member(condition: Array) -> Array:
    """Under XLA, one answer for the whole block. In compiled lanes, each member's own."""
    return equinox.internal.unvmap_any(condition)


def checked(solver: Any) -> Method | diffrax.AbstractSolver:
    """The user's choice as a solver with an error estimate."""
    if type(solver) in [getattr(diffrax, name) for name in EXPLICIT]:
        return Method(type(solver).__name__)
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


def for_diffrax(solver: Method | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    if not isinstance(solver, Method):
        return solver
    method = getattr(diffrax, solver.name)
    return Unrolled(method) if solver.name in EXPLICIT else method()


def _takes_one_term(solver: diffrax.AbstractSolver) -> bool:
    structure = solver.term_structure
    return (typing.get_origin(structure) or structure) in (diffrax.AbstractTerm, diffrax.ODETerm)


def _at_rest(t: Any, y: Any, args: Any) -> Any:
    return jax.tree.map(jax.numpy.zeros_like, y)


def terms_for(solver: diffrax.AbstractSolver, field: Callable[..., Any]) -> diffrax.AbstractTerm:
    """The field as diffrax terms. An implicit-explicit pair treats all of it implicitly."""
    if _takes_one_term(solver):
        return diffrax.ODETerm(field)
    return diffrax.MultiTerm(diffrax.ODETerm(_at_rest), diffrax.ODETerm(field))
