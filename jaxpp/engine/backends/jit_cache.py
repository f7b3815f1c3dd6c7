"""Keeping compiled code within the operating system's limits.

XLA maps memory for every fusion that it compiles, and Linux kills a process at about 65,000
mappings. A session that works through a few dozen models would get there.
"""

import contextlib
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

_FUNCTIONS: list[Any] = []
_KNOWN: set[Hashable] = set()
_LOCK = threading.Lock()


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, for code that `make_room` may drop."""
    _FUNCTIONS.append(jax.jit(function, **options))
    return _FUNCTIONS[-1]


def _is_crowded() -> bool:
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2
    return False


def make_room(key: Hashable) -> None:
    """Call before running code that is compiled once per `key`. What is dropped compiles again."""
    if key in _KNOWN:
        return
    with _LOCK:
        if key not in _KNOWN and _is_crowded():
            for function in _FUNCTIONS:
                function.clear_cache()
            _KNOWN.clear()
            gc.collect()
        _KNOWN.add(key)
