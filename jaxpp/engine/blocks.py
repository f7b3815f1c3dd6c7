"""For XLA: cutting members into blocks of one size, and running those on cores or devices."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.quotas import cores, machine_memory
from jaxpp.engine.stepping import solvers
from jaxpp.engine.threads import WORKERS, outcome
from jaxpp.errors import InputError

CPU_BLOCK = 64
NARROW_BLOCK = 16  # for implicit solvers, whose members are costly
_CACHED_NUMBERS = 2**20  # in a block of a model so large that a wider one gains nothing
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


def block_size(
    device: Any, plan: Plan, members: Members, width: int | None, weight: int = 0
) -> int:
    """On a CPU, what fits the cache, whatever the batch; and anywhere, what fits the memory.

    `weight` is how many numbers the model computes in one call.
    """
    species = members.position.shape[1]
    vector_bytes = 2 * 8 * (256 * species + 8 * weight)
    member_bytes = vector_bytes + 2 * 8 * 32 * species**2
    if device.platform == "cpu":
        usual = CPU_BLOCK if solvers.is_explicit(plan.solver) else NARROW_BLOCK
        # Only implicit solvers and tangents, which narrow the block, hold matrices.
        needs = member_bytes if width or usual == NARROW_BLOCK else vector_bytes
        room = machine_memory() // (needs * (plan.threads or cores()))
        fitting = max(min(room, _CACHED_NUMBERS // max(weight, 1)), 1)
        return min(width or usual, usual, 2 ** (fitting.bit_length() - 1))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(memory // member_bytes, 1)
    wanted = next((b for b in _ACCELERATOR_BLOCKS if b >= members.size), _ACCELERATOR_BLOCKS[-1])
    return min(wanted, 2 ** (fitting.bit_length() - 1))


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
    size = block_size(devices[0], plan, members, width, weight)
    threads = plan.threads or max(cores() if devices[0].platform == "cpu" else 1, len(devices))
    members, own = in_precision((members, own), plan.dtype)
    while True:
        try:
            return _Sweep(work, members, own, size).run(devices, threads)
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

    def __post_init__(self) -> None:
        self.lock = threading.Lock()
        self.results: Any = None

    def launch(self, start: int) -> None:
        count = min(self.size, self.members.size - start)
        # A short last block repeats its last member, so that no new shape is compiled.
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
        blocks, x64 = range(0, self.members.size, self.size), jax.enable_x64.value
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
