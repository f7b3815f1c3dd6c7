"""The back end for NVIDIA's GPUs: fused kernels, whose first results are checked on the CPU."""

import collections
import contextlib
import functools
import threading
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpp.compiler import building, cards, cpu, driver, ptx
from jaxpp.compiler.executable import kept_shapes
from jaxpp.compiler.resumable import WARP
from jaxpp.engine import devices
from jaxpp.engine.backends import detours, lanes
from jaxpp.engine.backends.interface import Request, Task
from jaxpp.engine.backends.kept_code import code_for
from jaxpp.engine.backends.threads import WORKERS, outcome
from jaxpp.engine.options import Plan
from jaxpp.engine.quotas import cores
from jaxpp.engine.records import fields_of
from jaxpp.errors import DeviceError, NotCompilableError

_MOST_MEMBERS, _MOST_BYTES = 2**18, 2**30  # on one GPU at a time
_CHECKED = 8
_FEWEST_FOR_AN_UNKNOWN_CARD = 256


def fewest_members(ordinal: int, plan: Plan) -> int:
    """Fewer than these are quicker on the CPU."""
    try:
        lanes = (plan.threads or cores()) * cpu.host().vector_bytes // plan.dtype.itemsize
        return cards.fewest_members(driver.card(ordinal), plan.dtype, lanes)
    except Exception:  # a launch will fail too, and say why
        return _FEWEST_FOR_AN_UNKNOWN_CARD


def ordinals(plan: Plan, members: int) -> list[int]:
    """The GPUs to use, if any. A small batch stays on the CPU, unless a device was asked for."""
    found = map(devices.cuda_ordinal, devices.devices_for(plan.device))
    gpus = list(dict.fromkeys(ordinal for ordinal in found if ordinal is not None))
    if plan.device not in (None, "auto") or jax.default_device.value:
        return gpus
    worth_it = members >= WARP and any(members >= fewest_members(gpu, plan) for gpu in gpus)
    return gpus if worth_it else []


@dataclass
class Code:
    """One kernel, and how it has fared on each GPU."""

    fused: building.Fused
    proven: dict[int, driver.Loaded] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)


def for_gpu(*recipe: Any) -> Code:
    return Code(building.build_for_gpu(*recipe))


def difference(found: list[np.ndarray], expected: list[np.ndarray]) -> float:
    """Infinite where only one of them is finite."""
    largest = 0.0
    for a, b in ((a.astype(float), b.astype(float)) for a, b in zip(found, expected, strict=True)):
        differ = (a != b) & ~(np.isnan(a) & np.isnan(b))
        with np.errstate(all="ignore"):
            gaps = abs(a[differ] - b[differ]) / (1 + abs(b[differ]))
        largest = max(largest, np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))
    return float(largest)


def tolerance(plan: Plan) -> float:
    """Both round every operation alike, but for subnormal numbers."""
    return 1e-9 if plan.dtype == np.float64 else 1e-4


class _DisagreesError(Exception):
    pass


class _CardError(Exception):
    """One GPU failed. The cause of this exception says how."""

    def __init__(self, ordinal: int) -> None:
        self.ordinal = ordinal


