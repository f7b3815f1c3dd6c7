"""One `diffeqsolve` that its controller ends, and the solvers that it can take.

Importing diffrax takes long, so only code that traces a solve imports this file.
"""

import dataclasses
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox.internal
import jax
import numpy as np
from jax import Array

from jaxpp import solvers
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping.control import Controller, ControllerState
from jaxpp.engine.stepping.interface import Carry, Scalar
from jaxpp.engine.stepping.methods import EXPLICIT, Method, is_explicit
from jaxpp.engine.system import State
from jaxpp.errors import InputError

Field = Callable[[Any, State, Member], State]


class Reached(NamedTuple):
    t: Scalar
    state: State
    slope: State | None  # if the solver has it
    controller: ControllerState


class _OpenEnded(diffrax.ForwardMode):
    """For a solve that runs forward without an end. Its solver state is (time, state, its own).

    `SaveAt(t1=True)` would scatter under `vmap`, and XLA then compiles no loop around the solve as
    one function. And diffrax would work out a direction and a margin for each member anew.
    """

    def loop(self, *, terms: Any, t1: Array, **arguments: Any) -> Any:  # type: ignore[override]
        if isinstance(arguments["solver"], solvers.runge_kutta.ExplicitPair):
            terms = terms.term
        last, statistics = super().loop(terms=terms, t1=np.array(np.inf, t1.dtype), **arguments)
        reached = (last.tprev, last.y, last.solver_state)
        return dataclasses.replace(last, solver_state=reached), statistics


def solve(
    field: Field, choice: Any, controller: Controller, carry: Carry, member: Member
) -> Reached:
    """From where `carry` is, until the controller ends it."""
    solver = _for_diffrax(choice)
    solution = diffrax.diffeqsolve(
        _terms_for(solver, field),
        solver,
        carry.t,
        np.array(np.inf, carry.t.dtype),
        None,  # diffrax checks dt0 and SaveAt(ts=) through host callbacks
        carry.state,
        member,
        saveat=diffrax.SaveAt(controller_state=True, solver_state=True),
        stepsize_controller=controller,
        solver_state=carry.slope if is_explicit(choice) else None,
        adjoint=_OpenEnded(),
        max_steps=None,
        throw=False,
    )
    t, state, slope = solution.solver_state  # type: ignore[misc]
    return Reached(t, state, slope if is_explicit(choice) else None, solution.controller_state)


def in_any_member(condition: Array) -> Array:
    """Under XLA, one answer for the whole block. In compiled lanes, each member's own."""
    return equinox.internal.unvmap_any(condition)


def checked(solver: Any) -> Method | diffrax.AbstractSolver:
    """The user's choice as a solver with an error estimate."""
    for name in EXPLICIT:
        if type(solver) in (getattr(diffrax, name), getattr(solvers, name)):
            return Method(name)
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


def _for_diffrax(choice: Method | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    if not isinstance(choice, Method):
        return choice
    return getattr(solvers if is_explicit(choice) else diffrax, choice.name)()


def _takes_one_term(solver: diffrax.AbstractSolver) -> bool:
    structure = solver.term_structure
    return (typing.get_origin(structure) or structure) in (diffrax.AbstractTerm, diffrax.ODETerm)


def _at_rest(t: Any, y: Any, args: Any) -> Any:
    return jax.tree.map(jax.numpy.zeros_like, y)


def _terms_for(solver: diffrax.AbstractSolver, field: Field) -> diffrax.AbstractTerm:
    """An implicit-explicit pair treats all of the field implicitly."""
    if _takes_one_term(solver):
        return diffrax.ODETerm(field)
    return diffrax.MultiTerm(diffrax.ODETerm(_at_rest), diffrax.ODETerm(field))
