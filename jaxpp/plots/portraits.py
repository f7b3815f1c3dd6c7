"""Equilibria and cycles in the phase space, with nullclines in two dimensions."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpp.analysis.continuation.slices import Slice
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.modeling.model import Model
from jaxpp.plots import cobwebs, marks, style

_DASHES = ("dashed", "dashdot")


def _space(model: Model, ax: Any, species: Any) -> tuple[Any, list[int]]:
    shown = style.indices(model.species, species, 3 if ax is None or ax.name == "3d" else 2)
    ax = style.axes(ax, three=len(shown) == 3)
    style.name_axes(ax, [model.species[i] for i in shown])
    return ax, shown


def _nullclines(model: Model, ax: Any, points: np.ndarray) -> None:
    reach = np.where(abs(points).max(0) > 0, abs(points).max(0), 1)
    low = np.where(points.min(0) < 0, -1.25 * reach, 1e-6 * reach)
    x, y = np.meshgrid(*(np.linspace(a, b, 301) for a, b in zip(low, 1.25 * reach)))
    motion = jax.vmap(lambda state: model.derivatives(0, state))(
        np.column_stack([x.ravel(), y.ravel()])
    )
    dx, dy = np.asarray(motion).T.reshape(2, *x.shape)
    if not (model.is_map or model.delays):  # their orbits follow no field
        look = {"linewidth": 0.6, "density": 0.8, "arrowsize": 0.7}
        ax.streamplot(x, y, dx, dy, color="0.82", zorder=0, **look)
    for i, change in enumerate((dx, dy)):
        if np.nanmin(change) < 0 < np.nanmax(change):
            ax.contour(
                x, y, change, [0], colors=style.colour(i), linewidths=1.3, linestyles=_DASHES[i]
            )
            ax.plot(
                [],
                [],
                ls=_DASHES[i],
                color=style.colour(i),
                label=f"{style.literal(model.species[i])} nullcline",
            )


def draw_sets(
    model: Model, ax: Any, species: Any, points: Sequence[Any], cycles: Sequence[Cycle]
) -> Any:
    """Returns the axes, without a legend."""
    ax, shown = _space(model, ax, species)
    states = np.vstack(
        [np.zeros(len(model.species)), *(p.y for p in points), *(c.y for c in cycles)]
    )
    has_graph = model.is_map and len(model.species) == 1 and model.autonomous
    if has_graph:
        cobwebs.draw_graph(model, ax, np.append(2 * states, model.initial or 0))
    elif len(model.species) == 2 and shown == [0, 1] and model.autonomous:
        _nullclines(model, ax, np.vstack([states, model.initial or (0, 0)]))
    elif len(shown) == 1 and len(model.species) == 1 and model.autonomous:
        x = np.linspace(min(1.2 * states.min(), 0), 1.2 * states.max() or 1, 300)
        ax.plot(
            x,
            jax.vmap(lambda state: model.derivatives(0, state))(x[:, None]),
            color=style.colour(0),
        )
        ax.axhline(0, color="0.7", lw=0.8)
        ax.set_ylabel("rate of change")

    def place(y: np.ndarray) -> list[Any]:
        return [y[..., i] for i in shown] + [has_graph * y[..., 0]] * (len(shown) == 1)

    for cycle in cycles:
        is_small = (np.ptp(cycle.y, axis=0) <= 0.01 * abs(states).max(0)).all()
        look: Any = {
            "ls": "-" if cycle.stable else "--",
            "lw": 1.5,
            "marker": "o" if is_small else "",
        }
        if model.is_map:
            look = {"ls": "", "marker": "o", "mfc": None if cycle.stable else "white"}
        colour = style.colour(2 if cycle.stable else 3)
        drawn = (cycle.y[:-1, 0], cycle.y[1:, 0]) if has_graph else place(cycle.y)
        ax.plot(*drawn, color=colour, label=f"{cycle.stability} cycle", **look)
    for point in points:
        ax.plot(*place(point.y[None]), **marks.of_equilibrium(point.kind))
        if not point.isolated:
            ax.plot(*place(point.continuum), ".", color="0.5", ms=3, label="line of equilibria")
    return ax


def _draw(*arguments: Any) -> Any:
    style.legend_beside(ax := draw_sets(*arguments))
    return ax.figure


def at_a_value(found: Slice, ax: Any = None, species: Any = None) -> Any:
    """The equilibria and cycles of a diagram at one value."""
    return _draw(found.model, ax, species, found.equilibria, found.cycles)


def equilibria(
    found: Equilibria, ax: Any = None, species: Any = None, cycles: Sequence[Cycle] = ()
) -> Any:
    """Equilibria, and any `cycles` given, among up to three species."""
    return _draw(found.model, ax, species, found, [cycles] if isinstance(cycles, Cycle) else cycles)


def cycle_orbit(cycle: Cycle, ax: Any = None, species: Any = None) -> Any:
    """One cycle in the phase space."""
    species = species or cycle.residents[: 3 if ax is None or ax.name == "3d" else 2]
    if len(species) < 2:
        return cycle_in_time(cycle, ax)
    return _draw(cycle.model, ax, species, (), [cycle])


def cycle_in_time(cycle: Cycle, ax: Any = None, log: bool | None = None) -> Any:
    """The residents over one period."""
    ax = style.axes(ax)
    values = style.scaled(ax, "y", cycle.y, cycle.log_y, log)
    for i in map(cycle.model.index, cycle.residents):
        ax.plot(
            cycle.t,
            values[:, i],
            color=style.colour(i),
            label=style.literal(cycle.model.species[i]),
            **style.as_points(cycle.model, len(cycle.t)),
        )
    ax.set(xlabel="time", ylabel="density")
    style.legend_beside(ax)
    return ax.figure
