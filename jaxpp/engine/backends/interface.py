"""What a back end is, and what it is asked to do."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpp.compiler.executable import Port
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan

# A function of one member's arrays, those arrays' forms, and a name that says all that it computes.
Recipe = tuple[Callable[..., Any], list[Port], str | None]


class Request(NamedTuple):
    """A task in the compiler's terms. `key` stands for its code, and `recipe` is to build that."""

    key: Hashable
    recipe: Callable[[], Recipe]
    members: int
    inputs: list[np.ndarray]
    rows: dict[str, int]
    looped: int = 0  # variables, if the kernel suits loops over them; else 0


class Task(NamedTuple):
    """One kernel on some members. Each back end takes it in the form that suits it."""

    plan: Plan
    members: Members
    own: Any  # the kernel's arguments that differ between members
    request: Callable[[], Request]
    into: dict[str, np.ndarray]  # where a back end may write these fields itself
    block: Callable[[Members, Any], Any]  # runs some members, with their `own`, under `vmap`
    width: int | None  # of such a block, at most
    weight: int  # about how many numbers the model computes in one call
    suits_loops: bool  # whether its work is on whole vectors, with no matrices or series of its own


class Backend(Protocol):
    @property
    def name(self) -> str:
        """As a result records it."""

    def run(self, task: Task) -> Any:
        """NumPy arrays with a leading member axis, or a `NotCompilableError` with the cause."""
