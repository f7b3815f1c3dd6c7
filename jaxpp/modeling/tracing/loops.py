"""A user's loops and branches, written so that they end, and so that their seasons can be seen."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpp.modeling.tracing import programs

MOST_TURNS = 100_000  # of a while loop; then it gives NaN
MOST_UNROLLED = 3000  # steps, over all the turns of a loop that depends on the time
# Searches of sorted rows. Their results change at breakpoints, which are found from outside.
LOOK_UPS = ("table_value", "_interp", "searchsorted", "digitize")
_CLOSED = ("while", "scan", "pure_callback", "io_callback")


def _steps_in(program: Any) -> int:
    inner = (_steps_in(one) for step in program.eqns for one in programs.inner_programs(step))
    return len(program.eqns) + sum(inner)


def _spoilt(value: Any, is_spent: Any) -> Any:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.where(is_spent, jnp.nan, value)
    if jnp.issubdtype(value.dtype, jnp.signedinteger):
        return jnp.where(is_spent, jnp.iinfo(value.dtype).min, value)
    return value


def _with_a_budget(settings: dict[str, Any], *values: Any) -> list[Any]:
    test, body = (core.jaxpr_as_fun(settings[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    turns, last = lax.while_loop(
        lambda now: jnp.any(test(*values[:first], *now[1])[0]) & (now[0] < MOST_TURNS),
        lambda now: (now[0] + 1, body(*values[first:second], *now[1])),
        (jnp.int32(0), list(values[second:])),
    )
    return [_spoilt(value, turns >= MOST_TURNS) for value in last]


def _every_branch(settings: dict[str, Any], which: Any, *values: Any) -> list[Any]:
    results = [core.jaxpr_as_fun(branch)(*values) for branch in settings["branches"]]
    return [lax.select_n(which, *cases) for cases in zip(*results)]


def _unrolled(settings: dict[str, Any], *values: Any) -> list[Any]:
    first, carried = settings["num_consts"], settings["num_carry"]
    now, rows = list(values[first : first + carried]), {}
    for turn in range(settings["length"])[:: -1 if settings["reverse"] else 1]:
        entries = (lax.index_in_dim(a, turn, keepdims=False) for a in values[first + carried :])
        results = core.jaxpr_as_fun(settings["jaxpr"])(*values[:first], *now, *entries)
        now, rows[turn] = results[:carried], results[carried:]
    return [*now, *map(jnp.stack, zip(*(rows[turn] for turn in sorted(rows))))]


def replacement(step: Any, depends_on_time: bool) -> Callable[..., list[Any]] | None:
    """A function of the step's operands that is to stand for it, if there is one."""
    name, settings = step.primitive.name, step.params
    if step.effects:
        return None
    if name == "while" and not settings["cond_jaxpr"].out_avals[0].shape:
        return functools.partial(_with_a_budget, settings)
    if name == "cond" and depends_on_time:
        return functools.partial(_every_branch, settings)
    if name == "scan" and depends_on_time and "num_carry" in settings:
        is_short = 0 < settings["length"] * _steps_in(settings["jaxpr"].jaxpr) <= MOST_UNROLLED
        return functools.partial(_unrolled, settings) if is_short else None
    return None


def hides_the_time(program: Any) -> bool:
    """Whether the time, the first input, goes into a loop or a callback that cannot be read."""
    found = False

    def rule(step: Any, depend: list[bool]) -> list[bool]:
        nonlocal found
        found |= any(depend) and step.primitive.name in _CLOSED
        return [any(depend)] * len(step.outvars)

    inputs = [place == 0 for place in range(len(program.jaxpr.invars))]
    programs.interpret(program, inputs, rule, lambda _: False, LOOK_UPS)
    return found
