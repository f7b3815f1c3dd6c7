"""The ladder of second tries. A member that fails in a way that one of them cures is run again.

They are tried from the first to the last, and each later one has all those before it again. Only
the members in need are redone, so no member's result depends on another's.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved, fields_of
from jaxpp.engine.status import Status
from jaxpp.engine.stepping import methods

Made = TypeVar("Made", bound=Solved | dict[str, Any])
_MORE_ROOM = 8


class SecondTry(NamedTuple):
    cures: frozenset[Status]
    within_steps: int | None = None  # only for members that failed so soon

    def is_needed(self, result: Solved | dict[str, Any]) -> np.ndarray:
        arrays = fields_of(result)
        failed = arrays["status"] != Status.OK
        if failed.any():
            failed = np.isin(arrays["status"], list(self.cures))
        return failed & (arrays["steps"] < self.within_steps) if self.within_steps else failed


# The time since the start, for a member that stalls before it has left a start far from t = 0.
FINER_CLOCK = SecondTry(
    frozenset({Status.DIVERGED, Status.STEP_TOO_SMALL, Status.NON_FINITE}), within_steps=200
)
# Plain variables, where logarithms rested on a sign that was not proven.
SAFE_FORM = SecondTry(
    frozenset(Status) - {Status.OK, Status.STIFF, Status.MAX_STEPS, Status.PAST_TOO_LONG}
)
# A Runge-Kutta pair, where a series overflowed although the equations did not.
WITHOUT_SERIES = SecondTry(frozenset({Status.NON_FINITE, Status.STEP_TOO_SMALL}))
MORE_ROOM = SecondTry(frozenset({Status.PAST_TOO_LONG}))
IMPLICIT_SOLVER = SecondTry(frozenset({Status.STIFF}))


def put(whole: Made | None, rows: np.ndarray, part: Made) -> Made:
    """`whole` with `part` in the rows that a mask chooses. None stands for all zeros."""
    made = {name: a for name, a in fields_of(part).items() if a is not None and np.ndim(a)}
    if whole is None:
        blank = {name: np.zeros((len(rows), *a.shape[1:]), a.dtype) for name, a in made.items()}
        whole = type(part)(**blank)
    for name, values in made.items():
        fields_of(whole)[name][rows] = values
    return whole


def retried(result: Made, rung: SecondTry, again: Callable[[np.ndarray], Made]) -> Made:
    """`again(rows)` redoes the members that a mask chooses."""
    rows = rung.is_needed(result)
    return put(result, rows, again(rows)) if rows.any() else result


def with_room(once: Callable[..., Made], members: Members, plan: Plan, *own: Any) -> Made:
    """A member whose past has not fitted is run again with room for more."""
    result, room = once(members, plan, *own), plan.past_steps or methods.USUAL_ROOM

    def again(rows: np.ndarray) -> Made:
        larger = replace(plan, past_steps=min(_MORE_ROOM * room, methods.MOST_ROOM))
        return with_room(once, members.pick(rows), larger, *jax.tree.map(lambda a: a[rows], own))

    return retried(result, MORE_ROOM, again) if room < methods.MOST_ROOM else result


def with_stiff_fallback(once: Callable[..., Made], members: Members, plan: Plan, *own: Any) -> Made:
    """`once(members, plan, *own)`, with stiff members redone implicitly and marked."""
    compute = functools.partial(with_room, once)

    def by_stages(rows: np.ndarray) -> Made:
        without = replace(plan, allows_series=False)
        return compute(members.pick(rows), without, *jax.tree.map(lambda a: a[rows], own))

    def implicitly(rows: np.ndarray) -> Made:
        most = plan.max_implicit_steps or plan.max_steps
        implicit = replace(plan, solver=methods.IMPLICIT, chosen_solver=True, max_steps=most)
        return compute(members.pick(rows), implicit, *jax.tree.map(lambda a: a[rows], own))

    result = compute(members, plan, *own)
    if plan.solver == methods.AUTOMATIC and plan.allows_series:
        result = retried(result, WITHOUT_SERIES, by_stages)
    stiff = IMPLICIT_SOLVER.is_needed(result) | fields_of(result).get("stiff", False)
    fields_of(result)["stiff"] = stiff.copy()
    result = retried(result, IMPLICIT_SOLVER, implicitly)
    fields_of(result)["stiff"] = stiff
    return result
