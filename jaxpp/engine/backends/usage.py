"""Keeping track of which back ends run during a call."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator

_USED: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("used", default=None)


def note(backends: Iterable[str]) -> None:
    """Tell the calls under way that these have run."""
    if (used := _USED.get()) is not None:
        used.update(backends)


@contextlib.contextmanager
def watching() -> Iterator[set[str]]:
    """The back ends that run inside the block."""
    used = set[str]()
    token = _USED.set(used)
    try:
        yield used
    finally:
        _USED.reset(token)
        note(used)


def label(used: Iterable[str]) -> str | None:
    """ "llvm", "xla" or "llvm+xla"."""
    return "+".join(sorted(used)) or None
