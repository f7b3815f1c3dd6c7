"""Whether states lie in a model's domain."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing import programs
from jaxpp.modeling.tracing.keyed import jit_by_first

_BLOCK = 1024


def holds(domain: Equations, t: Any, x: Array, p: Params, slack: Any) -> Array:
    """Each condition's truth. A comparison may be off by the share `slack`, for rounding."""

    def rule(step: Any, values: list[Any]) -> list[Any]:
        side = {"lt": 1, "le": 1, "gt": -1, "ge": -1}.get(step.primitive.name)
        if side and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating):
            a, b = values
            room = slack * (abs(a) + abs(b) + 1e-6)
            values = [a, jnp.asarray(b + side * room, step.invars[0].aval.dtype)]
        return programs.bind(step, values)

    inputs = [jnp.asarray(a, x.dtype) for a in (t, x, *(p[name] for name in domain.shapes))]
    return programs.interpret(domain.program(x.dtype), inputs, rule, lambda value: value)[0] != 0


@jit_by_first
def _in_block(
    domain: Equations, t: Any, x: Array, own: Params, shared: Params, slack: Any
) -> Array:
    return jax.vmap(lambda x, own: holds(domain, t, x, {**shared, **own}, slack))(x, own)


def conditions(
    domain: Equations, t: float, states: np.ndarray, shared: Params, own: Params, slack: float
) -> np.ndarray:
    """The same for states of shape (members, species), with their `own` parameter values."""
    parts = [np.zeros((0, domain.outputs), bool)]
    for start in range(0, len(states), _BLOCK):
        rows = np.minimum(start + np.arange(_BLOCK), len(states) - 1)  # one size compiles once
        values = {name: column[rows] for name, column in own.items()}
        with jax.core.eval_context():
            parts.append(np.asarray(_in_block(domain, t, states[rows], values, shared, slack)))
    return np.concatenate(parts)[: len(states)]
