"""Expressions: parsed by our own small grammar, and never evaluated as Python."""

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpp.errors import InputError, TooLargeError, UnknownNameError, suggestion
from jaxpp.modeling.language.operations import (
    AT_A_TIME,
    COMPARISONS,
    FUNCTIONS,
    OPERATORS,
    Operation,
)
from jaxpp.modeling.language.tokens import Token, canonical, tokenize
from jaxpp.modeling.language.trees import Application, Chain, Name, Node, Values, value_of

MAX_LENGTH = 10_000
MAX_DEPTH = 40
_LONGEST_PRODUCT = 40  # characters of a name that may be several run together

# Expressions with more tokens than this, in all, are evaluated in `Layers`.
MOST_IN_SCALARS = 1000


class Earlier(NamedTuple):
    """A variable at an earlier time, which the tree holds as the name `prey(t - tau)`."""

    variable: str
    time: "Expression"

    @property
    def name(self) -> str:
        return f"{self.variable}({self.time.text})"


@dataclass(frozen=True, eq=False)
class Expression:
    """A parsed expression. Call it with the values of its `names`."""

    text: str
    names: frozenset[str]
    node: Node
    tokens: int
    earlier: tuple[Earlier, ...] = ()

    def __call__(self, values: Values) -> Any:
        return value_of(self.node, values, {})


def parse(
    text: str, shapes: Mapping[str, tuple[int, ...]], where: str, variables: Collection[str] = ()
) -> Expression:
    """Parse `text`, which may use the names in `shapes`. `where` opens every error message.

    The `variables` among them may be taken at earlier times.
    """
    with reading(text, where) as tokens:
        parser = Parser(tokens, shapes, variables)
        node = parser.whole()
    return Expression(text, frozenset(parser.used), node, len(parser.tokens), tuple(parser.earlier))


