"""Models that were built inside the caller's jit or grad, and close over its values."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, is_traced


def with_closure_as_parameters(model: Model) -> Model:
    """An equivalent model in which the traced values are parameters, so they get derivatives."""
    equations = model.equations
    if not equations.closes_over_tracers:
        return model
    state = jnp.ones(equations.size)
    closed = jax.make_jaxpr(equations.evaluate)(jnp.zeros(()), state, model.constants)
    program, names = closed.jaxpr, list(equations.shapes)
    hidden = {f"closure {i}": value for i, value in enumerate(closed.consts) if is_traced(value)}
    kept = [None if is_traced(value) else value for value in closed.consts]

    def function(t: Any, x: Any, p: Params) -> Any:
        values = [p[f"closure {i}"] if value is None else value for i, value in enumerate(kept)]
        typed = [jnp.asarray(v, slot.aval.dtype) for v, slot in zip(values, program.constvars)]
        inputs = (jnp.asarray(a, float) for a in (t, x, *(p[name] for name in names)))
        return jax.core.eval_jaxpr(program, typed, *inputs)[0]

    form: dict[str, Any] = {"growth" if equations.per_capita else "derivatives": function}
    params = model.constants | hidden
    return Model(**form, species=model.species, params=params, signed=model.signed, name=model.name)
