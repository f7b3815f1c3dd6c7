"""`jit` for functions whose first argument is a model's program."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

_MOST_KEPT = 128
Made = TypeVar("Made")


def jit_by_first(function: Callable[..., Made]) -> Callable[..., Made]:
    """As with `static_argnums=0`, but JAX would then keep thousands of models alive."""

    @functools.lru_cache(maxsize=_MOST_KEPT)
    def jitted(first: Hashable) -> Callable[..., Made]:
        return jax.jit(functools.partial(function, first))

    @functools.wraps(function)
    def call(first: Hashable, *others: Any) -> Made:
        return jitted(first)(*others)

    return call
