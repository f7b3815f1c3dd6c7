"""Saying, once, that work has left the compiler for a slower way, and why."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterable, Iterator

from jaxpp.errors import JaxppWarning, callers_level

Detour = tuple[str, str]  # what it concerns, and the message

_SAID: set[str] = set()
_HELD: contextvars.ContextVar[list[Detour] | None] = contextvars.ContextVar("held", default=None)


def announce(detours: Iterable[Detour]) -> None:
    """Warn of each whose subject has had no warning yet."""
    if (held := _HELD.get()) is not None:
        held.extend(detour for detour in detours if detour not in held)
        return
    for subject, message in detours:
        if subject not in _SAID:
            _SAID.add(subject)
            warnings.warn(message, JaxppWarning, stacklevel=callers_level())


@contextlib.contextmanager
def held_back() -> Iterator[list[Detour]]:
    """For a worker, whose warnings the user would not see. Its caller announces them."""
    token = _HELD.set(held := list[Detour]())
    try:
        yield held
    finally:
        _HELD.reset(token)


def to_xla(model_key: str, obstacle: str) -> Detour:
    """For a model that the compiler tried and could not take."""
    return model_key, (
        f"jaxpp's compiler cannot take {obstacle}, so XLA runs this model. The answers are the "
        "same, but they can take several times as long. Pass backend='xla' to mean that."
    )
