"""Fused kernels on GPUs: sharing out the members, and the check of a kernel's first results."""

import collections
import contextlib
import functools
import threading
import warnings
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpp.compiler import building, driver
from jaxpp.compiler.executable import kept_shapes
from jaxpp.compiler.resumable import WARP
from jaxpp.engine import devices, native
from jaxpp.engine.native import Request
from jaxpp.engine.options import Plan
from jaxpp.engine.records import fields_of
from jaxpp.engine.threads import WORKERS, outcome
from jaxpp.errors import JaxppWarning, NotCompilableError, callers_level

FEWEST_MEMBERS = 256  # fewer are quicker on a CPU, where they run unless a device was asked for
_MOST_MEMBERS, _MOST_BYTES = 2**18, 2**30  # on one GPU at a time
_CHECKED = 8
_SAID: set[str] = set()


def ordinals(plan: Plan, members: int) -> list[int]:
    """The GPUs to use, if any."""
    if members < FEWEST_MEMBERS and plan.device in (None, "auto") and not jax.default_device.value:
        return []
    found = map(devices.cuda_ordinal, devices.devices_for(plan.device))
    return list(dict.fromkeys(ordinal for ordinal in found if ordinal is not None))


@dataclass
class Code:
    """One kernel, and how it has fared."""

    fused: building.Fused
    proven: dict[int, driver.Loaded] = field(default_factory=dict)
    failure: str | None = None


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
        if isinstance(expected := native.run(few, self.plan), str):
            raise NotCompilableError(f"it cannot be checked, as the CPU cannot compile {expected}")
        gap = difference([array[chosen] for array in self.results], jax.tree.leaves(expected))
        if gap > tolerance(self.plan):
            raise _DisagreesError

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
            WORKERS.submit(functools.partial(self._drain, ordinal, span, jax.enable_x64.value))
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


def run(request: Request, plan: Plan, gpus: list[int]) -> Any:
    """The kernel's results, or as text what stands in their way. A failure is not tried again."""
    if isinstance(code := native.code_for(request, for_gpu), str):
        return code
    failure = code.failure
    if failure is None:
        try:
            return _Sweep(code, request, plan, gpus).run()
        except _DisagreesError:
            failure = code.failure = "its results differ from the CPU's"
        except Exception as error:
            cause = str(error).partition("\n")[0][:200]
            failure = "memory ran out"  # which may be free again at the next call
            if not driver.is_out_of_memory(error):
                failure = code.failure = f"{type(error).__name__}: {cause}"
    if failure not in _SAID and plan.backend != "llvm":
        _SAID.add(failure)
        warnings.warn(
            f"A fused GPU kernel failed ({failure}), so XLA takes its place, which is slower. It "
            "needs the extra cuda12 or cuda13; `jaxpp check-device` tells more.",
            JaxppWarning,
            stacklevel=callers_level(),
        )
    return f"for this GPU ({failure})"
