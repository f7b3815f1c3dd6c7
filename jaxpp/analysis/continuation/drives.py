"""The period of the forcing or the pulses, which may itself move with the parameter."""

from dataclasses import dataclass

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.continuation.records import Axis
from jaxpp.analysis.continuation.steady_branches import SAMPLES
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.ensemble import members_of
from jaxpp.engine.options import Plan
from jaxpp.errors import InputError


@dataclass(frozen=True)
class Drive:
    """The period is `factor` times the parameter to the `power` 0, 1 or -1."""

    factor: float
    power: int

    def period(self, value: float) -> float:
        return self.factor * value**self.power


def drive_of(bound: BoundModel, axis: Axis, plan: Plan) -> Drive | None:
    if (model := bound.model).autonomous:
        return None
    values = axis.value(np.array(SAMPLES))
    members = members_of(model, np.zeros((len(values), len(model.species))), {axis.name: values})
    periods = forcing.periods(bound.dynamics, plan, members)
    for power in (0, 1, -1)[: 3 if axis.low > 0 else 1]:
        if np.allclose(factors := periods / values**power, factors[0], rtol=1e-12, atol=0):
            return Drive(float(factors[0]), power)
    raise InputError(
        f"{model.name} depends on time without one fixed period, or one in proportion to "
        f"{axis.name} or its inverse, so it has no branches to follow. Use pp.orbit_diagram or "
        "pp.regimes, or make the parameters constant."
    )
