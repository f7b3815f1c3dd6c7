"""Linear conserved totals: weights with which the derivatives cancel, term by term."""

import itertools
import math

import numpy as np

from jaxpp.modeling.structure.graph import Node, below
from jaxpp.modeling.structure.limits import Limits

MOST_VARIABLES = 64
_MOST_TERMS = 400  # a longer product is left as one factor
_MOST_CLEARED = 600  # terms of all the derivatives, over their common denominator
_MOST_CHOICES = 5000
_ROUNDING = 1e-12

Term = tuple[tuple[int, float], ...]  # the numbers of nodes, with their powers
Polynomial = dict[Term, float]


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for (left, u), (right, v) in itertools.product(a.items(), b.items()):
        powers = dict(left)
        for factor, power in right:
            powers[factor] = powers.get(factor, 0) + power
        term = tuple(sorted(pair for pair in powers.items() if pair[1]))
        result[term] = result.get(term, 0.0) + u * v
    return result


def _added(parts: list[Polynomial]) -> Polynomial:
    terms: dict[Term, list[float]] = {}
    for term, factor in itertools.chain.from_iterable(part.items() for part in parts):
        terms.setdefault(term, []).append(factor)
    return {t: sum(f) for t, f in terms.items() if abs(sum(f)) > _ROUNDING * max(map(abs, f))}


def _multiplied(a: Polynomial, number: int, denominator: Polynomial, power: float) -> Polynomial:
    """`a` times that power of a denominator, whose factor has this number."""
    parts = []
    for term, factor in a.items():
        part = {tuple(pair for pair in term if pair[0] != number): factor}
        for _ in range(int(power + dict(term).get(number, 0))):
            part = _times(part, denominator)
        parts.append(part)
    return _added(parts)


