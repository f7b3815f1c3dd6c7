"""All that decides a fit, in a form that a `Fit` can give back; and the objective that follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting import preparation
from jaxpp.fitting.observation import kinds
from jaxpp.fitting.observation.columns import Counting
from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.observation.observations import Observations
from jaxpp.fitting.problem import Problem
from jaxpp.fitting.process.filtering import Filter
from jaxpp.fitting.sized.counted import Counted
from jaxpp.fitting.sized.interface import Sized
from jaxpp.modeling.model import Model


def is_least_squares(noise: object, detection_limits: object, process_noise: bool) -> bool:
    """If not, the sizes of the noise are unknowns like the others."""
    return isinstance(noise, str) and detection_limits is None and not process_noise


@dataclass(frozen=True)
class Setup:
    models: tuple[Model, ...]  # of each series, with the first guesses
    data: Observations
    noise: str | Mapping[str, str]  # one kind, or several by column
    sizes: str  # see `ObservationNoise`
    settings: Mapping[str, Any]  # as `preparation.settings_of` gives them
    options: Mapping[str, Any]
    process_noise: bool = False

    @property
    def is_least_squares(self) -> bool:
        return is_least_squares(self.noise, self.data.limits, self.process_noise)

    @cached_property
    def counting(self) -> Counting:
        model = self.models[0]
        names = (*model.species, *self.data.expressions)
        return Counting.of(self.data, names, self.noise, self.sizes, tuple(model.params))

    def _stand_in(self) -> tuple[Observations, ObservationNoise]:
        """Data and one kind of noise, whose least-squares optimum is near this fit's."""
        data = self.data
        if data.limits is not None:
            data = replace(data, y=np.where(data.censored, data.limits / 2, data.y), limits=None)
        if isinstance(self.noise, str):
            return data, kinds.KINDS[self.noise](self.sizes)
        is_count = np.array([kind.counts for kind in self.counting.kinds])
        y = np.where(is_count & (data.y == 0), 0.5, data.y)
        return replace(data, y=y), kinds.KINDS["normal" if (y <= 0).any() else "lognormal"](
            self.sizes
        )

    def problem(self) -> Problem:
        return preparation.make_problem(self.models, *self._stand_in(), self.settings, self.options)

    def sized(self, problem: Problem) -> Sized:
        """The likelihood, with the noise's sizes as unknowns."""
        if not self.process_noise:
            return Counted(problem, self.counting)
        process = Filter.of(problem, self.counting)
        held = np.array(problem.unknowns.labels)[
            process.problem.unknowns.fixed & ~problem.unknowns.fixed
        ]
        for name in {label.partition("(")[0] for label in held} & set(
            self.settings["bounds"] or ()
        ):
            raise InputError(
                f"With process noise {name} begins at its first count, so its start has no bounds. "
                "Leave them out, or give the start with y0=."
            )
        if (count := int((~process.unknowns.fixed).sum())) >= process.scored.sum():
            raise InputError(
                f"The fit has {count} unknowns, with the noise's sizes, and {process.scored.sum()} "
                "counts after the first. It needs more counts than unknowns: change free=."
            )
        return process

    def with_scales(self, scales: Mapping[str, Any], **more: Any) -> "Setup":
        scales = {**self.settings.get("scales", {}), **scales}
        return replace(self, settings={**self.settings, "scales": scales, **more})
