"""Ending a member's run at the step that takes it out of the model's domain."""

from dataclasses import dataclass

from jaxpp.engine.status import Status
from jaxpp.engine.stepping.interface import Carry, Goal, Trial, Wrapper
from jaxpp.engine.system import System


@dataclass(frozen=True)
class _Edge:
    system: System

    cuts_steps = False

    def own(self, carry: Carry) -> None:
        return None

    def longest_step(self, own: None) -> None:
        return None

    def review(self, own: None, trial: Trial) -> tuple[None, Trial]:
        step = trial.step
        outside = self.system.is_outside(step.t1, step.end.position, step.member)
        return None, trial._replace(stops=trial.stops | (step.accepted & outside))


@dataclass(frozen=True)
class InDomain(Wrapper):
    def step(self, carry: Carry, goal: Goal) -> Carry:
        # After any guards, which may yet reject the step.
        monitors = (*goal.monitors, _Edge(self.setting.system))
        return self.inner.step(carry, goal._replace(monitors=monitors))

    def at_stop(self, carry: Carry) -> Carry:
        return self.inner.at_stop(self._inside(carry))

    def screened(self, carry: Carry) -> Carry:
        return self.inner.screened(self._inside(carry))

    def _inside(self, carry: Carry) -> Carry:
        member = self.setting.held(carry)
        outside = self.setting.system.is_outside(carry.t, carry.state.position, member)
        return carry.failing(outside, Status.LEFT_DOMAIN)
