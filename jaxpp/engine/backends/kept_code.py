"""The compiler's code that this process has built or loaded, and what it could not."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxpp.engine.backends.interface import Request
from jaxpp.engine.backends.threads import WORKERS, outcome
from jaxpp.errors import NotCompilableError

_MOST_KEPT = 256
_Made = TypeVar("_Made")


class _Slot:
    """Holds a kernel's code, or why there is none. Two threads that want it compile it once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.code: Any = None
        self.obstacle: str | None = None


_SLOTS: collections.OrderedDict[Hashable, _Slot] = collections.OrderedDict()
_LOCK = threading.Lock()


def code_for(request: Request, make: Callable[..., _Made]) -> _Made:
    """What `make` builds from the request's recipe, or else a `NotCompilableError`."""
    key = (request.key, make)
    with _LOCK:
        slot = _SLOTS.get(key) or _SLOTS.setdefault(key, _Slot())
        _SLOTS.move_to_end(key)
        if len(_SLOTS) > _MOST_KEPT:
            _SLOTS.popitem(last=False)
    with slot.lock:
        if slot.code is None and slot.obstacle is None:
            task = functools.partial(_build, make, *request.recipe(), x64=jax.enable_x64.value)
            try:
                slot.code = outcome(WORKERS.submit(task))
            except NotCompilableError as error:
                slot.obstacle = str(error)
    if slot.obstacle is not None:
        raise NotCompilableError(slot.obstacle)
    return slot.code


def _build(make: Callable[..., _Made], *recipe: Any, x64: bool) -> _Made:
    with jax.enable_x64(x64):
        return make(*recipe)