class _Sweep:
    """One pass over the members, with a thread for each GPU."""

    def __init__(self, code: Code, request: Request, plan: Plan, gpus: list[int]) -> None:
        self.code, self.request, self.plan, self.gpus = code, request, plan, gpus
        fused, count = code.fused, request.members
        rows = {fields_of(fused.structure)[name]: size for name, size in request.rows.items()}
        shapes = zip(kept_shapes(fused.outputs, rows), fused.outputs)
        self.results = [np.empty((count, *shape), port.dtype) for shape, port in shapes]
        fitting = max(_MOST_BYTES // driver.bytes_per_member(fused, self.results), WARP)
        share = devices.shares(count, len(gpus), min(fitting, _MOST_MEMBERS))
        self.waiting = collections.deque((i, min(i + share, count)) for i in range(0, count, share))
        self.halt = threading.Event()

    def _inputs(self, members: Any) -> list[np.ndarray]:
        pairs = zip(self.request.inputs, self.code.fused.inputs)
        return [array[members] if port.own else array for array, port in pairs]

    def _prove(self, start: int, stop: int) -> None:
        chosen = np.unique(np.linspace(start, stop - 1, _CHECKED).astype(int))
        few = self.request._replace(members=len(chosen), inputs=self._inputs(chosen))
        expected = lanes.run(few, self.plan)
        gap = difference([array[chosen] for array in self.results], jax.tree.leaves(expected))
        if gap > tolerance(self.plan):
            raise _DisagreesError

    def _serve(self, ordinal: int, span: tuple[int, int], x64: bool) -> None:
        try:
            self._drain(ordinal, span, x64)
        except Exception as error:
            if driver.is_lost():
                raise DeviceError(
                    f"A fused kernel faulted on GPU {ordinal}, and CUDA now fails for this whole "
                    "process. Start Python or the command again, with backend='xla' or "
                    f"device='cpu'. CUDA says: {error}"
                ) from error
            raise _CardError(ordinal) from error

    def _drain(self, ordinal: int, span: tuple[int, int], x64: bool) -> None:
        loaded = self.code.proven.get(ordinal) or driver.Loaded(self.code.fused, ordinal)
        own = [span]
        while own and not self.halt.is_set():
            start, stop = own.pop()
            try:
                results = [array[start:stop] for array in self.results]
                loaded.run(self._inputs(slice(start, stop)), results, self.halt)
            except Exception as error:
                if not driver.is_out_of_memory(error) or stop - start <= WARP:
                    raise
                own += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
                continue
            if ordinal not in self.code.proven and not self.halt.is_set():
                with jax.enable_x64(x64):
                    self._prove(start, stop)
                self.code.proven[ordinal] = loaded
            with contextlib.suppress(IndexError):
                own = own or [self.waiting.popleft()]

    def _halt_if_failed(self, task: Future) -> None:
        if task.exception():
            self.halt.set()

    def run(self) -> Any:
        firsts = [self.waiting.popleft() for _ in self.gpus[: len(self.waiting)]]
        tasks = [
            WORKERS.submit(functools.partial(self._serve, ordinal, span, jax.enable_x64.value))
            for ordinal, span in zip(self.gpus, firsts)
        ]
        try:
            for task in tasks:
                task.add_done_callback(self._halt_if_failed)
            for task in tasks:
                outcome(task)
        finally:
            self.halt.set()
        return jax.tree.unflatten(jax.tree.structure(self.code.fused.structure), self.results)


def _explained(error: BaseException | None, ordinal: int) -> str:
    if isinstance(error, _DisagreesError):
        return "its results differ from the CPU's"
    if isinstance(error, ImportError):
        return f"{error}; install jaxpp with the extra cuda12 or cuda13"
    if error and driver.is_out_of_memory(error):
        return "memory ran out"
    with contextlib.suppress(Exception):
        card = driver.card(ordinal)
        if 10 * card.capability[0] + card.capability[1] < int(ptx.OLDEST.removeprefix("sm_")):
            return f"a {card.name} is older than {ptx.OLDEST}"
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def run(request: Request, plan: Plan, gpus: list[int]) -> Any:
    """The kernel's results from those GPUs that can run it.

    A GPU that has failed with this kernel is not tried again, unless it only lacked memory.
    """
    code = code_for(request, for_gpu)
    failures, results = {gpu: code.failures[gpu] for gpu in gpus if gpu in code.failures}, None
    while results is None and (left := [gpu for gpu in gpus if gpu not in failures]):
        try:
            results = _Sweep(code, request, plan, left).run()
        except _CardError as error:
            failures[error.ordinal] = _explained(error.__cause__, error.ordinal)
            if not driver.is_out_of_memory(error.__cause__ or error):
                code.failures[error.ordinal] = failures[error.ordinal]
    causes = "; ".join(f"GPU {gpu}: {failure}" for gpu, failure in sorted(failures.items()))
    if results is None:
        raise CardsFailedError(causes)
    if failures:
        detours.announce([_detour(causes, "the other GPUs go on")])
    return results


def _detour(causes: str, instead: str) -> detours.Detour:
    message = f"A fused GPU kernel failed ({causes}), so {instead}."
    return message, f"{message} `jaxpp check-device` tells more."


class CardsFailedError(NotCompilableError):
    """What stands in the way is every GPU, and not the model."""

    def __init__(self, causes: str) -> None:
        super().__init__(f"for this GPU ({causes})")
        self.detour = _detour(causes, "XLA takes over, which is slower")


@dataclass(frozen=True)
class Threads:
    gpus: list[int]  # CUDA's ordinals
    name = "llvm"

    def run(self, task: Task) -> Any:
        return run(task.request(), task.plan, self.gpus)
