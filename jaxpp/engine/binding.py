"""A model with what has been derived from it. A public call makes one, and hands it down."""

from dataclasses import dataclass

import numpy as np

from jaxpp.engine.ensemble import Members, members_of, single_model
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params


@dataclass(frozen=True)
class BoundModel:
    """Equations, structure and one value of each parameter. For a batch there is `Ensemble`."""

    model: Model
    dynamics: Dynamics

    def members(self, position: np.ndarray) -> Members:
        """Members at `position`, of shape (members, species), in the solver's coordinates."""
        return members_of(self.model, position)

    def names(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, yes in zip(self.model.species, chosen) if yes)


def bind(model: Model, params: Params | None = None) -> BoundModel:
    model = single_model(model, params)
    return BoundModel(model, model.dynamics())
