"""A map of one variable: its graph against the diagonal, and an orbit's steps between the two."""

from typing import Any

import numpy as np

from jaxpp.errors import InputError, JaxppError
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model
from jaxpp.plots import style
from jaxpp.simulation.result import Simulation

_MOST_ORBITS = 4


def _obstacle(run: Simulation) -> str:
    model = run.model
    if not (model.is_map and len(model.species) == 1):
        return "is for a map of one variable; try kind='phase'"
    if run.t.size < 2 or (np.diff(run.t.ravel()) != 1).any():
        return "needs every step. Simulate with t=range(...)"
    try:
        is_one = model.autonomous and not (model.events or model.noise or run.params)
    except JaxppError:
        return "needs the equations, which this run was saved without"
    return "" if is_one else "needs one graph: no seasons, noise, events or batch of parameters"


def suits(run: Simulation) -> bool:
    return not _obstacle(run)


def draw_graph(model: Model, ax: Any, states: np.ndarray) -> None:
    """Over a little more than the range of `states`, and from 0."""
    low, high = min(1.1 * np.nanmin(states), 0), max(1.1 * np.nanmax(states), 0)
    x = np.linspace(low, high + (low == high), 600)
    change = values_for(model.change, 0.0, x[:, None], model.constants, {})[:, 0]
    name = style.literal(model.species[0])
    ax.plot(x, x + change, color=style.colour(0), lw=1.5, label="the map")
    ax.plot(x, x, color="0.5", lw=0.8, ls="--", label="no change")
    ax.set(xlabel=f"{name} now", ylabel=f"{name} next")


def cobweb(run: Simulation, ax: Any = None, steps: int = 60) -> Any:
    """The first `steps` of up to four members."""
    if obstacle := _obstacle(run):
        raise InputError(f"A cobweb {obstacle}.")
    ax = style.axes(ax)
    orbits = next(iter(run.pieces("y", most=1)))[0][:_MOST_ORBITS, : steps + 1, 0]
    draw_graph(run.model, ax, orbits[np.isfinite(orbits)])
    for number, orbit in enumerate(orbits):
        corners, colour = orbit.repeat(2), style.colour(number + 1)
        ax.plot(corners[:-1], corners[1:], color=colour, lw=0.6)
        ax.plot(orbit[:-1], orbit[1:], "o", color=colour, ms=3, mew=0)
        ax.plot(orbit[0], orbit[0], "o", mfc="white", color="0.3", ms=4, label="start")
    style.legend_beside(ax)
    return ax.figure
