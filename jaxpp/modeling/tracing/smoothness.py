"""What a traced program does to the values that depend on one of its inputs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxpp.modeling.tracing import programs

_KINKS = frozenset({"max", "min", "abs", "clamp", "rem", "floor", "ceil", "round", "sign", "sort"})
_KINKS |= {"reduce_max", "reduce_min", "cummax", "cummin", "while", "scan", "cond", "pure_callback"}
_WITH_POLES = {"log", "pow", "sqrt", "rsqrt", "cbrt", "while", "scan", "cond", "pure_callback"}
_WITH_POLES |= {"triangular_solve", "custom_linear_solve", "max", "min", "reduce_max", "reduce_min"}
KINK = "kink"


def applied_to(program: Any, place: int) -> set[str]:
    """The primitives that the input at that place goes through; `KINK` for any that is not smooth.

    A comparison counts as a kink, and so does whatever is not looked into.
    """
    found = set()

    def rule(step: Any, depend: Sequence[bool]) -> list[bool]:
        if any(depend):
            is_float = all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in step.outvars)
            name = step.primitive.name
            found.add(name if is_float and name not in _KINKS else KINK)
        return [any(depend)] * len(step.outvars)

    inputs = [i == place for i in range(len(program.jaxpr.invars))]
    programs.interpret(program, inputs, rule, lambda _: False)
    return found


def may_have_poles(program: Any, place: int) -> bool:
    """Whether that input reaches a divisor, a logarithm, a root, or a part that cannot be read."""
    found = False

    def rule(step: Any, depend: Sequence[bool]) -> list[bool]:
        nonlocal found
        name = step.primitive.name
        if name in ("div", "atan2"):
            found |= depend[1]
        elif name in _WITH_POLES or (name == "integer_pow" and step.params["y"] < 0):
            found |= any(depend)
        return [any(depend)] * len(step.outvars)

    inputs = [i == place for i in range(len(program.jaxpr.invars))]
    programs.interpret(program, inputs, rule, lambda _: False)
    return found
