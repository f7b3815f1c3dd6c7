"""One `diffeqsolve` that a `Control` steers and ends.

diffrax gives a controller only the ends and the error of a step. So the solver is wrapped, and
passes all that it made in the place of that error.

Importing diffrax takes long, so only code that traces a solve imports this file.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from jaxtyping import PyTree

from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping import adapters, step_size
from jaxpp.engine.stepping.branching import expecting
from jaxpp.engine.stepping.control import Control, ControlState, Decision
from jaxpp.engine.stepping.interface import Carry, Scalar, Setting, Step
from jaxpp.engine.system import State
from jaxpp.modeling.tracing.marks import once
from jaxpp.solvers.interface import Attempt, Solver, Span, Term

Field = Callable[[Scalar, State, Member], State]

# Newton's iterations in an implicit solver stop at a hundredth of the tolerance that they are told.
# Any tighter than the step's own, and steps fail for want of iterations.
_NEWTON_SLACK, _LOOSEST_NEWTON = 100, 1e-3


class Reached(NamedTuple):
    t: Scalar
    state: State
    slope: State | None  # if the solver has it
    control: ControlState


class _Made(NamedTuple):
    """All that a step was taken from, and all that it gave."""

    solver: diffrax.AbstractSolver
    terms: Term
    span: Span
    state: PyTree
    attempt: Attempt
    squared_error: Scalar


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Parcel:
    """Without leaves, so that diffrax hands it on untouched."""

    made: _Made


def _traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """diffrax traces its loop three times. Unlike `eqx.filter_jit`, this keeps no closure alive."""
    others: list[PyTree] = []

    @jax.jit
    def on_arrays(arrays: PyTree) -> PyTree:
        return function(*eqx.combine(arrays, others[-1]))

    def call(*arguments: PyTree) -> PyTree:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        others.append(rest)
        return on_arrays(arrays)

    return call


def _attempted(
    setting: Setting, solver: diffrax.AbstractSolver, terms: Term, span: Span, state: PyTree
) -> tuple[Attempt, Scalar]:
    def measure(error: State, end: State) -> Scalar:
        squares = setting.system.squared_error(error, span.y0, end, span.args)
        return squares * (1 / (ours.caution * setting.accuracy.rtol) ** 2)

    ours = adapters.as_ours(solver)
    attempt = ours.attempt(terms, span, state, measure)
    return attempt, once(ours.squared_error(attempt, measure))


def _decided(control: Control, last: ControlState, made: _Made) -> Decision:
    solver, terms, span, state, attempt, error = made
    span, chooses_its_step = span._replace(t1=attempt.t1), adapters.as_ours(solver).chooses_its_step
    if chooses_its_step and control.setting.in_lanes:
        error = expecting(0, error <= 1, error)
    step = Step(
        t0=span.t0,
        t1=span.t1,
        start=span.y0,
        end=attempt.y1,
        bend=attempt.bend.position,
        member=span.args,
        accepted=error <= 1,
        interpolant=functools.partial(adapters.interpolant, solver, terms, span, state, attempt),
    )
    h, max_dt = span.t1 - span.t0, control.setting.accuracy.max_dt
    if chooses_its_step:
        size = step_size.after_own_choice(h, error, max_dt)
    else:
        size = step_size.after(last.size, h, error, solver.error_order(terms), max_dt)
    return control.after(last, step, size)


class _Reporting(diffrax.AbstractWrappedSolver):
    """Takes its solver's steps, and reports all of each to the controller."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    attempt: Callable[..., tuple[Attempt, Scalar]] = eqx.field(static=True)

    # The controller makes the solver's interpolant where it needs one, and diffrax needs none.
    interpolation_cls: ClassVar[PyTree] = dict

    @property
    def term_structure(self) -> PyTree:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def term_compatible_contr_kwargs(self) -> PyTree:  # type: ignore[override]
        return self.solver.term_compatible_contr_kwargs

    @property
    def root_finder(self) -> PyTree:
        return self.solver.root_finder  # type: ignore[attr-defined]

    @property
    def scan_kind(self) -> str | None:
        return self.solver.scan_kind  # type: ignore[attr-defined]

    def func(self, *arguments: PyTree) -> PyTree:  # type: ignore[override]
        return self.solver.func(*arguments)

    def init(self, *arguments: PyTree) -> PyTree:  # type: ignore[override]
        return self.solver.init(*arguments)

    def step(self, terms: Term, *arguments: PyTree) -> PyTree:  # type: ignore[override]
        *ends, state, _ = arguments
        span = Span(*ends)
        attempt, error = self.attempt(self.solver, terms, span, state)
        parcel = _Parcel(_Made(self.solver, terms, span, state, attempt, error))
        return attempt.y1, parcel, {}, attempt.state, diffrax.RESULTS.successful


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Passes a `Control`'s decisions on. Only implicit solvers read its tolerances and its norm."""

    first: tuple[Scalar, ControlState]  # type: ignore[misc]
    rtol: Scalar
    atol: Scalar
    decide: Callable[[ControlState, _Made], Decision] = eqx.field(static=True)  # type: ignore[misc]
    norm: Callable[[PyTree], Scalar] = optimistix.rms_norm

    def wrap(self, direction: PyTree) -> "_Controller":
        return self

    def init(self, *_: PyTree) -> tuple[Scalar, ControlState]:  # type: ignore[override]
        return self.first

    def adapt_step_size(self, *arguments: PyTree) -> PyTree:  # type: ignore[override]
        *_, parcel, _, last = arguments
        decision = self.decide(last, parcel.made)
        results = diffrax.RESULTS
        result = results.where(decision.ends, results.event_occurred, results.successful)
        return decision.keeps, decision.t, decision.next_t, False, decision.state, result


