"""Models in discrete generations.

A map's structure is read from its change in one step, which has the zeros, the signs at zero and
the conserved totals that derivatives would have.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxpp.errors import InputError
from jaxpp.modeling.equations import Equations, as_vector
from jaxpp.modeling.events import Event, Jump
from jaxpp.modeling.members import values_for
from jaxpp.modeling.parameters import Params, is_traced


@dataclass(frozen=True)
class _Change:
    function: Any

    @property
    def is_text(self) -> bool:
        return getattr(self.function, "is_text", False)

    def __call__(self, t: Any, x: Array, p: Params) -> Array:
        return as_vector(self.function(t, x, p), x.dtype) - x


def change_of(following: Equations) -> Equations:
    """The next state less the present one."""
    if following.closes_over_tracers:
        raise InputError("A map cannot close over traced values. Use parameters.")
    return following.beside(_Change(following.function), following.size)


def require_whole(times: Any, what: str) -> None:
    if not is_traced(times) and (odd := np.ravel(times)[np.ravel(times) % 1 != 0]).size:
        raise InputError(
            f"A map moves in whole steps, but {what} {odd[0]:g}. Give whole numbers, as with range."
        )


def require_whole_events(
    events: Sequence[Event], jumps: Sequence[Jump], constants: Params, varied: Params
) -> None:
    for number, (event, jump) in enumerate(zip(events, jumps), 1):
        if event.at_rest is not None:
            raise InputError(f"Event {number} has at_rest, which a map cannot take. Use when.")
        if jump.times and not is_traced((constants, varied)):
            times = values_for(jump.times, 0.0, np.ones(jump.times.size), constants, varied)
            require_whole(
                times[..., :2] if jump.periodic else times, f"event {number} has the time"
            )
