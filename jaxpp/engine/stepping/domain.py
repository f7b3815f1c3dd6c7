"""Ending a member's run at the step that takes it out of the model's domain."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxpp.engine.status import Status
from jaxpp.engine.stepping.interface import Carry, Effort, Goal, Scalar, Trial, Wrapper
from jaxpp.engine.system import System


class _Edge(NamedTuple):
    system: System

    def own(self, carry: Carry) -> None:
        return None

    def longest_step(self, own: None) -> None:
        return None

    def review(self, own: None, trial: Trial) -> tuple[None, Trial]:
        outside = self.system.is_outside(trial.t1, trial.state.position, trial.member)
        return None, trial._replace(stops=trial.stops | (trial.accepted & outside))


@dataclass(frozen=True)
class InDomain(Wrapper):
    def step(self, carry: Carry, goal: Goal) -> tuple[Carry, Effort]:
        # After any guards, which may yet reject the step.
        monitors = (*goal.monitors, _Edge(self.setting.system))
        return self.inner.step(carry, goal._replace(monitors=monitors))

    def at_stop(self, carry: Carry, until: Scalar, effort: Effort) -> Carry:
        member = self.setting.held(carry)
        outside = self.setting.system.is_outside(carry.t, carry.state.position, member)
        return self.inner.at_stop(carry.failing(outside, Status.LEFT_DOMAIN), until, effort)
