"""Hundreds of scalar parameters as one vector, since XLA compiles code for each loose scalar."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

MOST_LOOSE = 100


class Entries(NamedTuple):
    """Part of a vector that has not been taken out yet."""

    vector: Array
    places: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Packed(Mapping):
    """Parameters by name: the scalars `names` in `vector`, and the arrays in `others`."""

    names: tuple[str, ...] = field(metadata={"static": True})
    vector: Array
    others: dict[str, Array]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    def lazily(self, name: str) -> Array | Entries:
        if name in self.others:
            return self.others[name]
        return Entries(self.vector, np.array(self._places[name]))

    def __getitem__(self, name: str) -> Array:
        return _taken(self.lazily(name))

    def __iter__(self) -> Iterator[str]:
        return iter((*self.names, *self.others))

    def __len__(self) -> int:
        return len(self.names) + len(self.others)


def _taken(value: Any) -> Any:
    if not isinstance(value, Entries):
        return value
    return value.vector[value.places if value.places.ndim else int(value.places)]


def _moved(step: Any, values: list[Any]) -> list[Entries] | None:
    """The results of a step that only unstacks or restacks entries of one vector."""
    name, shape = step.primitive.name, step.outvars[0].aval.shape if step.outvars else ()
    if name == "unstack" and not shape:
        return [Entries(_taken(values[0]), np.array(i)) for i in range(len(step.outvars))]
    if name not in ("stack", "concatenate", "broadcast_in_dim") or len(shape) != 1:
        return None
    if not all(isinstance(v, Entries) and v.vector is values[0].vector for v in values):
        return None
    places = np.hstack([value.places for value in values])
    return [Entries(values[0].vector, places)] if places.shape == shape else None


def evaluate(program: Any, inputs: Sequence[Any]) -> Array:
    """A program's one output. Entries that it stacks again are taken out in one go."""
    known = dict(zip([*program.jaxpr.constvars, *program.jaxpr.invars], [*program.consts, *inputs]))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for step in program.jaxpr.eqns:
        values = list(map(read, step.invars))
        results: Any = _moved(step, values)
        if results is None:
            settings = step.primitive.get_bind_params(step.params)
            results = step.primitive.bind(*map(_taken, values), **settings)
            results = results if step.primitive.multiple_results else [results]
        known.update(zip(step.outvars, results))
    return _taken(read(program.jaxpr.outvars[0]))
