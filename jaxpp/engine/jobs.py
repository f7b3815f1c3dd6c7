"""A batched computation as chunks of members, done here or by an executor's workers."""

import concurrent.futures
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxpp.engine import backends
from jaxpp.engine.blocks import devices_for
from jaxpp.engine.ensemble import Ensemble, Members
from jaxpp.engine.memory import require_memory
from jaxpp.engine.options import Plan
from jaxpp.engine.progress import progress_bar
from jaxpp.engine.records import Solved, fields_of
from jaxpp.engine.status import Status
from jaxpp.engine.stepping import solvers
from jaxpp.engine.threads import cores
from jaxpp.errors import JaxppError, WorkerError

Made = TypeVar("Made", bound=Solved | dict[str, Any])
Span = tuple[int, int]

_CHUNK_BYTES = 2**25
_BLOCK = 128  # a chunk is a multiple of this many members


def with_stiff_fallback(
    compute: Callable[..., Made], members: Members, plan: Plan, *own: Any
) -> Made:
    """`compute(members, plan, *own)`, with stiff members redone implicitly and marked."""
    result = compute(members, plan, *own)
    arrays = fields_of(result)
    stiff = arrays["status"] == Status.STIFF
    arrays["stiff"] = stiff | arrays.get("stiff", False)
    if stiff.any():
        again = replace(plan, solver=solvers.implicit(), chosen_solver=True)
        own = jax.tree.map(lambda values: values[stiff], own)
        for name, values in fields_of(compute(members.pick(stiff), again, *own)).items():
            if name != "stiff" and values is not None:
                arrays[name][stiff] = values
    return result


@dataclass(frozen=True)
class Job(Generic[Made]):
    """`compute(members, plan)` returns a `Solved`, or a dict of arrays with "status" among them."""

    compute: Callable[[Members, Plan], Made]
    ensemble: Ensemble
    plan: Plan
    member_bytes: int = 0
    heavy: bool = False  # long runs: smaller chunks keep workers and the progress bar moving

    @property
    def chunk(self) -> int:
        if self.plan.chunk:
            return self.plan.chunk
        on_cpu = devices_for(self.plan.device)[0].platform == "cpu"
        blocks = 2**13 if not on_cpu else cores() * (16 if self.heavy else 256)
        affordable = _CHUNK_BYTES * (1 if on_cpu else 16) // max(self.member_bytes * _BLOCK, 1)
        if self.plan.executor is not None:
            blocks = min(blocks, self.ensemble.size // (32 * _BLOCK))
        return _BLOCK * max(min(blocks, max(affordable, cores())), 1)

    def spans(self, chunk: int | None = None) -> list[Span]:
        """The first and past-the-last member of each chunk."""
        chunk, size = chunk or self.chunk, self.ensemble.size
        return [(start, min(start + chunk, size)) for start in range(0, size, chunk)]

    def results(self, spans: Sequence[Span]) -> Iterator[tuple[Span, Made]]:
        """Each chunk's arrays as they are finished, in any order."""
        done = self.ensemble.size - sum(stop - start for start, stop in spans)
        with progress_bar(self.plan.progress, self.ensemble.size) as report:
            for span, arrays in (self._local if self.plan.executor is None else self._remote)(
                spans
            ):
                yield span, arrays
                done += span[1] - span[0]
                report(done)

    def run(self) -> Made:
        """All members' arrays, with the batch's shape in front."""
        size, spans, whole = self.ensemble.size, self.spans(), dict[str, np.ndarray]()
        what = f"The result for {size:,} members"
        require_memory(self.member_bytes * size, what, "Use fewer members.")
        for (start, stop), result in self.results(spans):
            for name, values in fields_of(result).items():
                if values is not None and len(spans) == 1:
                    whole[name] = values
                elif values is not None:
                    if name not in whole:
                        whole[name] = np.empty((size, *values.shape[1:]), values.dtype)
                    whole[name][start:stop] = values
        for name, values in whole.items():
            fields_of(result)[name] = values.reshape(self.ensemble.shape + values.shape[1:])
        return result

    def _local(self, spans: Sequence[Span]) -> Iterator[tuple[Span, Made]]:
        for span in spans:
            yield span, with_stiff_fallback(self.compute, self.ensemble.take(*span), self.plan)

    def _remote(self, spans: Sequence[Span]) -> Iterator[tuple[Span, Made]]:
        import cloudpickle

        executor = self.plan.executor
        workers = getattr(executor, "_max_workers", None) or cores()
        if hasattr(executor, "get_executor"):  # a Dask client
            workers = max(sum(executor.nthreads().values()), workers)
            executor = executor.get_executor(pure=False)
        # The executor owns the parallelism, so by default each task keeps to one thread.
        plan = replace(self.plan, executor=None, progress=None, threads=self.plan.threads or 1)
        # By value, so that models defined in a notebook reach a plain process pool too.
        task = cloudpickle.dumps((self.compute, plan))
        waiting, running = iter(spans), dict[Any, Span]()
        try:
            while True:
                for span in itertools.islice(waiting, 3 * workers - len(running)):
                    running[executor.submit(_work, task, self.ensemble.take(*span))] = span
                if not running:
                    return
                for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                    arrays, used = _outcome(future)
                    backends.note(used)
                    yield running.pop(future), arrays
        finally:
            for future in running:
                future.cancel()


def _outcome(future: Any) -> tuple[Any, set[str]]:
    try:
        return future.result()
    except JaxppError:
        raise
    except Exception as error:
        raise WorkerError(
            f"A worker failed ({type(error).__name__}: {str(error)[:200]}). Every worker "
            "needs this "
            "version of jaxpp. With store=, finished chunks are kept, and the same call resumes."
        ) from error


def _work(task: bytes, members: Members) -> tuple[Any, set[str]]:
    """Runs on a worker. `task` comes from the calling process, never from a file."""
    import cloudpickle

    if task not in _UNPACKED:
        _UNPACKED.clear()
    compute, plan = _UNPACKED.get(task) or _UNPACKED.setdefault(task, cloudpickle.loads(task))
    with backends.watching() as used:
        return with_stiff_fallback(compute, members, plan), used


_UNPACKED: dict[bytes, tuple[Callable[..., Any], Plan]] = {}
