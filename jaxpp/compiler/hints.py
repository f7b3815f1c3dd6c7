"""What a JAX program can tell the compiler. To XLA these are ordinary calls."""

from collections.abc import Callable
from typing import TypeVar

import jax

BRIEF = "with_brief_loops"
Made = TypeVar("Made")


def briefly(work: Callable[[], Made]) -> Made:
    """`work()`, whose loops are sure to end soon.

    A GPU thread cannot be stopped in them, so the values around them can stay in registers.
    """

    def with_brief_loops() -> Made:
        return work()

    return jax.jit(with_brief_loops)()
