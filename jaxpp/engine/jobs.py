"""A batched computation as chunks of members, done here or by an executor's workers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from jaxpp.engine import remote
from jaxpp.engine.devices import devices_for
from jaxpp.engine.ensemble import Ensemble, Members
from jaxpp.engine.options import Plan
from jaxpp.engine.progress import progress_bar
from jaxpp.engine.quotas import cores, machine_memory, require_memory
from jaxpp.engine.records import fields_of
from jaxpp.engine.remote import Span
from jaxpp.engine.retries import Made, with_stiff_fallback

_CHUNK_BYTES = 2**25
_MOST_IN_ONE_PIECE = 2**28  # bytes of a result that is then not copied together from chunks
_TASKS = 4096  # enough to keep a thousand workers busy
_SMALLEST_TASK, _SMALLEST_GPU_TASK = 16, 2**14
_BLOCK = 128  # members


@dataclass(frozen=True)
class Job(Generic[Made]):
    """`compute(members, plan)` returns a `Solved`, or a dict of arrays with "status" among them."""

    compute: Callable[[Members, Plan], Made]
    ensemble: Ensemble
    plan: Plan
    member_bytes: int = 0
    heavy: bool = False  # long runs: smaller chunks keep workers and the progress bar moving

    @property
    def _on_cpu(self) -> bool:
        return devices_for(self.plan.device)[0].platform == "cpu" and not self.plan.workers_device

    def _largest_chunk(self, most_bytes: int = _CHUNK_BYTES) -> int:
        on_cpu, devices = self._on_cpu, devices_for(self.plan.device)
        blocks = cores() * (16 if self.heavy else 256) if on_cpu else 2**11 * len(devices)
        affordable = most_bytes * (1 if on_cpu else 16) // max(self.member_bytes * _BLOCK, 1)
        room = machine_memory() // max(16 * self.member_bytes, 1)  # a chunk is copied a few times
        return max(min(_BLOCK * min(blocks, max(affordable, cores())), room), 1)

    def chunk_of(self, smallest: int) -> int:
        """Members per unit of work; for an executor, as few as `smallest`."""
        if self.plan.chunk or self.plan.executor is None:
            return self.plan.chunk or self._largest_chunk()
        if not self._on_cpu:
            smallest = max(smallest, _SMALLEST_GPU_TASK)
        return min(
            smallest * max(self.ensemble.size // (_TASKS * smallest), 1), self._largest_chunk()
        )

    @property
    def chunk(self) -> int:
        return self.chunk_of(_SMALLEST_TASK)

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
        is_free = self.plan.executor is None and not self.plan.chunk and len(spans) > 1
        if is_free and size <= self._largest_chunk(_MOST_IN_ONE_PIECE):
            spans = [(0, size)]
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
        compute = functools.partial(with_stiff_fallback, self.compute)
        largest = self.plan.chunk or self._largest_chunk()
        return remote.results(compute, self.ensemble, self.plan, spans, largest)
