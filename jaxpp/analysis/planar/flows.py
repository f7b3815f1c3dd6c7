"""A model's flow in both directions of time, from states to states."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpp.analysis.exponents.windows import run_windows
from jaxpp.analysis.settling.thresholds import RETURNS
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.crossings import Marks, find_crossings
from jaxpp.engine.ensemble import Members, members_of
from jaxpp.engine.options import Plan
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.variants import reversed_in_time

_RTOL = 1e-11
_MOST_STEPS = 30_000  # in one run


class Stretch(NamedTuple):
    """States at equal times, and the range between each two. NaN from a failure on."""

    y: np.ndarray  # (members, windows + 1, variables)
    low: np.ndarray  # (members, windows, variables)
    high: np.ndarray


@dataclass(frozen=True)
class Flow(BoundModel):
    plan: Plan

    def started(self, y: np.ndarray, varied: Params | None) -> Members:
        return members_of(self.model, to_position(self.dynamics, y), varied)

    def _states(self, members: Members, position: np.ndarray) -> np.ndarray:
        absent = np.isneginf(members.position)[:, None] & ~np.isnan(position)
        return to_state(self.dynamics, np.where(absent, -np.inf, position))

    def run(self, y: np.ndarray, length: object, varied: Params | None = None) -> Stretch:
        members = self.started(y, varied)
        run = run_windows(self.dynamics, self.plan, members, 0, 0, length)
        return Stretch(*(self._states(members, a) for a in (run.position, run.low, run.high)))

    def crossings(
        self, y: np.ndarray, marks: Marks, length: object, most: int, varied: Params | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times and states of the first few, padded with NaN. Levels are states too."""
        members = self.started(y, varied)
        if np.any(marks.height):
            level = to_position(self.dynamics, np.asarray(marks.level, float))
            marks = marks._replace(level=np.nan_to_num(level, neginf=0))
        run = find_crossings(
            self.dynamics, self.plan, members, marks, (0, 0, length), RETURNS, most
        )
        return run.t[:, :most], self._states(members, run.position[:, :most])


@dataclass(frozen=True)
class Flows:
    """`varied` has values of the parameters for which the backward structure must hold too."""

    bound: BoundModel
    plan: Plan
    varied: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def forward(self) -> Flow:
        plan = replace(self.plan, rtol=_RTOL, max_steps=_MOST_STEPS)
        return Flow(self.bound.model, self.bound.dynamics, plan)

    @cached_property
    def backward(self) -> Flow:
        """Most of its runs explode, and an implicit solver would only make that slower."""
        model = reversed_in_time(self.bound.model)
        varied = {name: own for name, own in self.varied.items() if name in model.constants}
        plan = replace(self.forward.plan, chosen_solver=True)
        return Flow(model, model.dynamics(varied).plain(), plan)

    def __getitem__(self, is_forward: bool) -> Flow:
        return self.forward if is_forward else self.backward
