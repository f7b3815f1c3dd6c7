"""What a model's author should be told once, since it can make an answer differ from the intent."""

from typing import Any

import jax.numpy as jnp

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Jump
from jaxpp.modeling.structure import growth
from jaxpp.modeling.structure.hybrid import MAX_SWITCHES
from jaxpp.modeling.structure.probes import Probes
from jaxpp.modeling.tracing import programs
from jaxpp.modeling.tracing.loops import hides_the_time

_SMOOTH = ("add", "sub", "mul", "div", "rem", "neg", "convert_element_type")
_WHOLE_SIDES = (
    "Every growth rate has its own species as a factor, and is multiplied by that density again. "
    "If these are the whole right-hand sides, give them under [derivatives], or as derivatives=."
)
_HIDDEN_TIME = (
    "The time goes into a loop or a callback that cannot be read, so a season or a pulse in there "
    "can be stepped over. If there is one, give max_dt, shorter than it."
)
_SWITCHES = (
    "The equations have {} switches, or comparisons of the state, and at most {} are located. So "
    "all are left to the error control, and a member that slides along one fails. Smooth them."
)
_INEXACT = (
    "The equation of {} loses its digits at low densities, in a sum that cancels to second order, "
    "such as z - 1 + exp(-z). Rates when rare are then wrong. Use its series for small values, as "
    "in where(z < 1e-4, z^2/2 - z^3/6, z - 1 + exp(-z))."
)
_EQUALITY = (
    "{} asks whether the time is equal to something. That holds for an instant only, which is "
    "never met. Use an event with at, or a comparison such as >=."
)


def _compares_time_exactly(program: Equations) -> bool:
    """Whether a value that moves smoothly with the time alone is tested for equality."""
    found = False

    def rule(step: Any, moves: list[bool | None]) -> list[bool | None]:
        nonlocal found
        name = step.primitive.name
        if name == "eq" and step.invars[0] is not step.invars[1]:
            found |= any(moves) and None not in moves
        is_smooth = name in _SMOOTH and jnp.issubdtype(step.outvars[0].aval.dtype, jnp.floating)
        is_smooth |= step.params.get("name") == "remainder"
        if None in moves or (any(moves) and not is_smooth):
            return [None] * len(step.outvars)
        return [any(moves)] * len(step.outvars)

    inputs = [True, None, *[False] * len(program.shapes)]
    programs.interpret(program.jaxpr, inputs, rule, lambda _: False, ["remainder"])
    return found


def about(
    probes: Probes, jumps: tuple[Jump, ...], switches: int, inexact: list[str], is_map: bool
) -> tuple[str, ...]:
    equations = probes.equations
    if is_map:  # the others are about what can happen within a step
        return (_INEXACT.format(", ".join(inexact)),) * bool(inexact)
    parts = {"An equation": equations} | {
        f"The condition of event {number}": jump.condition.program
        for number, jump in enumerate(jumps, 1)
        if jump.condition
    }
    timed = {name: part for name, part in parts.items() if part.depends_on_time}
    return (
        *[_WHOLE_SIDES] * growth.are_whole_sides(equations, probes.ranges),
        *[_INEXACT.format(", ".join(inexact))] * bool(inexact),
        *[_HIDDEN_TIME] * any(hides_the_time(part.jaxpr) for part in timed.values()),
        *[_SWITCHES.format(switches, MAX_SWITCHES)] * (switches > MAX_SWITCHES),
        *(_EQUALITY.format(name) for name, part in timed.items() if _compares_time_exactly(part)),
    )
