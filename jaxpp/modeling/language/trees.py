"""A parsed expression as a tree, and its value one operation at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxpp.modeling.language.operations import OPERATORS, Operation

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Name:
    name: str
    index: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Application:
    operation: Operation
    arguments: tuple["Node", ...]


@dataclass(frozen=True, eq=False)
class Chain:
    """Operators of one precedence, from left to right. A long sum is not a deep one."""

    first: "Node"
    rest: tuple[tuple[str, "Node"], ...]


Node = float | Name | Application | Chain


def parts_of(node: Node) -> Iterator[Node]:
    """The node, and all below it."""
    yield node
    if isinstance(node, Application):
        for part in node.arguments:
            yield from parts_of(part)
    elif isinstance(node, Chain):
        for part in (node.first, *(part for _, part in node.rest)):
            yield from parts_of(part)


def value_of(node: Node, values: Values, known: dict[Node, Any]) -> Any:
    """`known` has the parts met so far: in a < b < c, two comparisons share b."""
    if isinstance(node, float):
        return node
    if isinstance(node, Name):
        return values[node.name][node.index] if node.index else values[node.name]
    if node not in known:
        if isinstance(node, Application):
            total = node.operation(jnp, *[value_of(a, values, known) for a in node.arguments])
        else:
            total = value_of(node.first, values, known)
            for symbol, part in node.rest:
                total = OPERATORS[symbol](jnp, total, value_of(part, values, known))
        known[node] = total
    return known[node]
