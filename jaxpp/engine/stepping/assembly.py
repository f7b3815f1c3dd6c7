"""The stepper that a model needs. This is the one place that knows the pieces, and their order."""

from typing import Any

from jaxpp.engine.stepping import breakpoints, methods
from jaxpp.engine.stepping.delays.stepper import DelayedFlow
from jaxpp.engine.stepping.domain import InDomain
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.events.stepper import Events
from jaxpp.engine.stepping.extinction import FiniteTimeExtinction
from jaxpp.engine.stepping.flow import Flow
from jaxpp.engine.stepping.interface import Setting, Stepper
from jaxpp.engine.stepping.losses import LossesAtFloors
from jaxpp.engine.stepping.maps.events import WholeEvents
from jaxpp.engine.stepping.maps.stepper import Map
from jaxpp.engine.stepping.noise.stepper import Barrier, Splitting


def driver_for(setting: Setting, solver: Any) -> Driver:
    """`solver` is a `methods.Method`, or a diffrax solver. In pure JAX, where XLA compiles for
    every new use, the automatic choice is the method that compiles soonest.

    What a wrapper does within a segment follows what the inner ones do, and what it does at a stop
    comes before them. So the order of a segment is: the solve, a breakpoint of the forcing, the
    noise, extinctions, events, losses, the domain, and last the solve's own health.
    """
    dynamics = setting.system.dynamics
    if dynamics.next:
        return Driver(setting, _of_a_map(setting))
    is_noisy = bool(dynamics.diffusion) and setting.system.draws_noise
    if dynamics.delays:
        solver = methods.with_past(solver)
    if solver == methods.AUTOMATIC:
        solver = (
            methods.LoopedPair(methods.LOW_ORDER.name) if dynamics.switches else methods.LOW_ORDER
        )
    stepper: Stepper = (DelayedFlow if dynamics.delays else Flow)(setting, solver)
    barriers: list[Barrier] = []
    if breakpoints.any_in(dynamics, setting.member.params):
        stepper = breakpoints.Breakpoints(setting, stepper)
    if conditions := breakpoints.in_conditions(dynamics, setting.member.params):
        stepper = breakpoints.Landmarks(setting, stepper, conditions)
    if setting.system.can_leave:
        stepper = InDomain(setting, stepper)
    if setting.accuracy.floors:  # inside the events, whose guards must judge a step as it is cut
        stepper = losses = LossesAtFloors(
            setting, stepper, isinstance(solver, methods.TaylorMethod)
        )
    if dynamics.is_hybrid:
        stepper = Events(setting, stepper, is_rough=is_noisy, stride=methods.stride_of(solver))
        barriers += stepper.barriers
    if dynamics.ending:
        stepper = FiniteTimeExtinction(setting, stepper)
    if is_noisy:
        barriers += [losses] if setting.accuracy.floors else []
        barriers += [setting.observer] if isinstance(setting.observer, Barrier) else []
        stepper = Splitting(setting, stepper, tuple(barriers))
    return Driver(setting, stepper)


def _of_a_map(setting: Setting) -> Stepper:
    stepper: Stepper = Map(setting)
    if setting.system.can_leave:
        stepper = InDomain(setting, stepper)
    if setting.accuracy.floors:
        stepper = LossesAtFloors(setting, stepper)
    return WholeEvents(setting, stepper) if setting.system.dynamics.jumps else stepper
