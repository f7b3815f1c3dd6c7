"""The faces of the state space: every choice of populations that are absent."""

import numpy as np

from jaxpp.errors import TooLargeError
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model

MAX_VARIABLES = 24
_MOST_FACES = 4096
_ADVICE = (
    "Use pp.simulate, perhaps with extinct_below, or pp.basins to see who survives. pp.outcomes "
    "then gives the equilibrium that a run has reached, its stability and the invasion rates of "
    "the lost; pp.invasion_rates tests any one community, and pp.removals the loss of each species."
)


def _absent_sets(dynamics: Dynamics) -> set[frozenset[int]]:
    found = {frozenset[int]()}
    for members in dynamics.sets:
        found |= {others.union(members) for others in found}
        if len(found) > _MOST_FACES:
            break
    return found


def faces(dynamics: Dynamics) -> np.ndarray:
    """The variables that are present in each, the fewest first; shape (faces, variables)."""
    present = (tuple(~dynamics.mask(absent)) for absent in _absent_sets(dynamics))
    return np.array(sorted(present, key=lambda face: (sum(face), face)))


def require_few_variables(model: Model, limit: int, name: str) -> None:
    """Refuse a large model at once, before its structure is derived."""
    size = len(model.species)
    if model.equations.per_capita and size - len(model.traits) > limit:
        raise _too_many(name, limit, size - len(model.traits))
    if size > MAX_VARIABLES:
        raise TooLargeError(
            f"{name} visits all 2^n combinations of populations, so its limit is {limit} species "
            f"or groups, with {MAX_VARIABLES} variables in all; this model has {size}. {_ADVICE}"
        )


def require_few_faces(model: Model, dynamics: Dynamics, limit: int, name: str) -> None:
    """Refuse where the faces are too many to visit."""
    require_few_variables(model, limit, name)
    sets = [set(members) for members in dynamics.sets if members[0] not in dynamics.traits]
    smallest = sum(not any(other < one for other in sets) for one in sets)
    if smallest > limit:
        raise _too_many(name, limit, smallest)
    if len(_absent_sets(dynamics)) > (most := min(4 * 2**limit, _MOST_FACES)):
        raise TooLargeError(
            f"With its traits and nested groups this model has more than {most:,} combinations "
            f"of populations, which is the limit of {name}. {_ADVICE}"
        )


def _too_many(name: str, limit: int, count: int) -> TooLargeError:
    return TooLargeError(
        f"{name} visits all 2^n combinations of populations, so its limit is {limit} species or "
        f"groups; this model has {count}. {_ADVICE}"
    )
