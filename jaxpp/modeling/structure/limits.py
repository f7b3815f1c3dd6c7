"""Following zeros and signs through a graph, as some variables tend to 0 from above.

Those variables are all about as large as one small number s. Every value is then a coefficient
times a power of s, with the coefficient known to lie in an interval. The limit is what counts, and
not the value at 0 itself: `where(x > 0, H, 0)` is 0 there, and yet removes H from any rare x.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpp.modeling.structure.graph import Node, below

INF = math.inf
Span = tuple[float, float]
Ranges = Mapping[str, tuple[np.ndarray, np.ndarray]]  # of each parameter's entries, flat
_SLIGHT = 1e-3  # the order of what vanishes, or grows, more slowly than any power that is known
_TINY = 1e-40  # stands for a coefficient that is surely positive


def thawed(frozen: Any) -> Ranges:
    """From each constant's name, and the bytes of its lowest and its highest entries."""
    return {name: (np.frombuffer(low), np.frombuffer(high)) for name, low, high in frozen}


class Limit(NamedTuple):
    """A coefficient from `low` to `high`, times s to the power `order`."""

    low: float
    high: float
    order: float = 0.0
    rest: float = INF  # where `order` is 0: the order of the difference from the limit
    term: Any = None  # and the limit as (factor, nodes), so that equal ones can cancel
    cancelled: bool = False  # it vanishes as a difference, as 1 - exp(-x) does, and loses digits
    sharp: bool = True  # the order is not just a lower bound

    @property
    def vanishes(self) -> bool:
        return self.order > 0

    @property
    def span(self) -> Span:
        """Of the limit itself."""
        if self.order:
            far = INF if self.order < 0 else 0.0
            return (-far if self.low < 0 else 0.0), (far if self.high > 0 else 0.0)
        return self.low, self.high

    @property
    def nearness(self) -> float:
        """The order of the difference from the limit."""
        return self.order if self.order > 0 else self.rest if self.order == 0 else 0.0


ZERO = Limit(0.0, 0.0, INF)
_ANYTHING = Limit(-INF, INF, rest=0.0)


def _within(low: float, high: float, rest: float = INF, cancelled: bool = False) -> Limit:
    """A value that tends to one between `low` and `high`."""
    if low == high == 0:
        order = max(rest, _SLIGHT)
        return ZERO if rest == INF else Limit(-INF, INF, order, cancelled=rest > 0, sharp=False)
    if not low <= high:
        return _ANYTHING
    return Limit(low, high, 0.0, rest, (low, ()) if low == high else None, cancelled)


def _times(a: Span, b: Span) -> Span:
    corners = [0.0 if 0 in (u, v) else u * v for u in a for v in b]
    return min(corners), max(corners)


def _product(a: Limit, b: Limit) -> Limit:
    if INF in (a.order, b.order):
        return ZERO
    plain = a.order == b.order == 0
    term = plain and a.term and b.term
    return Limit(
        *_times(a[:2], b[:2]),
        a.order + b.order,
        min(a.rest, b.rest) if plain else 0.0,
        (a.term[0] * b.term[0], tuple(sorted(a.term[1] + b.term[1]))) if term else None,
        a.cancelled or b.cancelled,
        a.sharp and b.sharp,
    )


def _inverse(a: Limit) -> Limit:
    if a.order == INF or (a.order > 0 and not a.sharp):
        return Limit(-INF, INF, -1e3, sharp=False)
    low, high = -INF, INF
    if a.low >= 0 or a.high <= 0:
        low, high = (1 / a.high if a.high else -INF), (1 / a.low if a.low else INF)
    term = a.term and a.term[0] and (1 / a.term[0], tuple(sorted(~n for n in a.term[1])))
    return a._replace(low=low, high=high, order=-a.order + 0.0, term=term or None)


def _quotient(a: Limit, b: Limit) -> Limit:
    result = _product(a, _inverse(b))
    if a.order == b.order == 0 and a.low == a.high and b.low == b.high != 0:
        exact = a.low / b.low  # 49 * (1 / 49) is not 1
        is_number = result.term and not result.term[1]
        return result._replace(
            low=exact, high=exact, term=(exact, ()) if is_number else result.term
        )
    return result


def _negative(a: Limit) -> Limit:
    return a._replace(low=-a.high, high=-a.low, term=a.term and (-a.term[0], a.term[1]))


