"""A user's program, with some steps replaced by others that give the same values more safely."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxpp.modeling.tracing import clipped_roots, loops, near_zero, programs

_TIME, _STATE = 1, 2  # bits for the inputs that reach a value


def made_safe(program: Any, are_states: Sequence[bool]) -> Any:
    """For a program of the time, the state and parameters, of which some hold earlier states.

    Most come back as they are.
    """
    reaches = [_TIME, _STATE, *(_STATE * is_state for is_state in are_states)]
    return _rewritten(program, reaches)


def _spliced(step: Any, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """The program of `function(*operands)`, whose results have the types of those of `step`."""

    def typed(*values: Any) -> list[Any]:
        results = zip(function(*values), (variable.aval for variable in step.outvars))
        return [
            jax.numpy.broadcast_to(value, aval.shape).astype(aval.dtype) for value, aval in results
        ]

    return jax.make_jaxpr(typed)(*(operand.aval for operand in operands))


def _with_inner_ones(step: Any, reach: int) -> Any:
    def inside(parameter: Any) -> Any:
        if isinstance(parameter, core.ClosedJaxpr):
            return _rewritten(parameter, [reach] * len(parameter.jaxpr.invars))
        if type(parameter) is tuple:
            parts = tuple(map(inside, parameter))
            return parameter if all(a is b for a, b in zip(parts, parameter)) else parts
        return parameter

    if step.params.get("name") in loops.LOOK_UPS or not any(programs.inner_programs(step)):
        return step
    settings = {name: inside(value) for name, value in step.params.items()}
    is_same = all(settings[name] is old for name, old in step.params.items())
    return step if is_same else step.replace(params=settings)


def _rewritten(closed: Any, reaches: Sequence[int]) -> Any:
    program, terms = closed.jaxpr, near_zero.Terms()
    reach = dict(zip(program.invars, reaches))
    steps, constants = list[Any](), dict(zip(program.constvars, closed.consts))
    renamed: dict[Any, Any] = {}
    clipped = set[Any]()

    def current(variables: Sequence[Any], names: dict[Any, Any]) -> list[Any]:
        return [v if isinstance(v, core.Literal) else names.get(v, v) for v in variables]

    def splice(step: Any, function: Callable[..., Any], operands: Sequence[Any]) -> None:
        new = _spliced(step, function, operands := current(operands, renamed))
        names = dict(zip(new.jaxpr.invars, operands))
        constants.update(zip(new.jaxpr.constvars, new.consts))
        steps.extend(one.replace(invars=current(one.invars, names)) for one in new.jaxpr.eqns)
        renamed.update(zip(step.outvars, current(new.jaxpr.outvars, names)))

    for step in program.eqns:
        own = 0
        for variable in step.invars:
            own |= 0 if isinstance(variable, core.Literal) else reach.get(variable, 0)
        reach.update(dict.fromkeys(step.outvars, own))
        step = _with_inner_ones(step, own)
        form = terms.exact_form(step) if own & _STATE else None
        if form is not None:
            splice(step, lambda *values, form=form: [form.function(*values)], form.operands)
        elif function := clipped_roots.replacement(step, clipped) or loops.replacement(
            step, bool(own & _TIME)
        ):
            splice(step, function, step.invars)
        else:
            steps.append(step.replace(invars=current(step.invars, renamed)) if renamed else step)
        if own & _STATE and step.primitive.name in clipped_roots.CLIPS:
            clipped.update(step.outvars)
        terms.add(step)
    if not renamed and all(new is old for new, old in zip(steps, program.eqns)):
        return closed
    program = program.replace(
        constvars=list(constants), eqns=steps, outvars=current(program.outvars, renamed)
    )
    return core.ClosedJaxpr(program, list(constants.values()))
