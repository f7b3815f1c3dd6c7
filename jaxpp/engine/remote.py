"""Chunks of members on an executor's workers, however many there are and whenever they come."""

import asyncio
import collections
import concurrent.futures
import contextlib
import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxpp.engine.backends import detours, usage
from jaxpp.engine.ensemble import Ensemble, Members
from jaxpp.engine.options import Plan
from jaxpp.engine.quotas import cores
from jaxpp.engine.records import fields_of
from jaxpp.errors import JaxppError, WorkerError
from jaxpp.modeling.tracing.checking import unchecked

Span = tuple[int, int]
Compute = Callable[[Members, Plan], Any]

_TASKS_PER_WORKER = 3  # so that none waits for its next
_TASK_SECONDS = 0.3  # a task costs a scheduler some milliseconds, whatever its size
_RECOUNT_SECONDS = 0.5
_EXPECTED_WORKERS = 16  # while there is none: an adaptive cluster starts them for waiting tasks
_RESUME = "With store=, finished chunks are kept, and the same call resumes."


def _cause(error: BaseException) -> str:
    text = re.split(r"\bb['\"]", str(error))[0]  # Dask may quote the task, as bytes
    return f"{type(error).__name__}: {text[:200]}".removesuffix(": ")


def _lost(error: BaseException) -> WorkerError:
    return WorkerError(
        f"The cluster or executor was lost: it has closed, or does not answer ({_cause(error)}). "
        f"Start it again. {_RESUME}"
    )


@contextlib.contextmanager
def _reaching() -> Iterator[None]:
    """For a call of the executor. Each kind, and each release of Dask, fails in its own way."""
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        raise _lost(error) from error


class _Done(NamedTuple):
    result: Any
    used: set[str]
    seconds: float
    detours: list[detours.Detour]


class _Pool:
    """Any executor, with the number of its workers just now."""

    def __init__(self, executor: Any) -> None:
        is_client = hasattr(executor, "get_executor")
        with _reaching():
            self.executor = executor.get_executor(pure=False) if is_client else executor
        self.client: Any = executor if is_client else getattr(executor, "_client", None)
        self.running: dict[concurrent.futures.Future, list[Span]] = {}
        self.counted, self.count = -_RECOUNT_SECONDS, 0

    def workers(self) -> int:
        if time.monotonic() > self.counted + _RECOUNT_SECONDS:
            self.counted = time.monotonic()
            if hasattr(self.client, "nthreads"):
                with _reaching():
                    self.count = sum(self.client.nthreads().values()) or _EXPECTED_WORKERS
            else:  # one that does not say is given more for as long as it starts them all
                busy = sum(future.running() for future in self.running)
                self.count = getattr(self.executor, "_max_workers", None) or max(busy, cores())
        return self.count

    def submit(self, task: bytes, members: Members, bundle: list[Span]) -> None:
        with _reaching():
            self.running[self.executor.submit(_work, task, members)] = bundle

    def finished(self) -> set[concurrent.futures.Future]:
        """Waits a little. A lost scheduler ends no task, and only shows when it is asked."""
        done, _ = concurrent.futures.wait(self.running, _RECOUNT_SECONDS, "FIRST_COMPLETED")
        if not done:
            self.workers()
        # A pool that shuts down cancels its tasks, and wakes nobody who waits for them.
        return done | {future for future in self.running if future.cancelled()}

    def cancel(self) -> None:
        for future in self.running:
            with contextlib.suppress(Exception):  # the cluster may be gone
                future.cancel()


def results(
    compute: Compute, ensemble: Ensemble, plan: Plan, spans: Sequence[Span], largest: int
) -> Iterator[tuple[Span, Any]]:
    """Each chunk's result, in any order. Quick chunks share a task, of up to `largest` members."""
    import cloudpickle

    pool, waiting, size = _Pool(plan.executor), collections.deque(spans), 0.0
    # The executor owns the parallelism, so by default each task keeps to one thread.
    plan = replace(plan, executor=None, progress=None, threads=plan.threads or 1)
    plan = replace(plan, device=plan.workers_device or plan.device, workers_device=None)
    # By value, so that models defined in a notebook reach a plain process pool too.
    task = cloudpickle.dumps((compute, plan))
    try:
        while waiting or pool.running:
            while waiting and len(pool.running) < _TASKS_PER_WORKER * pool.workers():
                fair = (ensemble.size - waiting[0][0]) / (_TASKS_PER_WORKER * pool.workers())
                bundle = _adjacent(waiting, min(size, fair, largest))
                pool.submit(task, ensemble.take(bundle[0][0], bundle[-1][1]), bundle)
            for future in pool.finished():
                done, bundle = _outcome(future), pool.running.pop(future)
                size = (bundle[-1][1] - bundle[0][0]) * _TASK_SECONDS / max(done.seconds, 1e-6)
                usage.note(done.used)
                detours.announce(done.detours)
                for start, stop in bundle:
                    rows = slice(start - bundle[0][0], stop - bundle[0][0])
                    parts = {k: v[rows] for k, v in fields_of(done.result).items() if v is not None}
                    yield (start, stop), type(done.result)(**parts)
    finally:
        pool.cancel()


def _adjacent(waiting: collections.deque[Span], members: float) -> list[Span]:
    bundle = [waiting.popleft()]
    while waiting and waiting[0][0] == bundle[-1][1] and waiting[0][1] - bundle[0][0] <= members:
        bundle.append(waiting.popleft())
    return bundle


def _outcome(future: concurrent.futures.Future) -> _Done:
    try:
        return future.result()
    except JaxppError:
        raise
    except (concurrent.futures.CancelledError, asyncio.CancelledError) as error:
        raise _lost(error) from error
    except Exception as error:
        raise WorkerError(
            f"A worker failed ({_cause(error)}). Every worker needs this version of jaxpp. "
            f"{_RESUME}"
        ) from error


@unchecked
def _work(task: bytes, members: Members) -> _Done:
    """Runs on a worker. `task` comes from the calling process, never from a file."""
    import cloudpickle

    if task not in _UNPACKED:
        _UNPACKED.clear()
    compute, plan = _UNPACKED.get(task) or _UNPACKED.setdefault(task, cloudpickle.loads(task))
    start = time.perf_counter()
    with usage.watching() as used, detours.held_back() as taken:
        return _Done(compute(members, plan), used, time.perf_counter() - start, taken)


_UNPACKED: dict[bytes, tuple[Compute, Plan]] = {}
