"""`extinct_below=`: the density under which each population is lost."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers

Population = tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Floors:
    """For a kernel. Populations of one variable come first."""

    logs: Any  # of each population's threshold
    populations: tuple[Population, ...] = field(metadata={"static": True})


@dataclass(frozen=True)
class Extinction:
    """For a plan. A population's threshold is the highest of its variables'; 0 stands for none."""

    levels: tuple[float, ...]
    populations: tuple[Population, ...]  # that all the batch's members have

    @classmethod
    def checked(cls, given: Any, model: Model, dynamics: Dynamics) -> "Extinction":
        levels = np.zeros(len(model.species))
        if isinstance(given, Mapping):
            known = {name: (i,) for i, name in enumerate(model.species)} | dynamics.populations
            for name, value in given.items():
                if name not in known:
                    raise unknown("population in extinct_below,", name, known)
                if np.ndim(level := finite_numbers(value, f"extinct_below of {name}")):
                    raise InputError(f"extinct_below of {name} must be one density.")
                levels[list(known[name])] = level
        else:
            numbers = finite_numbers(model.ordered(given), "extinct_below")
            if numbers.shape not in ((), levels.shape):
                raise InputError(
                    "extinct_below must be one density, one for each variable, or a dict by name."
                )
            levels[:] = numbers
        if (levels < 0).any():
            raise InputError("extinct_below must be a positive density, or 0 for no threshold.")
        return cls(tuple(levels.tolist()), tuple(dynamics.populations.values()))

    def record(self) -> float | list[float]:
        return self.levels[0] if len(set(self.levels)) == 1 else list(self.levels)

    def floors(self, dynamics: Dynamics, dtype: np.dtype) -> Floors | None:
        """One form of the model may have further populations, and its safe form has fewer."""
        own = [one for one in dynamics.populations.values() if max(one) < len(self.levels)]
        covered = {i for one in own for i in one}
        own += [one for one in self.populations if not covered.issuperset(one)]
        levels = {one: max(self.levels[i] for i in one) for one in sorted(own, key=len)}
        levels = {one: level for one, level in levels.items() if level > 0}
        return (
            Floors(np.log(list(levels.values())).astype(dtype), tuple(levels)) if levels else None
        )
