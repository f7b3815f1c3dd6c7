"""Cutting members into blocks of one size, and running those on cores or devices."""

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.solvers import Unrolled
from jaxpp.engine.system import LARGEST_UNROLLED
from jaxpp.errors import InputError

CPU_BLOCK = 128
NARROW_BLOCK = 16  # for implicit solvers and large models, whose members are costly
_ACCELERATOR_BLOCKS = (2**10, 2**14, 2**18)


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    """`tree` as NumPy arrays, with its floats in `dtype`."""

    def cast(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(cast, tree)


def devices_for(choice: Any) -> list[Any]:
    """The devices to use: by default all of JAX's preferred kind, so GPUs where there are any."""
    if choice is None or choice == "auto":
        default = jax.default_device.value
        return jax.local_devices() if default is None else devices_for(default)
    if isinstance(choice, jax.Device):
        return [choice]
    if isinstance(choice, list | tuple) and choice:
        return [device for part in choice for device in devices_for(part)]
    kind, _, index = str(choice).lower().partition(":")
    try:
        found = jax.local_devices(backend=kind)
        return [found[int(index)]] if index else found
    except (RuntimeError, ValueError, IndexError):
        known = ", ".join(f"{d.platform}:{d.id}" for d in jax.local_devices())
        raise InputError(
            f"There is no device {choice!r}; JAX sees {known}. For a GPU, install jaxpp with the "
            "extra cuda12 or cuda13."
        ) from None


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def usual_block(description: Path = Path("/proc/cpuinfo")) -> int:
    """Members per block on this CPU. Where vectors are half as wide, half the block is quicker."""
    with contextlib.suppress(OSError), description.open() as lines:
        flags = next((line.split() for line in lines if line.startswith("flags")), [])
        if "avx2" in flags and "avx512f" not in flags:
            return CPU_BLOCK // 2
    return CPU_BLOCK


def block_size(device: Any, plan: Plan, members: Members, width: int | None) -> int:
    """On a CPU, what fits the cache, whatever the batch; elsewhere, what fits the memory."""
    species = members.position.shape[1]
    if device.platform == "cpu":
        if not isinstance(plan.solver, Unrolled):
            return min(width or NARROW_BLOCK, NARROW_BLOCK)
        return width or (usual_block() if species <= LARGEST_UNROLLED else 2 * NARROW_BLOCK)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(memory // (2 * 8 * (256 * species + 32 * species**2)), 1)
    wanted = next((b for b in _ACCELERATOR_BLOCKS if b >= members.size), _ACCELERATOR_BLOCKS[-1])
    return min(wanted, 2 ** (fitting.bit_length() - 1))


def map_blocks(
    work: Callable[[Members, Any], Any],
    plan: Plan,
    members: Members,
    own: Any = (),
    width: int | None = None,
    row_members: int = 0,
    brief: bool = False,
) -> Any:
    """`work(block, own)` over blocks of one size. Where memory runs out, the size is halved.

    On a CPU `work` gets a row of blocks with up to `row_members`, which pays where a block is as
    quick as a launch. Its results may leave out the blocks that are not `used`. If a block is sure
    to be `brief`, the calling thread takes its share, since waking another costs as much.
    """
    devices = devices_for(plan.device)
    size = block_size(devices[0], plan, members, width)
    threads = plan.threads or max(cores() if devices[0].platform == "cpu" else 1, len(devices))
    members, own = in_precision((members, own), plan.dtype)
    in_rows = devices[0].platform == "cpu" and isinstance(plan.solver, Unrolled)
    row = max(row_members // size, 1) if in_rows else 1
    while True:
        try:
            return _Sweep(work, members, own, size, row).run(devices, threads, brief)
        except (jax.errors.JaxRuntimeError, MemoryError):
            if size <= (NARROW_BLOCK if devices[0].platform == "cpu" else 1):
                raise
            size //= 2


@dataclass
class _Sweep:
    """One pass over the members, with threads that each take the next block."""

    work: Callable[[Members, Any], Any]
    members: Members
    own: Any
    size: int
    row: int

    def __post_init__(self) -> None:
        self.blocks = -(-self.members.size // self.size)
        self.lock = threading.Lock()
        self.results: Any = None

    def shares(self, threads: int) -> Iterator[tuple[int, int]]:
        """The first block and the length of each row. They shorten, so all threads end together."""
        shares, left = [], self.blocks
        while left:
            length = min(-(-left // (2 * threads - 1)), self.row)
            shares.append((self.blocks - left, length))
            left -= length
        return iter(shares)

    def launch(self, first: int, length: int) -> None:
        start, whole_row = first * self.size, self.row * self.size
        count = min(length * self.size, self.members.size - start)
        # A short last block repeats its last member, so that no new shape is compiled.
        padded = (
            np.minimum(np.arange(start, start + whole_row), self.members.size - 1)
            if start + whole_row > self.members.size
            else slice(start, start + whole_row)
        )
        members = self.members.pick(padded)
        if self.row > 1:
            members = members._replace(used=np.arange(self.row) < length)
        result = self.work(members, jax.tree.map(lambda a: a[padded], self.own))
        leaves, structure = jax.tree.flatten(result)
        leaves = [np.asarray(leaf) for leaf in leaves]
        with self.lock:
            if self.results is None:
                whole = [np.empty((self.members.size, *a.shape[1:]), a.dtype) for a in leaves]
                self.results = (whole, structure)
        for target, leaf in zip(self.results[0], leaves):
            target[start : start + count] = leaf[:count]

    def drain(self, shares: Iterator[tuple[int, int]], device: Any, x64: bool) -> None:
        with jax.default_device(device), jax.enable_x64(x64):
            for share in shares:
                self.launch(*share)

    def run(self, devices: Sequence[Any], threads: int, brief: bool) -> Any:
        threads, x64 = min(threads, self.blocks), jax.enable_x64.value
        shares = self.shares(threads)
        tasks = [
            functools.partial(self.drain, shares, devices[i % len(devices)], x64)
            for i in range(threads)
        ]
        try:
            futures = [_WORKERS.submit(task) for task in tasks[brief:]]
            if brief:
                tasks[0]()
            for future in futures:
                future.result()
        finally:
            for _ in shares:  # after Ctrl-C or an error, leave the threads nothing to take
                pass
        return jax.tree.unflatten(self.results[1], self.results[0])


class _Workers:
    """Daemon threads, made as needed.

    Compiled code cannot be interrupted, so it stays off the main thread, and Ctrl-C works. Unlike
    a ThreadPoolExecutor's, these threads do not hold up the interpreter's exit.
    """

    def __init__(self) -> None:
        self.tasks: queue.SimpleQueue = queue.SimpleQueue()
        self.idle = threading.Semaphore(0)

    def submit(self, task: Callable[[], None]) -> Future:
        future: Future = Future()
        if not self.idle.acquire(blocking=False):
            threading.Thread(target=self.serve, daemon=True, name="jaxpp").start()
        self.tasks.put((task, future))
        return future

    def serve(self) -> None:
        while True:
            self.perform(*self.tasks.get())

    def perform(self, task: Callable[[], None], future: Future) -> None:
        try:
            task()
        except BaseException as error:
            self.idle.release()
            future.set_exception(error)
        else:
            self.idle.release()
            future.set_result(None)


_WORKERS = _Workers()
