"""Running a fused kernel on one GPU. This file makes all of jaxpp's calls of CUDA.

It works in the device's primary context, which JAX uses too, but on a stream and in memory of its
own. Contexts belong to threads, so each use begins by making that one current.
"""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxpp.compiler import cards, ptx
from jaxpp.compiler.building import Fused
from jaxpp.compiler.executable import address_of, rows_of
from jaxpp.compiler.resumable import WARP

FIRST_BUDGET = 20_000  # operations of each thread in a launch
LAUNCH_SECONDS = 0.1  # a desktop's watchdog allows 2
_MOST_BUDGET = 2**22  # then even a lone thread, which nothing slows down, takes about that long


def is_out_of_memory(error: BaseException) -> bool:
    """Before cuda.core 1.3, only the text says so. The last name is XLA's."""
    names = ("CUDA_ERROR_OUT_OF_MEMORY", "RESOURCE_EXHAUSTED")
    return isinstance(error, MemoryError) or any(name in str(error) for name in names)


@functools.cache
def card(ordinal: int) -> cards.Card:
    """The figures of the GPU that has this CUDA ordinal."""
    from cuda import core

    device = core.Device(ordinal)
    figures = device.properties
    return cards.Card(
        device.name,
        tuple(device.compute_capability),
        figures.multiprocessor_count,
        figures.max_threads_per_multiprocessor,
        figures.max_blocks_per_multiprocessor,
        1e3 * figures.clock_rate,
        figures.single_to_double_precision_perf_ratio,
    )


def is_lost() -> bool:
    """Whether the error that this thread has met lasts, as a fault in a kernel does."""
    try:
        from cuda.bindings import driver

        status, context = driver.cuCtxGetCurrent()
    except (ImportError, RuntimeError):  # CUDA never started here
        return False
    fine = driver.CUresult.CUDA_SUCCESS
    return status == fine and int(context) != 0 and driver.cuCtxSynchronize()[0] != fine


def bytes_per_member(fused: Fused, results: Sequence[np.ndarray]) -> int:
    own = sum(math.prod(port.shape) * port.dtype.itemsize for port in fused.inputs if port.own)
    return fused.layout.workspace // WARP + own + sum(array[:1].nbytes for array in results)


class Loaded:
    """A kernel on the GPU that has this CUDA ordinal."""

    def __init__(self, fused: Fused, ordinal: int) -> None:
        from cuda import core

        self.core, self.fused, self.ordinal = core, fused, ordinal
        core.Device(ordinal).set_current()
        self.library = core.ObjectCode.from_ptx(fused.code + b"\0")
        self.kernel = self.library.get_kernel(ptx.ENTRY)

    def run(
        self, inputs: Sequence[np.ndarray], results: Sequence[np.ndarray], halt: threading.Event
    ) -> None:
        """Fill `results`, unless told to `halt`. They must be contiguous."""
        members, device = len(results[0]), self.core.Device(self.ordinal)
        given, wanted, size = self._laid_out(members, inputs, results)
        device.set_current()
        with contextlib.closing(device.create_stream()) as stream, self._memory(size) as memory:
            self._copy(stream, memory, given, inward=True)
            if self._launched(stream, memory, members, halt):
                self._copy(stream, memory, wanted, inward=False)

    @contextlib.contextmanager
    def _memory(self, size: int) -> Iterator[Any]:
        """Not from `Device.allocate`, whose pool keeps it from JAX and from other processes."""
        from cuda.bindings import driver

        status, address = driver.cuMemAlloc(size)
        if status != driver.CUresult.CUDA_SUCCESS:
            raise RuntimeError(f"{status.name} while taking {size:,} bytes")
        try:
            yield self.core.Buffer.from_handle(int(address), size)
        finally:
            driver.cuMemFree(address)

    def _laid_out(
        self, members: int, inputs: Sequence[np.ndarray], results: Sequence[np.ndarray]
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray], int]:
        """The arrays that go in and come out, by their offsets in the launch's memory; its size."""
        layout = self.fused.layout
        head, words, end = np.zeros(layout.head, np.uint8), [], layout.head
        given, wanted = {0: head}, {}
        for array, port, offset in zip(inputs, self.fused.inputs, layout.shared, strict=True):
            rows, step = rows_of(array, port, members)
            words += [end, step]
            if not port.own:
                head[offset : offset + rows.nbytes] = np.frombuffer(rows.tobytes(), np.uint8)
            elif rows.size:
                given[end], end = rows, end + ptx.aligned(rows.nbytes)
        for array, port in zip(results, self.fused.outputs, strict=True):
            words += [end, array[:1].size] if math.prod(port.shape) else []
            if array.size:
                wanted[end], end = array, end + ptx.aligned(array.nbytes)
        head.view(np.int64)[: ptx.HEADER_WORDS + len(words)] = [0, end, *words]
        return given, wanted, end + layout.workspace * -(-members // WARP)

    def _copy(self, stream: Any, memory: Any, arrays: dict[int, np.ndarray], inward: bool) -> None:
        view = self.core.Buffer.from_handle  # a copy needs two buffers of one size
        for offset, array in arrays.items():
            there = view(int(memory.handle) + offset, array.nbytes)
            here = view(address_of(array), array.nbytes)
            source, target = (here, there) if inward else (there, here)
            target.copy_from(source, stream=stream)
        stream.sync()

    def _launched(self, stream: Any, memory: Any, members: int, halt: threading.Event) -> bool:
        """Launch until no thread stops short of its end, with a budget that follows the clock."""
        block = cards.threads_in_a_block(card(self.ordinal), members)
        config = self.core.LaunchConfig(grid=-(-members // block), block=block)
        budget, fresh, stops, before = FIRST_BUDGET, 1, np.zeros(1, np.int64), 0
        while not halt.is_set():
            start, numbers = time.perf_counter(), map(np.int64, (members, fresh, budget))
            self.core.launch(stream, config, self.kernel, memory, *numbers)
            stream.sync()
            self._copy(stream, memory, {0: stops}, inward=False)
            if stops[0] == before:
                return True
            growth = min(LAUNCH_SECONDS / max(time.perf_counter() - start, 1e-6), 4)
            budget, fresh, before = min(int(budget * growth) + 1, _MOST_BUDGET), 0, int(stops[0])
        return False
