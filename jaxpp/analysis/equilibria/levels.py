"""Choosing the level set of a model's conserved totals on which an analysis works."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.ensemble import Members, require_inside
from jaxpp.engine.options import Plan
from jaxpp.errors import InputError
from jaxpp.modeling.description import total_text
from jaxpp.modeling.dynamics import Dynamics, Level
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers

# In typical rates. Faster than what decides stability, and no round number that an eigenvalue is.
_PULL = 3.0731


def fixed_totals(
    model: Model, dynamics: Dynamics, plan: Plan, totals_from: Any, weights: np.ndarray
) -> Dynamics:
    """`dynamics` with the totals held at those of `totals_from`, or else of the model's start."""
    if not len(weights):
        if totals_from is not None:
            raise InputError(
                f"{model.name} has no linear conserved total at these parameter values, so "
                "totals_from fixes nothing. Leave it out; print(model) shows what was derived."
            )
        return dynamics
    if totals_from is None and model.initial is None:
        raise InputError(
            f"{model.name} conserves {total_text(model.species, weights[0])}, and the answer "
            "depends on that total. Give totals_from=, a state that has the total you mean."
        )
    state = model.ordered(model.initial if totals_from is None else totals_from)
    state = finite_numbers(state, "totals_from")
    if state.shape != (dynamics.size,):
        raise InputError(
            f"totals_from has shape {state.shape}; give one value for each of "
            f"{', '.join(model.species)}."
        )
    model.check_states(state, dynamics, "totals_from")
    require_inside(model, 0.0, state[None], {})
    return through(BoundModel(model, dynamics), plan, state, weights).dynamics


def on_level(bound: BoundModel, plan: Plan, totals_from: Any = None) -> BoundModel:
    """The model on one level set, if it has conserved totals."""
    model = bound.model
    return BoundModel(
        model, fixed_totals(model, bound.dynamics, plan, totals_from, model.conserved())
    )


def through(bound: BoundModel, plan: Plan, state: np.ndarray, weights: np.ndarray) -> BoundModel:
    """The model on the level set through a state."""
    dynamics = bound.dynamics.on(Level(weights, weights @ state, 0.0))
    rate = typical_rate(dynamics, plan, bound.members(to_position(dynamics, state[None])))[0]
    return replace(bound, dynamics=dynamics.on(Level(weights, weights @ state, _PULL * rate)))


def on_their_own(
    dynamics: Dynamics, plan: Plan, members: Members, weights: np.ndarray
) -> tuple[Dynamics, Members]:
    """Each member with the totals held where it starts."""
    if not len(weights):
        return dynamics, members
    dynamics = dynamics.on(Level(weights, np.zeros(len(weights)), 0.0))
    values = to_state(dynamics, members.position) @ weights.T

    def pulled(pull: np.ndarray) -> Members:
        return members._replace(levels=np.column_stack([values, pull]))

    return dynamics, pulled(_PULL * typical_rate(dynamics, plan, pulled(np.zeros(members.size))))


def level_text(bound: BoundModel) -> str:
    """As in "N + P + Z = 2"."""
    level, names = bound.dynamics.level, bound.model.species
    pairs = zip(level.weights, level.values) if level else ()
    return ", ".join(f"{total_text(names, row)} = {value:.6g}" for row, value in pairs)