def _sum(*parts: Limit) -> Limit:
    order = min((part.order for part in parts), default=INF)
    if order == INF:
        return ZERO
    leading = [part for part in parts if part.order == order]
    low, high = sum(part.low for part in leading), sum(part.high for part in leading)
    cancelled = any(part.cancelled for part in parts)
    if order:
        sharp = all(part.sharp for part in leading) and (low >= 0 or high <= 0)
        return Limit(low, high, order, cancelled=cancelled, sharp=sharp)
    rest = min(part.nearness for part in parts)
    if len(leading) == 1:
        return leading[0]._replace(rest=rest, cancelled=cancelled)
    if rest > 0 and all(part.term for part in leading) and _cancel([p.term for p in leading]):
        return _within(0.0, 0.0, rest)
    return _within(low, high, rest, cancelled)


def _cancel(terms: list[Any]) -> bool:
    factors: dict[Any, list[float]] = {}
    for factor, nodes in terms:
        factors.setdefault(nodes, []).append(factor)
    return all(abs(sum(f)) <= 4e-16 * max(map(abs, f)) for f in factors.values())


def _either(a: Limit, b: Limit) -> Limit:
    order = min(a.order, b.order)
    low, high = zip(*((v.low, v.high) if v.order == order else _lesser(v) for v in (a, b)))
    sharp = a.sharp and b.sharp and a.order == b.order
    return Limit(min(low), max(high), order, 0.0, None, a.cancelled or b.cancelled, sharp)


def _lesser(a: Limit) -> Span:
    """The coefficient of a value that is negligible beside another, with its sign kept."""
    return -_TINY * (a.low < 0), _TINY * (a.high > 0)


def _extreme(sign: int, a: Limit, b: Limit) -> Limit:
    if sign < 0:
        return _negative(_extreme(1, _negative(a), _negative(b)))
    gap = _sum(a, _negative(b))
    if gap.low >= 0 or gap.high <= 0:
        if a.order == b.order == 0 or gap.low > 0 or gap.high < 0 or gap.order:
            return a if gap.low >= 0 else b
        # The one that vanishes bounds the other, even where that is 0 as well.
        return a if (a.order > b.order) == (max(a, b, key=lambda v: -v.order).high <= 0) else b
    if a.order == b.order == 0:
        return _within(max(a.low, b.low), max(a.high, b.high), min(a.rest, b.rest))
    both = _either(a, b)
    return both._replace(low=max(both.low, 0.0)) if max(a.low, b.low) >= 0 else both


def _comparison(operation: str, a: Limit, b: Limit) -> Limit:
    gap = _sum(b, _negative(a))
    sure = gap.order == 0 and gap.rest < INF  # a limit of 0 may then be neared from either side
    above, under = gap.low > 0, gap.high < 0
    if operation == "eq":
        truth = True if gap.order == INF else False if above or under else None
    elif operation == "lt":
        truth = True if above else False if under or (gap.high <= 0 and not sure) else None
    else:
        truth = False if under else True if above or (gap.low >= 0 and not sure) else None
    return Limit(0.0, 1.0, rest=0.0) if truth is None else _within(float(truth), float(truth))


def _selected(choice: Limit, no: Limit, yes: Limit) -> Limit:
    return no if choice.order == INF else yes if choice.low > 0 else _either(no, yes)


def _values(function: Callable[..., Any], *spans: Span) -> Span:
    with np.errstate(all="ignore"):
        corners = [float(function(*corner)) for corner in itertools.product(*spans)]
    return (-INF, INF) if any(map(math.isnan, corners)) else (min(corners), max(corners))


def _power(a: Limit, b: Limit) -> Limit:
    least, most = b.span
    if b.order == INF:
        return _within(1.0, 1.0)
    if least == most < 0:
        return _inverse(_power(a, _negative(b)))
    even, whole = least == most and least % 2 == 0, least == most and least % 1 == 0
    size = (max(a.low, -a.high if even else 0.0, 0.0), max(a.high, -a.low if even else 0.0))
    low, high = _values(np.power, a[:2] if whole and not even else size, (least, most))
    if a.order == 0:
        return _within(low, high, min(a.rest, b.nearness), a.cancelled)
    if a.order == INF and least > 0:
        return ZERO
    order = min(a.order * least, a.order * most) if a.order < INF else 0.0
    if least < most:
        return Limit(0.0, INF, order, 0.0, None, a.cancelled, False)
    return Limit(low, high, order, 0.0, None, a.cancelled, a.sharp)


def _remainder(a: Limit, b: Limit) -> Limit:
    size = max(map(abs, b.span))
    return Limit(-size if a.low < 0 else 0.0, size if a.high > 0 else 0.0, rest=0.0)


