"""Kernels as machine code from jaxpp's own compiler: which are, and how they share the cores."""

import collections
import functools
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpp.compiler import building
from jaxpp.compiler.executable import NO_GROUP, Launch, Port
from jaxpp.engine.devices import cuda_ordinal, devices_for
from jaxpp.engine.options import Plan
from jaxpp.engine.quotas import cores, machine_memory
from jaxpp.engine.records import fields_of
from jaxpp.engine.threads import WORKERS, outcome
from jaxpp.errors import NotCompilableError
from jaxpp.modeling.dynamics import Dynamics

MOST_SPECIES = 12  # beyond this, writing every entry out compiles slower than XLA's loops do
MOST_WITH_GROUPS = 24  # their equations are sparse
_MOST_KEPT = 256
_Made = TypeVar("_Made")
# Waking a thread costs about as much as this many seconds of work.
_WORTH_HELP = 3e-4
# The caller's own thread takes part in launches shorter than this. It cannot see Ctrl-C meanwhile,
# so after `_UNWATCHED_OPERATIONS` it hands its work over.
_BRIEF = 0.02
_UNWATCHED_OPERATIONS = 10**9


def is_wanted(dynamics: Dynamics, plan: Plan) -> bool:
    """Whether to try the compiler."""
    if plan.backend == "xla":
        return False
    device = devices_for(plan.device)[0]
    if device.platform == "cpu" or cuda_ordinal(device) is not None:
        most = MOST_WITH_GROUPS if dynamics.groups else MOST_SPECIES
        return plan.backend == "llvm" or dynamics.equations.size <= most
    if plan.backend == "llvm":
        raise refusal(f"code for a {device.device_kind}")
    return False


class Request(NamedTuple):
    """One call of a kernel. `key` stands for its code, and `recipe` is for building that."""

    key: Hashable
    recipe: Callable[[], tuple[Callable[..., Any], list[Port], str | None]]
    members: int
    inputs: list[np.ndarray]
    rows: dict[str, int]


def refusal(what: object) -> NotCompilableError:
    return NotCompilableError(
        f"The backend 'llvm' cannot compile {what}. Leave the backend at 'auto', which uses XLA "
        "for this."
    )


class Code:
    """One compiled kernel."""

    def __init__(self, built: building.Built) -> None:
        self.executable, self.structure = built
        self.tree = jax.tree.structure(built.structure)
        self.seconds_per_group = _BRIEF
        self.room = max(machine_memory() // (4 * self.executable.layout.workspace), 1)  # threads

    def __call__(
        self, members: int, inputs: Sequence[np.ndarray], rows: dict[str, int], threads: int | None
    ) -> Any:
        places = {fields_of(self.structure)[name]: count for name, count in rows.items()}
        launch, start = Launch(self.executable, members, inputs, places), time.perf_counter()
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


class _Slot:
    """Holds a kernel's code, or why there is none. Two threads that want it compile it once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.content: Any = None


_SLOTS: collections.OrderedDict[Hashable, _Slot] = collections.OrderedDict()
_LOCK = threading.Lock()


def for_cpu(*recipe: Any) -> Code:
    return Code(building.build(*recipe))


def code_for(request: Request, make: Callable[..., _Made]) -> _Made | str:
    """What `make` builds from the request's recipe, or what stands in its way."""
    key = (request.key, make)
    with _LOCK:
        slot = _SLOTS.get(key) or _SLOTS.setdefault(key, _Slot())
        _SLOTS.move_to_end(key)
        if len(_SLOTS) > _MOST_KEPT:
            _SLOTS.popitem(last=False)
    with slot.lock:
        if slot.content is None:
            task = functools.partial(_build, make, *request.recipe(), x64=jax.enable_x64.value)
            slot.content = outcome(WORKERS.submit(task))
        return slot.content


def _build(make: Callable[..., Any], *recipe: Any, x64: bool) -> Any:
    try:
        with jax.enable_x64(x64):
            return make(*recipe)
    except NotCompilableError as error:
        return str(error)


def run(request: Request, plan: Plan) -> Any:
    """The kernel's results, or as text what stands in their way."""
    if isinstance(code := code_for(request, for_cpu), str):
        return code
    return code(request.members, request.inputs, request.rows, plan.threads)
