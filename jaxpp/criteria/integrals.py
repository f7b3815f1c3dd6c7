"""The persistence integral: the mean growth rate of the absent species round a plane's cycle.

The cycle is the fixed point of the return map on the ray from the plane's equilibrium toward the
prey's capacity, found by bisection.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.analysis.settling.thresholds import RETURNS
from jaxpp.engine.crossings import Marks, find_crossings, member_events
from jaxpp.engine.ensemble import members_of
from jaxpp.engine.kernels import Lane
from jaxpp.engine.options import Plan, make_plan
from jaxpp.engine.system import Invading
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params

_HALVINGS = 30
_LONGEST_LAP = 1e7


class Plane(NamedTuple):
    """One predator-prey plane, or with leading axes several."""

    centre: Any  # the equilibrium, with an axis for the species
    prey: Any
    predator: Any
    capacity: Any
    has_cycle: Any


def _setting(model: Model, backend: str | None = None) -> tuple[Dynamics, Plan]:
    plan = make_plan({"rtol": 1e-10, "max_steps": 200_000, "backend": backend})
    return Dynamics(model.equations, model.dynamics().roles), replace(plan, chosen_solver=True)


def _bisection(xp: Any, plane: Plane, lap: Callable[[Any, Marks], Any]) -> tuple[Any, Any]:
    """The first (low, high, mean), and a function that improves it. `xp` is NumPy or jax.numpy."""
    middle = xp.log(xp.where(plane.has_cycle[..., None], plane.centre, 1))
    absent = plane.centre == 0
    prey, predator = (np.arange(3) == index[..., None] for index in (plane.prey, plane.predator))
    marks = Marks(xp.zeros(3), -1.0 * predator, xp.where(absent, 0, middle))

    def halve(search: Any) -> Any:
        low, high, _ = search
        guess = (low + high) / 2
        period, position = lap(xp.where(prey, guess[..., None], middle), marks)
        inside = xp.where(prey, position, 0).sum(-1) > guess
        mean = xp.where(absent, position, 0).sum(-1) / period
        return xp.where(inside, guess, low), xp.where(inside, high, guess), mean

    low = xp.where(prey, middle, 0).sum(-1)
    return (low, xp.log(plane.capacity) + 0.01, xp.zeros_like(low)), halve


def traced_mean(model: Model, p: Params, plane: Plane) -> Array:
    """For one plane, in pure JAX. Without a cycle it is NaN, at no cost. It has no derivative."""
    (p, plane), (dynamics, plan) = lax.stop_gradient((p, plane)), _setting(model)
    accuracy = jax.tree.map(jnp.asarray, plan.accuracy)
    times = (jnp.zeros(()), jnp.zeros(()), jnp.where(plane.has_cycle, _LONGEST_LAP, 0.0))

    def lap(start: Array, marks: Marks) -> tuple[Array, Array]:
        lane = Lane(Invading(dynamics), plan.solver, start, p, accuracy)
        [event] = member_events.function(lane, (times, marks), (jnp.zeros(1), jnp.int32(1))).events
        return event[1], event[2:]

    first, halve = _bisection(jnp, plane, lap)
    return lax.fori_loop(0, _HALVINGS, lambda _, search: halve(search), first)[2]


def means(model: Model, values: Params, planes: Plane, backend: str | None) -> np.ndarray:
    """The same for NumPy arrays, whose first axis runs over the members of `values`."""
    (dynamics, plan), wanted = _setting(model, backend), np.nonzero(planes.has_cycle)
    varied = {name: column[wanted[0]] for name, column in values.items()}

    def lap(start: np.ndarray, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
        members = members_of(model, start, varied)
        # Keeping as many events as the analyses do shares their compiled code.
        run = find_crossings(dynamics, plan, members, marks, (0, 0, _LONGEST_LAP), RETURNS, 1)
        return run.t[:, 0], run.position[:, 0]

    with np.errstate(divide="ignore", invalid="ignore"):
        search, halve = _bisection(np, Plane(*(part[wanted] for part in planes)), lap)
        for _ in range(_HALVINGS):
            search = halve(search)
    result = np.full(planes.has_cycle.shape, np.nan)
    result[wanted] = search[2]
    return result
