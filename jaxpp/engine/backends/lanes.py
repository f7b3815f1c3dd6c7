"""The back end for CPUs: the compiler's machine code, with the members in its SIMD lanes."""

import functools
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpp.compiler import building
from jaxpp.compiler.executable import NO_GROUP, Launch
from jaxpp.compiler.ir import LONGEST_UNROLLED
from jaxpp.engine.backends.interface import Request, Task
from jaxpp.engine.backends.kept_code import code_for
from jaxpp.engine.backends.threads import WORKERS, outcome
from jaxpp.engine.coordinates.member import LARGEST_UNROLLED
from jaxpp.engine.options import Plan
from jaxpp.engine.quotas import cores, machine_memory
from jaxpp.engine.records import fields_of

# Waking a thread costs about as much as this many seconds of work.
_WORTH_HELP = 3e-4
# The caller's own thread takes part in launches shorter than this. It cannot see Ctrl-C meanwhile,
# so after `_UNWATCHED_OPERATIONS` it hands its work over.
_BRIEF = 0.02
_UNWATCHED_OPERATIONS = 10**9
_FEW = 8  # members of a large model, whose lanes then hold variables


class LaneCode:
    """One compiled kernel."""

    def __init__(self, built: building.Built) -> None:
        self.executable, self.structure = built
        self.tree = jax.tree.structure(built.structure)
        self.seconds_per_group = _BRIEF
        self.room = max(machine_memory() // (4 * self.executable.layout.workspace), 1)  # threads

    def __call__(self, request: Request, into: dict[str, np.ndarray], threads: int | None) -> Any:
        rows = {
            fields_of(self.structure)[name]: into.get(name, count)
            for name, count in request.rows.items()
        }
        launch = Launch(self.executable, request.members, request.inputs, rows)
        start = time.perf_counter()
        expected = self.seconds_per_group * launch.groups
        threads = min(threads or cores(), launch.groups, self.room) if expected > _WORTH_HELP else 1
        joins = expected < _BRIEF
        try:
            helpers = [WORKERS.submit(launch.work) for _ in range(threads - joins)]
            if joins:
                left = launch.work(_UNWATCHED_OPERATIONS // self.executable.layout.turn_cost)
                if left != NO_GROUP:
                    outcome(WORKERS.submit(functools.partial(launch.work, group=left)))
            for helper in helpers:
                if not (joins and helper.cancel()):
                    outcome(helper)
        except BaseException:
            launch.stop()
            raise
        self.seconds_per_group = (time.perf_counter() - start) * threads / max(launch.groups, 1)
        return jax.tree.unflatten(self.tree, launch.results)


@dataclass(frozen=True)
class _Build:
    width: int | None
    longest_unrolled: int

    def __call__(self, *recipe: Any) -> LaneCode:
        return LaneCode(building.build(*recipe, **vars(self)))


def _build_for(request: Request) -> _Build:
    """The width changes no bit of a result, so it may depend on the members."""
    if not request.looped:
        return _Build(None, LONGEST_UNROLLED)
    is_few = request.looped > LONGEST_UNROLLED and request.members <= _FEW
    return _Build(1 if is_few else None, LARGEST_UNROLLED)


def run(request: Request, plan: Plan, into: dict[str, np.ndarray] | None = None) -> Any:
    return code_for(request, _build_for(request))(request, into or {}, plan.threads)


class Lanes:
    name = "llvm"

    def run(self, task: Task) -> Any:
        return run(task.request(), task.plan, task.into)
