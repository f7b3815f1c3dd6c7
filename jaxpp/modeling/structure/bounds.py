"""The limits that a model's domain sets on single variables, such as a trait's extremes."""

from collections.abc import Iterator

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.structure.graph import Node, graph_of
from jaxpp.modeling.structure.limits import INF, Limits, Ranges, Span


def _is(node: Node, value: float) -> bool:
    return node.operation == "number" and node.data == value


def _comparisons(node: Node) -> Iterator[Node]:
    """Those that all hold where `node` is true."""
    parts = node.arguments
    if node.operation in ("lt", "le"):
        yield node
    elif node.operation in ("min", "mul"):
        for part in parts:
            yield from _comparisons(part)
    elif node.operation == "select" and _is(parts[1], 0):
        yield from _comparisons(parts[0])
    elif node.operation == "sum" and len(parts) == 2 and _is(parts[0], 1):  # a != 0
        equal = parts[1].arguments[0] if parts[1].operation == "neg" else node
        if equal.operation == "eq" and _is(equal.arguments[1], 0):
            yield from _comparisons(equal.arguments[0])


def bounds_from(domain: Equations | None, ranges: Ranges, size: int) -> list[Span]:
    """The widest that hold for every value in `ranges`."""
    bounds = [(-INF, INF)] * size
    limits = Limits(ranges, list(bounds))
    for condition in graph_of(domain) if domain else ():
        for lesser, greater in (node.arguments for node in _comparisons(condition)):
            if lesser.operation == "x" and not greater.support:
                low, high = bounds[lesser.data]
                bounds[lesser.data] = low, min(high, limits.of(greater).high)
            if greater.operation == "x" and not lesser.support:
                low, high = bounds[greater.data]
                bounds[greater.data] = max(low, limits.of(lesser).low), high
    return bounds
