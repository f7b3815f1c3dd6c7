"""Work in the hot loop that most steps do not need."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxpp.modeling.tracing.hints import briefly

Made = TypeVar("Made")


def in_any_member(condition: Array | bool) -> Array:
    """Under XLA, one answer for the whole block. In compiled lanes, each member's own."""
    from equinox.internal import unvmap_any  # slow to import, and needed only for tracing

    return unvmap_any(condition)


def when(needed: Array | bool, work: Callable[[Made], Made], value: Made) -> Made:
    """`work(value)`, or just `value` if no member of the block needs it.

    So `work` must itself leave alone the members that do not, and any loop in it must end soon.
    """
    return briefly(lambda: lax.cond(in_any_member(needed), work, lambda same: same, value))


def expecting(usual: float, is_usual: Array, value: Array) -> Array:
    """`value`, for which `usual` may stand if `is_usual`.

    The processor foresees the branch, so what comes after need not wait for either argument.
    """
    return when(~is_usual, lambda _: value, lax.full_like(value, usual))
