"""A traced program with copies of its constants, since the user may yet write to their arrays."""

import copy
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpp.modeling.tracing.columns import is_kept_column


def _own(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or is_kept_column(value):
        return value
    # JAX remembers an array in the precision of its first use, whatever the precision now is.
    wanted = jax.dtypes.canonicalize_dtype(value.dtype)
    return copy.deepcopy(value) if value.dtype == wanted else np.array(value, wanted)


def _inside(parameter: Any) -> Any:
    """A step's parameter. One that holds no array stays the same object, for JAX's caches."""
    if isinstance(parameter, core.ClosedJaxpr):
        return with_own_constants(parameter)
    if type(parameter) is tuple:
        parts = tuple(map(_inside, parameter))
        return parameter if all(a is b for a, b in zip(parts, parameter)) else parts
    return parameter


def with_own_constants(closed: Any) -> Any:
    """In the programs that it calls too. Use it in the precision in which `closed` was traced."""
    program, consts = closed.jaxpr, list(map(_own, closed.consts))
    retyped = {
        variable: core.Var(variable.aval.update(dtype=new.dtype))
        for variable, old, new in zip(program.constvars, closed.consts, consts)
        if new is not old and new.dtype != variable.aval.dtype
    }

    def renamed(variables: Any) -> list[Any]:
        return [v if isinstance(v, core.Literal) else retyped.get(v, v) for v in variables]

    def own_step(step: Any) -> Any:
        settings = {name: _inside(value) for name, value in step.params.items()}
        if not retyped and all(settings[name] is old for name, old in step.params.items()):
            return step
        return step.replace(invars=renamed(step.invars), params=settings)

    steps = list(map(own_step, program.eqns))
    if all(a is b for a, b in zip([*steps, *consts], [*program.eqns, *closed.consts])):
        return closed
    program = program.replace(
        constvars=renamed(program.constvars), eqns=steps, outvars=renamed(program.outvars)
    )
    return core.ClosedJaxpr(program, consts)