@contextlib.contextmanager
def reading(text: str, where: str) -> Iterator[list[Token]]:
    """The tokens of `text`. Any error in the block is said to be in that text."""
    try:
        if len(text) > MAX_LENGTH:
            raise TooLargeError(f"it has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
        yield tokenize(text)
    except InputError as error:
        shown = text if len(text) <= 120 else text[:117] + "..."
        raise type(error)(f"{where} = {shown!r}: {str(error).rstrip('.')}.") from None


@functools.lru_cache(maxsize=2)
def _spellings(names: tuple[str, ...]) -> dict[str, str]:
    return {canonical(name): name for name in names}


def _apply(operation: Operation, *nodes: Node) -> Node:
    if all(isinstance(node, float) for node in nodes):
        with np.errstate(all="ignore"):
            return _finite(float(operation(np, *map(np.float64, nodes))))  # type: ignore[arg-type]
    return Application(operation, nodes)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise InputError("a constant part is too large or undefined; each must be a finite number")
    return number


class Parser:
    """Recursive descent with Python's precedence, one method per level."""

    def __init__(
        self, tokens: list[Token], shapes: Mapping[str, tuple[int, ...]], variables: Collection[str]
    ) -> None:
        self.tokens, self.at, self.depth = tokens, 0, 0
        self.shapes, self.variables = shapes, variables
        self.earlier: list[Earlier] = []
        self.used: set[str] = set()

    def spelling(self, text: str) -> str | None:
        """The known name that `text` stands for."""
        return text if text in self.shapes else _spellings(tuple(self.shapes)).get(canonical(text))

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def accept(self, *texts: str) -> str | None:
        if self.next.kind != "operator" or self.next.text not in texts:
            return None
        self.at += 1
        return self.tokens[self.at - 1].text

    def misplaced(self) -> InputError:
        token, before = self.next, self.tokens[self.at - 1]
        if token.kind in ("name", "number") or token.text == "(":
            return InputError(
                f"an operator is missing at column {token.column}; "
                f"for a product write {before.text}*{token.text}"
            )
        if token.text in (")", "]"):
            return InputError(f"the bracket at column {token.column} closes nothing")
        hint = "; decimals take a point" if token.text == "," else ""
        return InputError(f"{token.text!r} at column {token.column} is out of place{hint}")

    def close(self, opened: Token, bracket: str = ")") -> None:
        if self.next.kind == "end":
            raise InputError(
                f"the bracket at column {opened.column} is never closed: add {bracket}"
            )
        if not self.accept(bracket):
            raise self.misplaced()

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise TooLargeError(f"it is nested too deeply; the limit is {MAX_DEPTH} levels")
        node = rule()
        self.depth -= 1
        return node

    def whole(self) -> Node:
        node = self.conditional()
        if self.next.kind != "end":
            raise self.misplaced()
        return node

    def conditional(self) -> Node:
        node = self.chain(lambda: self.chain(self.negation, "and"), "or")
        if not self.accept("if"):
            return node
        condition = self.nested(self.conditional)
        if not self.accept("else"):
            raise InputError("'if' has no 'else'; write: a if condition else b")
        return _apply(FUNCTIONS["if"][0], condition, node, self.nested(self.conditional))

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        first = operand()
        rest: list[tuple[str, Node]] = []
        while symbol := self.accept(*symbols):
            node = operand()
            if symbol in "/%" and node == 0.0:
                raise InputError("it divides by zero")
            if not rest and isinstance(first, float) and isinstance(node, float):
                first = _apply(OPERATORS[symbol], first, node)
            else:
                rest.append((symbol, node))
        return Chain(first, tuple(rest)) if rest else first

    def negation(self) -> Node:
        if self.accept("not"):
            return _apply(OPERATORS["not"], self.nested(self.negation))
        left, tests = self.sum(), []
        while symbol := self.accept(*COMPARISONS):
            right = self.sum()
            tests.append(_apply(OPERATORS[symbol], left, right))
            left = right
        if len(tests) > 1:
            return _apply(FUNCTIONS["min"][0], *tests)
        return tests[0] if tests else left

    def sum(self) -> Node:
        return self.chain(lambda: self.chain(self.signed, "*", "/", "%"), "+", "-")

    def signed(self) -> Node:
        if sign := self.accept("-", "+"):
            node = self.nested(self.signed)
            return _apply(OPERATORS["negate"], node) if sign == "-" else node
        base = self.atom()
        if self.accept("**"):
            return _apply(OPERATORS["**"], base, self.nested(self.signed))
        return base

    def atom(self) -> Node:
        token = self.next
        if self.accept("("):
            node = self.nested(self.conditional)
            self.close(token)
            return node
        if token.kind not in ("number", "name") and token.text != "if":
            place = "at the end" if token.kind == "end" else f"at column {token.column}"
            raise InputError(f"a number or a name is missing {place}")
        self.at += 1
        if token.kind == "number":
            return _finite(float(token.text))
        is_value = token.text not in FUNCTIONS and self.spelling(token.text)
        return self.call(token) if self.next.text == "(" and not is_value else self.name(token)

    def call(self, token: Token) -> Node:
        if token.text not in FUNCTIONS:
            hint = self.as_a_product(token.text, "*(") or suggestion(token.text, FUNCTIONS)
            raise UnknownNameError(f"unknown function {token.text!r}. {hint}")
        opened, self.at = self.next, self.at + 1
        arguments = [self.nested(self.conditional)]
        while self.accept(","):
            arguments.append(self.nested(self.conditional))
        self.close(opened)
        operation, count = FUNCTIONS[token.text]
        if len(arguments) != (count or max(len(arguments), 2)):
            wanted = count or "2 or more"
            raise InputError(f"{token.text} takes {wanted} argument(s), not {len(arguments)}")
        return _apply(operation, *arguments)

    def name(self, token: Token) -> Node:
        name = self.spelling(token.text)
        if name is None:
            if token.text in ("pi", "π"):
                return math.pi
            # A bare undefined e is more often a forgotten efficiency than Euler's number.
            if token.text == "e" and self.next.text == "**":
                return math.e
            hint = f"{self.as_a_product(token.text)} {suggestion(token.text, self.shapes)}".lstrip()
            raise UnknownNameError(f"unknown name {token.text!r}. {hint}")
        ahead = [token.text for token in self.tokens[self.at : self.at + 3]]
        if name in self.variables and ahead[:2] == ["(", "t"] and ahead[2] in ("-", "+", ")"):
            return self.at_a_time(name)
        self.require_no_argument(token.text, ahead)
        self.used.add(name)
        index, shape = self.index(), self.shapes[name]
        if len(index) != len(shape) or any(i >= size for i, size in zip(index, shape)):
            raise InputError(f"{name} has shape {shape}; give it {len(shape)} indices, from 0")
        return Name(name, index)

    def at_a_time(self, variable: str) -> Node:
        opened, first, outside = self.next, self.at + 1, self.used
        self.at, self.used = first, set()
        node = self.nested(self.conditional)
        inside, self.used = self.used, outside
        words = [token.text for token in self.tokens[first : self.at]]
        self.close(opened)
        self.used.add(variable)
        if words == ["t"]:
            return Name(variable)
        if of_state := sorted(inside.intersection(self.variables)):
            raise InputError(
                f"the lag of {variable} depends on {of_state[0]}, and a lag may depend only on t "
                f"and on parameters. Only if a product is meant, write {variable}*("
            )
        return self.looked_up(
            Earlier(variable, Expression(" ".join(words), frozenset(inside), node, len(words)))
        )

    def looked_up(self, earlier: Earlier) -> Node:
        self.earlier.append(earlier)
        return Name(earlier.name)

    def require_no_argument(self, name: str, ahead: list[str]) -> None:
        """`heat(t)` is no product, and whoever is told to write one gets another model."""
        if ahead == ["(", "t", ")"]:
            raise InputError(
                f"write {name} alone, without (t): it is already its value at the time t"
            )
        if ahead == ["(", "t", "-"]:
            raise InputError(
                f"{name}(t - ...) would be a value at an earlier time, which only a variable has. "
                f"Write out {name}'s formula with that time in place of t. Only if a product is "
                f"meant, write {name}*("
            )

    def as_a_product(self, text: str, follows: str = "") -> str:
        """Advice for known names that are run together, as rN is on paper."""
        factors: dict[int, list[str]] = {0: []}  # of the text up to each place
        for end in range(1, min(len(text), _LONGEST_PRODUCT) + 1):
            for start in list(factors):
                part = text[start:end]
                if self.spelling(part) or (follows and end == len(text) and part in FUNCTIONS):
                    factors.setdefault(end, [*factors[start], part])
        if not (found := factors.get(len(text))):
            return ""
        return f"For a product write {'*'.join(found)}{'(' if found[-1] in FUNCTIONS else follows}."

    def index(self) -> tuple[int, ...]:
        opened, index = self.next, list[int]()
        while self.accept("," if index else "["):
            if not (self.next.text.isascii() and self.next.text.isdigit()):
                raise InputError(f"the index at column {self.next.column} must be a whole number")
            index.append(int(self.next.text[:18]))
            self.at += 1
        if index:
            self.close(opened, "]")
        return tuple(index)


class _AsWritten(Parser):
    """Numbers are kept as names, so that no constant part is worked out."""

    def atom(self) -> Node:
        token, node = self.next, super().atom()
        return Name(token.text) if isinstance(node, float) else node

    def looked_up(self, earlier: Earlier) -> Node:
        return Application(AT_A_TIME, (Name(earlier.variable), earlier.time.node))


def parse_as_written(
    text: str, shapes: Mapping[str, tuple[int, ...]], variables: Collection[str] = ()
) -> Node:
    """The tree of a valid expression, for printing."""
    return _AsWritten(tokenize(text), shapes, variables).whole()
