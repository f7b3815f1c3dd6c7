"""Walking a traced JAX program with values of our own kind."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend import core

from jaxpp.modeling.tracing import composites

_CALLS = {
    "jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr",
}  # fmt: skip


def bind(step: Any, values: Sequence[Any]) -> list[Any]:
    """One step of a program, applied to ordinary arrays."""
    result = step.primitive.bind(*values, **step.params)
    return list(result) if step.primitive.multiple_results else [result]


def inner_programs(step: Any) -> Iterator[Any]:
    """The jaxprs among a step's parameters."""
    for parameter in step.params.values():
        for part in parameter if isinstance(parameter, tuple | list) else (parameter,):
            if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
                yield getattr(part, "jaxpr", part)


def interpret(
    program: Any,
    inputs: Sequence[Any],
    rule: Callable[[Any, list[Any]], list[Any]],
    constant: Callable[[Any], Any],
    whole: Sequence[str] = (),
) -> list[Any]:
    """Run `program` with `rule(step, values)` for each step.

    Nested calls are inlined, but for those of the functions that `whole` names, and composite
    primitives are spelled out.
    """
    known = dict(zip(program.jaxpr.constvars, map(constant, program.consts)))
    known.update(zip(program.jaxpr.invars, inputs))

    def read(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, core.Literal) else known[variable]

    for step in program.jaxpr.eqns:
        values = [read(variable) for variable in step.invars]
        if step.primitive.name in _CALLS and step.params.get("name") not in whole:
            inner = step.params[_CALLS[step.primitive.name]]
            results = interpret(inner, values, rule, constant, whole)
        elif step.primitive.name in composites.DEFINITIONS:
            results = interpret(composites.spelled_out(step), values, rule, constant, whole)
        else:
            results = rule(step, values)
        known.update(zip(step.outvars, results))
    return [read(variable) for variable in program.jaxpr.outvars]
