"""Which back end runs a task: the compiler's code where there can be any, and else XLA."""

import math
from typing import Any

from jaxpp.compiler.ir import MOST_ARGUMENTS, MOST_STEPS_IN_LOOPS
from jaxpp.engine.backends import detours, fused, usage
from jaxpp.engine.backends.interface import Backend, Task
from jaxpp.engine.backends.lanes import Lanes
from jaxpp.engine.backends.xla import Blocks
from jaxpp.engine.devices import cuda_ordinal, devices_for
from jaxpp.engine.options import Plan
from jaxpp.errors import NotCompilableError
from jaxpp.modeling.dynamics import Dynamics

# Up to these sizes every kernel is expected to compile, and one that does not gives a warning.
MOST_SPECIES = 12
MOST_WITH_GROUPS = 24  # their equations are sparse
# Up to these a model is light, and the compiler is tried for all its kernels.
MOST_TRIED = 32
_MOST_NUMBERS_TRIED = 4000  # that the model computes in one call
_MOST_PARAMETERS_TRIED = 200  # entries; each is an argument of every stage
# A heavier one is tried only on a CPU, for kernels that can be loops over its variables. It must be
# made of few operations on arrays, or else be small enough to be written out once.
_MOST_NUMBERS_WRITTEN_OUT = 10_000


def refusal(what: object) -> NotCompilableError:
    return NotCompilableError(
        f"The backend 'llvm' cannot compile {what}. Leave the backend at 'auto', which uses XLA "
        "for this."
    )


def is_small(dynamics: Dynamics) -> bool:
    return dynamics.equations.size <= (MOST_WITH_GROUPS if dynamics.groups else MOST_SPECIES)


def is_light(dynamics: Dynamics) -> bool:
    equations = dynamics.equations
    is_short = equations.size <= MOST_TRIED and equations.weight <= _MOST_NUMBERS_TRIED
    is_short &= sum(map(math.prod, equations.shapes.values())) <= _MOST_PARAMETERS_TRIED
    return is_short or is_small(dynamics)


def is_worth_trying(dynamics: Dynamics) -> bool:
    """For its trajectories, on a CPU."""
    equations = dynamics.equations
    if is_light(dynamics) or len(equations.jaxpr.eqns) <= MOST_STEPS_IN_LOOPS:
        return True
    arguments = 2 * equations.size + sum(map(math.prod, equations.shapes.values()))
    return equations.weight <= _MOST_NUMBERS_WRITTEN_OUT and arguments < MOST_ARGUMENTS


def tries_the_compiler(dynamics: Dynamics, plan: Plan, suits_loops: bool) -> bool:
    if plan.backend == "xla":
        return False
    device = devices_for(plan.device)[0]
    if device.platform == "cpu" or cuda_ordinal(device) is not None:
        in_loops = suits_loops and device.platform == "cpu" and is_worth_trying(dynamics)
        return plan.backend == "llvm" or in_loops or is_light(dynamics)
    if plan.backend == "llvm":
        raise refusal(f"code for a {device.device_kind}")
    return False


def _on(backend: Backend, task: Task) -> Any:
    result = backend.run(task)
    usage.note([backend.name])
    return result


def run(task: Task, dynamics: Dynamics) -> Any:
    """The task's results, from the quickest back end that takes it."""
    if tries_the_compiler(dynamics, task.plan, task.suits_loops):
        gpus = fused.ordinals(task.plan, task.members.size)
        try:
            return _on(fused.Threads(gpus) if gpus else Lanes(), task)
        except NotCompilableError as obstacle:
            if task.plan.backend == "llvm":
                raise refusal(obstacle) from None
            if isinstance(obstacle, fused.CardsFailedError):
                detours.announce([obstacle.detour])
            elif is_small(dynamics):
                detours.announce([detours.to_xla(dynamics.equations.key, str(obstacle))])
    return _on(Blocks(), task)
