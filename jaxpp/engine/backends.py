"""Recording in a result which back end ran its kernels."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

from jaxpp.engine.results import Result

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made", bound=Result)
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


def recorded(call: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """For a public call, whose result then has its `backend`."""

    @functools.wraps(call)
    def recording(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Made:
        with watching() as used:
            result = call(*arguments, **options)
        return result if result.backend else result.ran_on(label(used))

    return recording
