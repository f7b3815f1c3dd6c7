"""Quantities: what is asked of a whole run, such as `mean(H*prey)` or the chance of a collapse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxpp.errors import InputError
from jaxpp.modeling.language.crossings import Crossings
from jaxpp.modeling.language.expressions import Parser, reading
from jaxpp.modeling.language.operations import COMPARISONS, OPERATORS
from jaxpp.modeling.language.tokens import Token
from jaxpp.modeling.language.trees import Application, Chain, Name, Node

KINDS = ("final", "mean", "integral", "lowest", "highest")
_CONDITIONS = {*COMPARISONS.values(), OPERATORS["not"]}


class Term(NamedTuple):
    """One number from a path. A quantity's tree holds it under its `name`."""

    kind: str
    expression: str

    @property
    def name(self) -> str:
        return f"{self.kind}({self.expression})"


class Vocabulary(NamedTuple):
    """A model's names."""

    shapes: Mapping[str, tuple[int, ...]]  # of all that an expression may use, t too
    constants: frozenset[str]  # those that are the same throughout a run
    variables: Sequence[str]
    groups: Mapping[str, Sequence[str]]  # each stands for its total
    crossings: Crossings


@dataclass(frozen=True, eq=False)
class Quantity:
    text: str
    node: Node
    terms: tuple[Term, ...]
    chances: Mapping[str, Node]  # the condition of each probability, by its name in the tree
    constants: frozenset[str]  # that it uses outside its terms

    @property
    def term(self) -> Term | None:
        """The one that is the whole quantity, if any."""
        return next((one for one in self.terms if self.node == Name(one.name)), None)

    @property
    def condition(self) -> Node | None:
        """That of the probability which is the whole quantity, if any."""
        return self.chances.get(self.node.name) if isinstance(self.node, Name) else None


class Constraint(NamedTuple):
    """`lower <= upper`; or `lower < upper`, or both equal."""

    text: str
    lower: Quantity
    upper: Quantity
    relation: str  # "<=", "<" or "=="
    meets_an_event: bool = False  # which acts as the two sides meet

    @property
    def subject(self) -> Quantity:
        """The side that comes from the run."""
        return self.upper if self.upper.terms and not self.lower.terms else self.lower


class _QuantityParser(Parser):
    def __init__(self, tokens: list[Token], text: str, words: Vocabulary) -> None:
        groups = {name: () for name in words.groups if name not in words.shapes}
        super().__init__(tokens, {**words.shapes, **groups}, words.variables)
        self.text, self.words, self.groups = text, words, groups
        self.inside = ""  # the term or the probability that is being read
        self.terms: list[Term] = []
        self.momentary: dict[str, Node] = {}  # the expressions of the terms that one state decides
        self.chances: dict[str, Node] = {}
        self.constants: set[str] = set()

    def atom(self) -> Node:
        word = self.next.text
        if word not in (*KINDS, "probability") or self.tokens[self.at + 1].text != "(":
            return super().atom()
        if self.inside in KINDS or self.inside == word:
            raise InputError(f"{word}(...) cannot stand inside {self.inside}(...)")
        outside, opened, self.inside = self.inside, self.tokens[self.at + 1], word
        first = self.at = self.at + 2
        node = self.nested(self.conditional)
        expression = " ".join(map(self._spelled, self.tokens[first : self.at]))
        self.close(opened)
        self.inside = outside
        if word in KINDS:
            self.terms.append(term := Term(word, expression))
            if word not in ("mean", "integral"):
                self.momentary[term.name] = node
            return Name(term.name)
        if not _is_a_condition(node):
            raise InputError("probability takes a condition, as in probability(lowest(x) < 2)")
        name = f"probability({expression})"
        self.chances[name] = self.words.crossings.passed(node, self.momentary)
        return Name(name)

    def _spelled(self, token: Token) -> str:
        name = token.kind == "name" and self.spelling(token.text)
        return f"({' + '.join(self.words.groups[name])})" if name in self.groups else token.text

    def at_a_time(self, variable: str) -> Node:
        raise InputError(
            f"a quantity cannot take {variable} at another time. Give a lagged value a name under "
            f"[definitions]; for a product, write {variable}*("
        )

    def name(self, token: Token) -> Node:
        node = super().name(token)
        if self.inside not in KINDS and isinstance(node, Name):
            if node.name not in self.words.constants:
                listed = ", ".join(f"{kind}({token.text})" for kind in KINDS)
                raise InputError(f"{token.text} changes during a run. Write one of {listed}")
            self.constants.add(node.name)
        return node

    def part(self, rule: Any) -> Quantity:
        """The quantity that `rule` reads from here on."""
        self.terms, self.chances, self.constants = [], {}, set()
        first, node = self.next.column, rule()
        text = self.text[first - 1 : self.next.column - 1].strip()
        terms = tuple(dict.fromkeys(self.terms))
        return Quantity(text, node, terms, self.chances, frozenset(self.constants))

    def constraints(self) -> list[Constraint]:
        found, left = [], self.part(self.sum)
        while symbol := self.accept("<", "<=", ">", ">=", "=="):
            right = self.part(self.sum)
            lower, upper = (right, left) if ">" in symbol else (left, right)
            text = f"{left.text} {symbol} {right.text}"
            crossings, relation = self.words.crossings, symbol.replace(">", "<")
            if relation == "<" and crossings.has(lower.node, upper.node, self.momentary):
                relation = "<="  # the event acts on that level, and may end the run there
            meets = crossings.has(upper.node, lower.node, self.momentary)
            found.append(Constraint(text, lower, upper, relation, meets))
            left = right
        if not found or self.next.text in ("or", "!="):
            raise InputError("a constraint compares two quantities, as in lowest(x) > 0.3")
        return found + self.constraints() if self.accept("and") else found

    def finish(self) -> None:
        if self.next.kind != "end":
            raise self.misplaced()


def _is_a_condition(node: Node) -> bool:
    if isinstance(node, Chain):
        return node.rest[0][0] in ("and", "or")
    if isinstance(node, Application):  # a < b < c is the least of two comparisons
        return node.operation in _CONDITIONS or all(map(_is_a_condition, node.arguments))
    return False


def _text(given: Any, where: str) -> str:
    if not isinstance(given, str):
        raise InputError(f'{where} must be text, such as "mean(prey)", not {str(given)[:60]}.')
    return given


def parse_quantity(text: Any, words: Vocabulary, where: str) -> Quantity:
    """`where` opens every error message."""
    with reading(_text(text, where), where) as tokens:
        parser = _QuantityParser(tokens, text, words)
        quantity = parser.part(parser.conditional)
        parser.finish()
    return quantity


def parse_constraints(text: Any, words: Vocabulary, where: str) -> list[Constraint]:
    """A text has several if it joins them by `and`, or reads like `1 < mean(x) < 2`."""
    with reading(_text(text, where), where) as tokens:
        parser = _QuantityParser(tokens, text, words)
        constraints = parser.constraints()
        parser.finish()
    return constraints