class _Expansions:
    """Nodes as sums of products. Other operations are factors, known by their arguments' sums."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self.known, self.factors = (
            limits,
            dict[Node, Polynomial](),
            dict[object, int](),
        )

        self.denominators: dict[int, Polynomial] = {}  # by the number of their factor

    def of(self, root: Node) -> Polynomial:
        for node in below([root], self.known.__contains__):
            self.known[node] = self._expanded(node, [self.known[part] for part in node.arguments])
        return self.known[root]

    def _factor(self, label: object, parts: list[Polynomial], power: float = 1) -> Polynomial:
        key = (label, *(frozenset((t, f"{f:.12e}") for t, f in part.items()) for part in parts))
        return {((self.factors.setdefault(key, len(self.factors)), power),): 1.0}

    def _inverse(self, a: Polynomial) -> Polynomial:
        if len(a) == 1:
            [(term, factor)] = a.items()
            return {tuple((number, -power) for number, power in term): 1 / factor}
        size = a[min(a)] if a else 1.0
        inverse = self._factor("sum", [denominator := _times(a, {(): 1 / size})], -1)
        [[(number, _)]] = inverse
        self.denominators[number] = denominator
        return _times({(): 1 / size}, inverse)

    def cleared(self, sums: list[Polynomial]) -> list[Polynomial]:
        """Times their common denominator, so that a/(a + b) + b/(a + b) is seen to be 1.

        If that makes too many terms, they are left as they are.
        """
        whole = sums
        for number, denominator in reversed(self.denominators.items()):  # the outer ones first
            powers = [dict(term).get(number, 0) for one in whole for term in one]
            if not denominator or not any(powers):
                continue
            if (
                len(powers) * len(denominator) ** (max(0, *powers) - min(0, *powers))
                > _MOST_CLEARED
            ):
                return sums
            whole = [_multiplied(one, number, denominator, -min(0, *powers)) for one in whole]
        return whole

    def _expanded(self, node: Node, parts: list[Polynomial]) -> Polynomial:
        if not node.support and (limit := self.limits.of(node)).low == limit.high:
            return {(): limit.low} if limit.low else {}
        if node.operation == "sum":
            return _added(parts)
        if node.operation == "neg":
            return _times(parts[0], {(): -1.0})
        if node.operation == "expm1":
            return _added([self._factor(("exp", node.data), parts), {(): -1.0}])
        if node.operation == "div":
            return _times(parts[0], self._inverse(parts[1]))
        if node.operation == "pow" and parts[1] in ({(): 2.0}, {(): 3.0}) and len(parts[0]) < 8:
            square = _times(parts[0], parts[0])
            return square if parts[1][()] == 2 else _times(square, parts[0])
        if node.operation == "mul" and len(parts[0]) * len(parts[1]) <= _MOST_TERMS:
            return _added([_times(*parts)])
        return self._factor((node.operation, node.data), parts)


def _natural_units(matrix: np.ndarray) -> np.ndarray:
    """Factors for the columns that bring the entries nearest to 1, if each row may be scaled too.

    Least squares in the logarithms has one answer whatever the units (Curtis and Reid 1972).
    """
    has = matrix != 0
    logs, counts = np.log2(np.where(has, abs(matrix), 1)), np.maximum(has.sum(1, keepdims=True), 1)
    centred = has * (logs - logs.sum(1, keepdims=True) / counts)
    links = np.diag(has.sum(0)) - has.T @ (has / counts)
    return 2 ** np.linalg.lstsq(links, -centred.sum(0), 1e-9)[0].round()


def conserved(outputs: tuple[Node, ...], limits: Limits) -> np.ndarray:
    """Weights of shape (totals, variables) that hold for every value in the limits' ranges."""
    size = len(outputs)
    if size > MOST_VARIABLES:
        return np.zeros((0, size))
    expansions = _Expansions(limits)
    sums = expansions.cleared(list(map(expansions.of, outputs)))
    terms = list(dict.fromkeys(term for one in sums for term in one))
    matrix = np.array([[one.get(term, 0.0) for one in sums] for term in terms]).reshape(-1, size)
    if not np.isfinite(matrix).all():
        return np.zeros((0, size))
    units = _natural_units(matrix)
    matrix = matrix * units
    for _ in range(8):  # a small leak, or a variable's unit, must not pass for rounding
        matrix = matrix / np.maximum(abs(matrix).max(1, keepdims=True), 1e-300)
        largest = np.where(matrix.any(0), abs(matrix).max(0, initial=0), 1)
        matrix, units = matrix / largest, units / largest
    _, values, vectors = np.linalg.svd(np.linalg.qr(np.vstack([matrix, np.zeros(size)]), "r"))
    basis = vectors[(values > 100 * _ROUNDING).sum() :]
    found = simplest(basis) * units
    return found / np.array([row[np.flatnonzero(row)[0]] for row in found]).reshape(-1, 1)


def simplest(basis: np.ndarray) -> np.ndarray:
    """The same space from totals of few variables, and with weights of one sign if possible."""
    count, size = basis.shape
    if not count:
        return basis
    used = np.flatnonzero(abs(basis).max(0) > 1e-9)
    if math.comb(len(used), count - 1) > _MOST_CHOICES:
        from scipy.linalg import qr

        rows = list(np.linalg.solve(basis[:, qr(basis, pivoting=True)[2][:count]], basis))
    else:
        rows = [
            np.linalg.svd(np.vstack([basis[:, list(zeros)].T, np.zeros(count)]))[2][-1] @ basis
            for zeros in itertools.combinations(used, count - 1)
        ]
    rows = [np.where(abs(row) > 1e-9 * abs(row).max(), row, 0) for row in rows]
    rows.sort(key=lambda r: (r.min() < 0 < r.max(), np.count_nonzero(r), (r == 0).tolist()))
    kept = np.zeros((0, size))
    for row in rows:
        if len(kept) < count and np.linalg.matrix_rank(np.vstack([kept, row]), 1e-7) > len(kept):
            kept = np.vstack([kept, row])
    return kept
