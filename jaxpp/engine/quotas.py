"""The cores and the memory that this process may use: the machine's, a container's or a job's."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from jaxpp.errors import TooLargeError

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CORES_OF_A_JOB = ("SLURM_CPUS_PER_TASK", "NCPUS", "PBS_NP", "LSB_DJOB_NUMPROC", "NSLOTS")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders whose limits bind this process: its own group's, and all above it."""
    own = [""]
    with contextlib.suppress(OSError, ValueError):
        entries = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        own += [path for _, names, path in entries if controller in names.split(",") or not names]
    for root in (_GROUPS, _GROUPS / controller):
        for path in map(Path, own):
            yield from (root / str(part).lstrip("/") for part in (path, *path.parents))


@functools.cache
def _group_cores() -> float:
    shares = [math.inf]
    for folder in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                shares.append(int(quota) / int(period))
    return min(share for share in shares if share > 0)


def _setting(name: str) -> float:
    text = os.environ.get(name, "")
    return (int(text) if text.isdecimal() else 0) or math.inf


def cores() -> int:
    """The number of threads that are worth running."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _group_cores(), *map(_setting, _CORES_OF_A_JOB)))


@functools.cache
def _group_memory() -> int:
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError, OSError):
                sizes.append(int((folder / name).read_text()))
    return min(sizes, default=16 * 2**30)


def machine_memory() -> int:
    """In bytes."""
    by_cores = _setting("SLURM_MEM_PER_CPU") * _setting("SLURM_CPUS_ON_NODE")
    return int(min(_group_memory(), 2**20 * min(_setting("SLURM_MEM_PER_NODE"), by_cores)))


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise if `needed` bytes are more than three quarters of the machine's memory."""
    if needed > 1e8 and needed > 0.75 * machine_memory():
        raise TooLargeError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{machine_memory() / 1e9:.1f} GB. {fix}"
        )
