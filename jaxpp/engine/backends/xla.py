"""The back end for everything else: XLA, on blocks of members of one size."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpp.compiler.driver import is_out_of_memory
from jaxpp.engine.backends.interface import Task
from jaxpp.engine.backends.threads import WORKERS, outcome
from jaxpp.engine.devices import devices_for, shares
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.quotas import cores, machine_memory
from jaxpp.engine.stepping import methods

CPU_BLOCK = 64
NARROW_BLOCK = 16  # for implicit solvers, whose members are costly
_CACHED_NUMBERS = 2**20  # in a block of a model so large that a wider one gains nothing
# Variables. XLA shares out a block's larger linear systems among its own threads, and waits.
# When each of those threads is so waiting for another block, none is left to do the work.
_MOST_SOLVED_SIDE_BY_SIDE = 12
_ACCELERATOR_BLOCKS = (2**6, 2**18)  # the least and the most


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    """`tree` as NumPy arrays, with its floats in `dtype`."""

    def cast(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(cast, tree)


def block_size(
    device: Any, plan: Plan, members: Members, width: int | None, weight: int = 0, count: int = 1
) -> int:
    """On a CPU, what fits the cache, whatever the batch; and anywhere, what fits the memory.

    `weight` is how many numbers the model computes in one call, and `count` devices share the work.
    """
    species = members.position.shape[1]
    vector_bytes = 2 * 8 * (256 * species + 8 * weight)
    member_bytes = vector_bytes + 2 * 8 * 32 * species**2
    if device.platform == "cpu":
        usual = CPU_BLOCK if methods.is_explicit(plan.solver) else NARROW_BLOCK
        # Only implicit solvers and tangents, which narrow the block, hold matrices.
        needs = member_bytes if width or usual == NARROW_BLOCK else vector_bytes
        room = machine_memory() // (needs * (plan.threads or cores()))
        fitting = max(min(room, _CACHED_NUMBERS // max(weight, 1)), 1)
        return min(width or usual, usual, 2 ** (fitting.bit_length() - 1))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(memory // member_bytes, 1)
    most = min(_ACCELERATOR_BLOCKS[1], 2 ** (fitting.bit_length() - 1))
    wanted = max(shares(members.size, count, most), _ACCELERATOR_BLOCKS[0])
    return min(2 ** (wanted - 1).bit_length(), most)


def map_blocks(
    work: Callable[[Members, Any], Any],
    plan: Plan,
    members: Members,
    own: Any = (),
    width: int | None = None,
    weight: int = 0,
) -> Any:
    """`work(block, own)` over blocks of one size. Where memory runs out, the size is halved."""
    devices = devices_for(plan.device)
    size, on_cpu = (
        block_size(devices[0], plan, members, width, weight, len(devices)),
        devices[0].platform == "cpu",
    )
    threads = (plan.threads or max(cores(), len(devices))) if on_cpu else len(devices)
    solves_systems = not (methods.is_explicit(plan.solver) and plan.integrates)
    if on_cpu and solves_systems and members.position.shape[1] > _MOST_SOLVED_SIDE_BY_SIDE:
        threads = 1
    members, own = in_precision((members, own), plan.dtype)
    while True:
        try:
            share = size if on_cpu else shares(members.size, len(devices), size)
            return _Sweep(work, members, own, size, share).run(devices, threads)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or size <= (NARROW_BLOCK if on_cpu else 1):
                raise
            size //= 2


class Blocks:
    name = "xla"

    def run(self, task: Task) -> Any:
        return map_blocks(task.block, task.plan, task.members, task.own, task.width, task.weight)


@dataclass
class _Sweep:
    """One pass over the members, with threads that each take the next block."""

    work: Callable[[Members, Any], Any]
    members: Members
    own: Any
    size: int
    share: int  # members in a block; the rest of it is padding

    def __post_init__(self) -> None:
        self.lock = threading.Lock()
        self.results: Any = None

    def launch(self, start: int) -> None:
        count = min(self.share, self.members.size - start)
        # A short block repeats its last member, so that no new shape is compiled.
        padded: Any = slice(start, start + count)
        if count < self.size:
            padded = start + np.minimum(np.arange(self.size), count - 1)
        result = self.work(self.members.pick(padded), jax.tree.map(lambda a: a[padded], self.own))
        leaves, structure = jax.tree.flatten(result)
        leaves = [np.asarray(leaf) for leaf in leaves]
        with self.lock:
            if self.results is None:
                whole = [np.empty((self.members.size, *a.shape[1:]), a.dtype) for a in leaves]
                self.results = (whole, structure)
        for target, leaf in zip(self.results[0], leaves):
            target[start : start + count] = leaf[:count]

    def drain(self, starts: Iterator[int], device: Any, x64: bool) -> None:
        with jax.default_device(device), jax.enable_x64(x64):
            for start in starts:
                self.launch(start)

    def run(self, devices: Sequence[Any], threads: int) -> Any:
        blocks, x64 = range(0, self.members.size, self.share), jax.enable_x64.value
        starts = iter(blocks)
        try:
            for future in [
                WORKERS.submit(
                    functools.partial(self.drain, starts, devices[i % len(devices)], x64)
                )
                for i in range(min(threads, len(blocks)))
            ]:
                outcome(future)
        finally:
            for _ in starts:  # after Ctrl-C or an error, leave the threads nothing to take
                pass
        return jax.tree.unflatten(self.results[1], self.results[0])