# Those that are x to first order, where x is small.
_LIKE_X = ("expm1", "log1p", "sin", "tan", "asin", "atan", "sinh", "tanh", "asinh", "erf")
_MONOTONE: dict[str, Callable[[float], Any]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "sinh", "tanh", "floor", "ceil")},
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "asin": lambda a: np.arcsin(np.clip(a, -1, 1)),
    "acos": lambda a: np.arccos(np.clip(a, -1, 1)),
    "erf": math.erf,
    "round": np.round,
    "log": lambda a: np.log(max(a, 0)),
    "log1p": lambda a: np.log1p(max(a, -1)),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
}


def _function(name: str, a: Limit) -> Limit:
    if name == "abs":
        return _extreme(1, a, _negative(a))._replace(low=max(a.low, -a.high, 0.0))
    if name == "sign":
        steady = a.low > 0 or a.high < 0 or a.nearness == INF
        return _within(*_values(np.sign, a[:2]), INF) if steady else Limit(-1.0, 1.0, rest=0.0)
    if a.vanishes and name in _LIKE_X:
        return a
    if a.order and name == "log":
        return Limit(*((-INF, 0.0) if a.vanishes else (0.0, INF)), -_SLIGHT / 2, sharp=False)
    if name in ("floor", "ceil", "round") and a.nearness < INF:
        return Limit(a.span[0] - 1, a.span[1] + 1, rest=0.0)
    low, high = a.span
    if name in _MONOTONE or low == high:
        function = _MONOTONE.get(name) or getattr(np, name)
        return _within(*_values(function, (low, high)), a.nearness, a.cancelled)
    spans = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0), "cosh": (1.0, INF)}
    return _within(*spans.get(name, (-INF, INF)), a.nearness)


_RULES: dict[str, Callable[..., Limit]] = {
    "sum": _sum,
    "mul": _product,
    "div": _quotient,
    "neg": _negative,
    "pow": _power,
    "rem": _remainder,
    "select": _selected,
    "max": functools.partial(_extreme, 1),
    "min": functools.partial(_extreme, -1),
    **{name: functools.partial(_comparison, name) for name in ("lt", "le", "eq")},
}


class Limits:
    """The limits of a graph's nodes, for parameters in `ranges` and variables in `bounds`."""

    def __init__(self, ranges: Ranges, bounds: Sequence[Span]) -> None:
        self.ranges, self.bounds = ranges, bounds
        self.known: dict[tuple[Node, int], Limit] = {}

    def of(self, root: Node, rare: int = 0, zero: bool = False) -> Limit:
        """`rare` has a bit for each variable that tends to 0 or, with `zero`, is exactly 0."""
        known, mark = self.known, -1 if zero else 1
        for node in below([root], lambda node: (node, mark * (node.support & rare)) in known):
            parts = [known[part, mark * (part.support & rare)] for part in node.arguments]
            if node.operation == "x" and node.support & rare:
                limit = ZERO if zero else Limit(_TINY, INF, 1.0)
            else:
                limit = self._applied(node, parts)
            if limit.order == 0 and not node.support & rare:
                limit = limit._replace(rest=INF, term=limit.term or (1.0, (node.number,)))
                limit = ZERO if limit.low == limit.high == 0 else limit
            known[node, mark * (node.support & rare)] = limit
        return known[root, mark * (root.support & rare)]

    def _applied(self, node: Node, parts: list[Limit]) -> Limit:
        match node.operation:
            case "number":
                return _within(node.data, node.data)
            case "parameter":
                low, high = self.ranges[node.data[0]]
                return _within(float(low[node.data[1]]), float(high[node.data[1]]))
            case "x":
                return Limit(*self.bounds[node.data])
            case "table":
                return _within(*node.data[:2])
            case "t" | "unknown":
                return _ANYTHING
            case name:
                limit = _RULES[name](*parts) if name in _RULES else _function(name, *parts)
        return limit if limit.low <= limit.high else limit._replace(low=-INF, high=INF)


def has_factor(node: Node, variable: int, depth: int = 8) -> bool:
    """Whether every term is the variable times something finite: the usual case, seen quickly."""
    if node.operation == "x":
        return bool(node.data == variable)
    if not depth or node.poles >> variable & 1 or not node.support >> variable & 1:
        return False
    if node.operation == "mul":
        return any(has_factor(part, variable, depth - 1) for part in node.arguments)
    parts = node.arguments[:1] if node.operation == "div" else node.arguments
    return node.operation in ("sum", "neg", "div") and all(
        has_factor(part, variable, depth - 1) for part in parts
    )
