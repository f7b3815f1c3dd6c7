"""A traced program with copies of its constants, since the user may yet write to their arrays."""

import copy
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpp.modeling.tracing.columns import is_kept_column


def _own(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or not hasattr(value, "dtype"):
        return value
    # With float64 switched off, JAX traces an array as float32 but may keep it as it was.
    if value.dtype in (np.float64, np.int64) and not jax.enable_x64.value:
        return np.array(value, jax.dtypes.canonicalize_dtype(value.dtype))
    is_open = isinstance(value, np.ndarray) and not is_kept_column(value)
    return copy.deepcopy(value) if is_open else value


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
