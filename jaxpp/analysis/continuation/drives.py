"""The period of the forcing or the pulses, which may itself move with the parameter."""

import itertools
import math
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
    """The period is `factor` times each parameter to its power, which is 0, 1 or -1."""

    factor: float
    powers: tuple[int, ...]

    def period(self, values: np.ndarray) -> float:
        """NaN where a parameter that sets it is not positive."""
        used = [(value, power) for value, power in zip(values, self.powers) if power]
        return self.factor * math.prod(v**power if v > 0 else np.nan for v, power in used)


def drive_of(bound: BoundModel, axes: tuple[Axis, ...], plan: Plan) -> Drive | None:
    if (model := bound.model).autonomous:
        return None
    if model.delays and (any(jump.times for jump in model.jumps) or len(axes) > 1):
        raise InputError(
            f"{model.name} has delays and {'pulses' if len(axes) == 1 else 'depends on time'}, "
            "and the cycles of such a model are not followed here. Use pp.orbit_diagram or "
            "pp.regimes, and pp.limit_cycle for the multipliers at one value."
        )
    values = {axis.name: axis.value(np.roll(SAMPLES, k)) for k, axis in enumerate(axes)}
    members = members_of(model, np.zeros((len(SAMPLES), len(model.species))), values)
    periods = forcing.periods(bound.dynamics, plan, members)
    for powers in itertools.product(*((0, 1, -1) if axis.low > 0 else (0,) for axis in axes)):
        factors = periods / math.prod(v**power for v, power in zip(values.values(), powers))
        if np.allclose(factors, factors[0], rtol=1e-12, atol=0):
            return Drive(float(factors[0]), powers)
    raise InputError(
        f"{model.name} depends on time without one fixed period, or one in proportion to "
        f"{' or '.join(values)} or its inverse, so it has no branches to follow. Use "
        "pp.orbit_diagram or pp.regimes, or make the parameters constant. Where the period of a "
        "pulse is varied, its `first` may be no later than that period."
    )


def beat_of(bound: BoundModel, axes: tuple[Axis, ...], drive: Drive | None) -> Drive | None:
    """What the periods of cycles are multiples of: the drive, or else a map's step."""
    return drive or (Drive(1.0, (0,) * len(axes)) if bound.model.is_map else None)
