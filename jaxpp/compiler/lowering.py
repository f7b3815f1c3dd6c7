"""The walk through a jaxpr that applies a rule to each of its steps."""

import collections
import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpp.compiler import arrays
from jaxpp.compiler.arrays import Array
from jaxpp.compiler.executable import Port
from jaxpp.compiler.flow import Dataflow
from jaxpp.compiler.ir import (
    LONGEST_UNROLLED,
    MOST_ARGUMENTS,
    MOST_STEPS_IN_LOOPS,
    MOST_VALUES,
    Program,
)
from jaxpp.compiler.kinds import kind_of
from jaxpp.compiler.rules import RULES
from jaxpp.errors import NotCompilableError
from jaxpp.modeling.tracing.columns import is_column, place_among
from jaxpp.modeling.tracing.programs import inner_programs

# A function this long that is called this often is compiled once, and not written out each time.
_SHORTEST_ROUTINE = 300
_FEWEST_CALLS = 4
_OPERATIONS_PER_ARGUMENT = 5  # with fewer, passing the arguments is a large part of the work


class _NeedsAnInputError(Exception):
    pass


class Lowering:
    """What a rule works with. `step` is the step in hand."""

    def __init__(
        self, calls: collections.Counter, routines: dict[Any, Any], longest_unrolled: int
    ) -> None:
        self.program, self.calls, self.routines = Program(longest_unrolled), calls, routines
        self.step: Any = None
        self.is_brief = False  # see `hints.briefly`
        self.columns: list[np.ndarray] = []  # constants that are inputs instead
        self.in_their_place: list[Array] | None = None  # a routine has none

    def constant(self, numbers: Any, dtype: Any = None) -> Array:
        if isinstance(numbers, jax.core.Tracer):
            raise NotCompilableError("a value traced by the caller")
        kind_of(numbers.dtype if dtype is None else dtype)
        numbers = np.asarray(numbers, dtype)
        if (place := place_among(numbers, self.columns)) is None:
            return arrays.constant(self.program, numbers)
        if not is_column(numbers, self.columns[place]):
            raise NotCompilableError("an array that may or may not be a copy of a table's values")
        if self.in_their_place is None:
            raise _NeedsAnInputError
        given = self.in_their_place[place]
        return given if arrays.is_stored(self.program, given.shape) else arrays.unrolled(given)

    def run(self, closed: Any, inputs: Sequence[Array]) -> list[Array]:
        """The outputs of a jaxpr, closed or without constants."""
        jaxpr, outer = getattr(closed, "jaxpr", closed), self.step
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, numbers in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self.constant(numbers, variable.aval.dtype)

        def read(variable: Any) -> Array:
            aval = variable.aval
            if isinstance(variable, core.Literal):
                return self.constant(variable.val, aval.dtype)
            return known[variable]

        for step in jaxpr.eqns:
            known.update(zip(step.outvars, self._apply(step, [read(v) for v in step.invars])))
        self.step = outer
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, step: Any, operands: list[Array]) -> Sequence[Array]:
        self.step, name = step, step.primitive.name
        if name not in RULES:
            return self._missing(name)
        if not step.effects and not any(v.aval.size for v in step.outvars):
            return [np.empty(v.aval.shape, object) for v in step.outvars]
        results = RULES[name](self, *operands, **step.params)
        results = results if step.primitive.multiple_results else [results]
        for variable, result in zip(step.outvars, results, strict=True):
            # This catches a parameter that a rule does not know of.
            aval = variable.aval
            if result.shape != aval.shape or (
                result.size and arrays.kind_in(result) is not kind_of(aval.dtype)
            ):
                raise NotCompilableError(f"this form of the primitive {name!r}")
        return results

    def _missing(self, name: str) -> list[Array]:
        """Stand-ins, which stop the compiler only if a result turns out to need them."""
        avals = [variable.aval for variable in self.step.outvars]
        if self.step.effects or not all(isinstance(a.dtype, np.dtype) for a in avals):
            raise NotCompilableError(f"the primitive {name!r}")
        try:
            kinds = [kind_of(aval.dtype) for aval in avals]
        except NotCompilableError:
            raise NotCompilableError(f"the primitive {name!r}") from None
        return [
            arrays.filled(self.program.make("missing", kind, detail=name), aval.shape)
            for kind, aval in zip(kinds, avals)
        ]

    def trace(self, function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
        """Lower a JAX function that does what the step in hand does."""
        avals = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.step.invars]
        return self.run(jax.make_jaxpr(function)(*avals), operands)

    def call(self, closed: Any, operands: Sequence[Array]) -> list[Array]:
        """Like `run`, but a long function with many callers becomes a routine."""
        if self.calls[closed.jaxpr] < _FEWEST_CALLS:
            return self.run(closed, operands)
        if closed not in self.routines:
            self.routines[closed] = None
            with contextlib.suppress(_NeedsAnInputError):
                self.routines[closed] = self._routine(closed)
        if self.routines[closed] is None:
            return self.run(closed, operands)
        routine, needed = self.routines[closed]
        entries = [entry for operand in operands for entry in arrays.unrolled(operand).flat]
        results = iter(self.program.call(routine, [entries[i] for i in needed]))
        return [arrays.array_of(results, aval.shape) for aval in closed.out_avals]

    def _routine(self, closed: Any) -> tuple[Program, list[int]] | None:
        if sum(aval.size for aval in closed.in_avals + closed.out_avals) > MOST_ARGUMENTS:
            return None
        is_short = len(closed.jaxpr.eqns) <= MOST_STEPS_IN_LOOPS
        longest = self.program.longest_unrolled if is_short else MOST_VALUES
        inner = Lowering(self.calls, self.routines, longest)
        routine, inner.columns = inner.program, self.columns
        inputs = [
            arrays.array_of(
                [routine.input("parameter", kind_of(a.dtype)) for _ in range(a.size)], a.shape
            )
            for a in closed.in_avals
        ]
        routine.outputs = [v for a in inner.run(closed, inputs) for v in arrays.unrolled(a).flat]
        flow = Dataflow(routine)
        routine.inputs = [value for value in routine.inputs if value in flow.users]
        passing = _OPERATIONS_PER_ARGUMENT * (len(routine.inputs) + len(routine.outputs))
        if len(flow.users) < max(_SHORTEST_ROUTINE, min(passing, 2000)) or flow.needs_workspace:
            return None
        return routine, [value.detail for value in routine.inputs]


def _count_calls(jaxpr: Any, calls: collections.Counter) -> None:
    calls[jaxpr] += 1
    if calls[jaxpr] <= _FEWEST_CALLS:
        for step in jaxpr.eqns:
            for inner in inner_programs(step):
                _count_calls(inner, calls)


def lower(closed: Any, ports: Sequence[Port], longest_unrolled: int = LONGEST_UNROLLED) -> Program:
    """The program of one member."""
    lowering = Lowering(collections.Counter(), {}, longest_unrolled)
    _count_calls(closed.jaxpr, lowering.calls)
    program, inputs = lowering.program, list[Array]()
    for aval, port in zip(closed.in_avals, ports, strict=True):
        size = math.prod(aval.shape)
        memory = program.input("own" if port.own else "shared", kind_of(aval.dtype), max(size, 1))
        inputs.append(arrays.whole(memory, aval.shape) if size else np.empty(aval.shape, object))
    replacing = [(port.replaces, a) for port, a in zip(ports, inputs) if port.replaces is not None]
    lowering.columns = [column for column, _ in replacing]
    lowering.in_their_place = [array for _, array in replacing]
    results = lowering.run(closed, inputs)
    program.outputs = [arrays.in_memory(result) for result in results if result.size]
    return program
