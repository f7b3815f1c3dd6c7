"""Refusing a result that cannot fit, before any work is done."""

import contextlib
import os
from pathlib import Path

from jaxpp.errors import TooLargeError


def machine_memory() -> int:
    """Bytes of memory on this machine, or in this container if that is less."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(sizes, default=16 * 2**30)


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise if `needed` bytes are more than three quarters of the machine's memory."""
    if needed > 1e8 and needed > 0.75 * machine_memory():
        raise TooLargeError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine_memory() / 1e9:.1f} GB. {fix}"
        )
