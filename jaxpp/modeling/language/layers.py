"""Many or long expressions as a few operations on arrays.

Traced one number at a time, a web of 500 species would compile for minutes. So all operations of
one kind and depth are done together. What depends on the state is kept apart from what does not,
because the search for switches must see the forcing by itself.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.modeling.language.operations import FUNCTIONS, OPERATORS, Operation, is_small_whole
from jaxpp.modeling.language.trees import Application, Chain, Name, Node, Values

_LONGEST_IN_ORDER = 8  # a longer chain is regrouped into a tree, which changes only its rounding
_ASSOCIATIVE = (FUNCTIONS["min"][0], FUNCTIONS["max"][0])
_CONSTANTS, _SCALARS, _STATE = "constants", "scalars", "state"


class _Layer(NamedTuple):
    depth: int
    source: Any  # an operation, an array's name in a tuple, or one of the three names above
    on_state: tuple[bool, ...]  # for each argument
    exponent: float | None = None


class _Place(NamedTuple):
    layer: _Layer
    position: int


def _remainders(xp: Any, first: Array, *divisors: Array) -> Array:
    return lax.scan(lambda rest, by: (xp.mod(rest, by), None), first, xp.stack(divisors))[0]


class Layers:
    """The values of `outputs`. `defined` names expressions, each before its first use."""

    def __init__(
        self,
        outputs: Sequence[Node],
        shapes: Mapping[str, tuple[int, ...]],
        state: Sequence[str] = (),
        defined: Mapping[str, Node] | None = None,
    ) -> None:
        self.shapes, self.entries = shapes, collections.defaultdict[_Layer, dict[Any, int]](dict)
        on_state = _Layer(0, _STATE, (True,))
        self.places: dict[Node, _Place] = {
            Name(name): _Place(on_state, i) for i, name in enumerate(state)
        }
        for name, node in (defined or {}).items():
            self.places[Name(name)] = self._place(node)
        self.outputs = list(map(self._place, outputs))
        self.places.clear()

    def _add(self, layer: _Layer, entry: Any) -> _Place:
        entries = self.entries[layer]
        return _Place(layer, entries.setdefault(entry, len(entries)))

    def _apply(self, operation: Operation, *parts: _Place, exponent: float | None = None) -> _Place:
        depth = 1 + max(part.layer.depth for part in parts)
        on_state = tuple(any(part.layer.on_state) for part in parts)
        return self._add(_Layer(depth, operation, on_state, exponent), parts)

    def _tree(self, operation: Operation, parts: list[_Place]) -> _Place:
        parts = sorted(parts, key=lambda part: any(part.layer.on_state))
        while len(parts) > 1:
            pairs = [self._apply(operation, *pair) for pair in zip(parts[::2], parts[1::2])]
            parts = pairs + parts[2 * len(pairs) :]
        return parts[0]

    def _place(self, node: Node) -> _Place:
        if isinstance(node, float):
            return self._add(_Layer(0, _CONSTANTS, ()), node.hex())
        if node not in self.places:
            if isinstance(node, Chain):
                self.places[node] = self._chain(node)
            elif isinstance(node, Application):
                self.places[node] = self._call(node)
            elif node.index:
                position = int(np.ravel_multi_index(node.index, self.shapes[node.name]))
                self.places[node] = _Place(_Layer(0, (node.name,), ()), position)
            else:
                self.places[node] = self._add(_Layer(0, _SCALARS, ()), node.name)
        return self.places[node]

    def _call(self, node: Application) -> _Place:
        operation, last = node.operation, node.arguments[-1]
        if operation is OPERATORS["**"] and isinstance(last, float) and is_small_whole(last):
            return self._apply(operation, self._place(node.arguments[0]), exponent=last)
        parts = [self._place(argument) for argument in node.arguments]
        return (
            self._tree(operation, parts)
            if operation in _ASSOCIATIVE
            else self._apply(operation, *parts)
        )

    def _chain(self, node: Chain) -> _Place:
        total, run = self._place(node.first), list[tuple[str, _Place]]()
        for symbol, part in node.rest:
            if run and (symbol == "%") != (run[-1][0] == "%"):
                total, run = self._run(total, run), []
            run.append((symbol, self._place(part)))
        return self._run(total, run)

    def _run(self, total: _Place, run: list[tuple[str, _Place]]) -> _Place:
        # The search for switches cannot see into the loop that many remainders become.
        hides = run[0][0] == "%" and not any(total.layer.on_state)
        if len(run) <= _LONGEST_IN_ORDER or hides:
            for symbol, part in run:
                total = self._apply(OPERATORS[symbol], total, part)
            return total
        if run[0][0] == "%":
            return self._apply(_remainders, total, *(part for _, part in run))
        one, negate, divide = self._place(1.0), OPERATORS["negate"], OPERATORS["/"]
        inverse = {
            "-": lambda p: self._apply(negate, p),
            "/": lambda p: self._apply(divide, one, p),
        }
        parts = [inverse[symbol](part) if symbol in inverse else part for symbol, part in run]
        return self._tree(
            OPERATORS[{"-": "+", "/": "*"}.get(run[0][0], run[0][0])], [total, *parts]
        )

    def __call__(self, values: Values, state: Array | None = None) -> Array:
        """Shape (outputs,). `values` has every name but those of the state."""
        dtype = jnp.result_type(values["t"], 0.0)
        made: dict[_Layer, Any] = {}

        def array(layer: _Layer) -> Any:
            if layer not in made:
                made[layer] = (
                    state if layer.source == _STATE else jnp.ravel(values[layer.source[0]])
                )
            return made[layer]

        def gathered(places: Sequence[_Place]) -> Array:
            layers = list(dict.fromkeys(place.layer for place in places))
            sources = list(map(array, layers))
            starts = dict(zip(layers, np.cumsum([0, *map(len, sources)]).tolist()))
            positions = np.array([starts[layer] + position for layer, position in places], np.int32)
            pool = jnp.concatenate(sources)
            if (np.diff(positions) == 1).all():
                return lax.slice_in_dim(pool, int(positions[0]), int(positions[-1]) + 1)
            return pool.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)

        for layer in sorted(self.entries, key=lambda layer: layer.depth):
            entries = list(self.entries[layer])
            result: Array | np.ndarray
            if layer.source == _CONSTANTS:
                result = np.array(list(map(float.fromhex, entries)))
            elif layer.source == _SCALARS:
                result = jnp.stack([jnp.asarray(values[name], dtype) for name in entries])
            else:
                fixed = () if layer.exponent is None else (layer.exponent,)
                result = layer.source(jnp, *map(gathered, zip(*entries)), *fixed)
            made[layer] = jnp.asarray(result, dtype)
        return gathered(self.outputs)
