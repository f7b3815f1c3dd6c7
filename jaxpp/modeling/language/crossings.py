"""The levels at which a model's events act, for the probabilities that ask about those same levels.

An event with `when = "rats < 2"` acts as the rats come to 2, so no path is ever seen below that.
Yet its condition has held, and `probability(lowest(rats) < 2)` must count the path.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from jaxpp.modeling.language.operations import COMPARISONS
from jaxpp.modeling.language.trees import Application, Chain, Name, Node, parts_of

_SYMBOLS = {COMPARISONS[symbol]: symbol for symbol in ("<", "<=", ">", ">=")}


class Crossings(NamedTuple):
    values: Mapping[str, float]  # of the parameters, so that a level may be named or written out
    pairs: frozenset[Hashable] = frozenset()  # the two sides of each, with the one that falls first

    @classmethod
    def of(cls, conditions: Iterable[Node], values: Mapping[str, float]) -> "Crossings":
        parts = (part for condition in conditions for part in parts_of(condition))
        comparisons = (p for p in parts if isinstance(p, Application) and p.operation in _SYMBOLS)
        return cls(values, frozenset(cls(values)._sides(one, {}) for one in comparisons))

    def _form(self, node: Node, inner: Mapping[str, Node]) -> Hashable:
        """Equal for expressions that are written alike. `inner` has those within the terms."""
        if isinstance(node, Application):
            return node.operation, *(self._form(part, inner) for part in node.arguments)
        if isinstance(node, Chain):
            rest = ((symbol, self._form(part, inner)) for symbol, part in node.rest)
            return self._form(node.first, inner), *rest
        if isinstance(node, Name) and node.name in inner:
            return self._form(inner[node.name], inner)
        return self.values.get(node.name, node) if isinstance(node, Name) else node

    def _sides(self, comparison: Application, inner: Mapping[str, Node]) -> tuple[Hashable, ...]:
        sides = tuple(self._form(side, inner) for side in comparison.arguments)
        return sides if "<" in _SYMBOLS[comparison.operation] else sides[::-1]

    def has(self, falling: Node, other: Node, inner: Mapping[str, Node]) -> bool:
        """Whether an event acts as the first comes down to the second."""
        return (self._form(falling, inner), self._form(other, inner)) in self.pairs

    def passed(self, condition: Node, inner: Mapping[str, Node]) -> Node:
        """The condition, with a path that is on an event's level taken to be just past it."""
        if isinstance(condition, Chain):
            rest = tuple((symbol, self.passed(part, inner)) for symbol, part in condition.rest)
            return Chain(self.passed(condition.first, inner), rest)
        if not isinstance(condition, Application):
            return condition
        if not (symbol := _SYMBOLS.get(condition.operation)):
            parts = tuple(self.passed(part, inner) for part in condition.arguments)
            return replace(condition, arguments=parts)
        sides = self._sides(condition, inner)
        if (sides in self.pairs) == (sides[::-1] in self.pairs):
            return condition
        return replace(condition, operation=COMPARISONS[symbol[0] + "=" * (sides in self.pairs)])