class _OpenEnded(diffrax.ForwardMode):
    """For a solve that runs forward without an end. Its solver state is (time, state, its own).

    `SaveAt(t1=True)` would scatter under `vmap`, and XLA then compiles no loop around the solve as
    one function. And diffrax would work out a direction and a margin for each member anew.
    """

    def loop(self, *, terms: PyTree, t1: Array, solver: _Reporting, **others: PyTree) -> PyTree:  # type: ignore[override]
        if isinstance(solver.solver, Solver):
            terms = terms.term
        never = np.array(np.inf, t1.dtype)
        last, statistics = super().loop(terms=terms, t1=never, solver=solver, **others)
        reached = (last.tprev, last.y, last.solver_state)
        return dataclasses.replace(last, solver_state=reached), statistics


def solve(field: Field, choice: PyTree, control: Control, carry: Carry) -> Reached:
    """From where `carry` is, until the control ends it. `choice` is a `Plan`'s solver."""
    setting, solver = control.setting, adapters.for_diffrax(choice, control.setting.system)
    keeps_slope = isinstance(solver, Solver) and solver.keeps_slope
    first = control.begun(carry)
    newton = jnp.minimum(_NEWTON_SLACK * setting.accuracy.rtol, _LOOSEST_NEWTON)
    # Its own `jit` would keep each segment's closures, and their tracers, in a cache.
    solution = diffrax.diffeqsolve.__wrapped__(  # type: ignore[attr-defined]
        adapters.terms_for(solver, field),
        _Reporting(solver, _traced_once(functools.partial(_attempted, setting))),
        carry.t,
        np.array(np.inf, carry.t.dtype),
        None,  # diffrax checks dt0 and SaveAt(ts=) through host callbacks
        carry.state,
        setting.held(carry),
        saveat=diffrax.SaveAt(controller_state=True, solver_state=True),
        stepsize_controller=_Controller(
            rtol=newton,
            atol=newton,
            first=(control.next_time(carry.t, first), first),
            decide=_traced_once(functools.partial(_decided, control)),
        ),
        solver_state=carry.slope if keeps_slope else None,
        adjoint=_OpenEnded(),
        max_steps=None,
        throw=False,
    )
    t, state, slope = solution.solver_state
    last = solution.controller_state
    if last.reached is not None:
        return Reached(t=t, state=last.reached, slope=None, control=last)
    return Reached(t=t, state=state, slope=slope if keeps_slope else None, control=last)
