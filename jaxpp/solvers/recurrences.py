"""The coefficients of a graph of series, order by order.

Every recurrence that is not linear is a convolution of two sequences, which grow by one term with
each order.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.modeling.tracing.marks import once
from jaxpp.modeling.tracing.series import NONLINEAR, Graph, Series

Coefficient = Array | None  # None stands for 0
Order = dict[int, Coefficient]  # the coefficients of one order, by the series' numbers

# An exponent may curve by this much in a step, and a phase advance by this much. Else a pulse could
# rise and fall between two ends at which it is too small to see.
_WIDEST_CURVE, _WIDEST_PHASE = 8.0, 2.5
_SHARE_OF_THE_WAY = 0.25  # to 0, by which an exponent that is far from it may curve all the same
# As a power of the largest float. The series of a larger divisor may overflow, as in the tail of a
# sigmoid, so the quotient is taken for constant. If it is not, the step's defect shows that.
_LARGEST_DIVISOR = 0.8


def _behind_masks(series: Series, of_zero: bool = False) -> tuple[Series, list[Series]]:
    """The one series that choices between it and fixed values lead to, and those choices."""
    masks = []
    while series.kind == "select":
        cases = series.args[1:]
        others = [case for case in cases if (case.literal != 0 if of_zero else not case.is_fixed)]
        if len(others) != 1 or others[0].is_fixed:
            break
        masks.append(series)
        [series] = others
    return series, masks


def _is_density(series: Series) -> bool:
    """Whether it is the exponential of a variable, which may be held at a bound."""
    return series.slope is series and _behind_masks(series.args[0])[0].kind == "y"


def values_used(graph: Graph) -> list[Series]:
    """Those whose values the recurrences read."""
    used = list(graph.outputs)
    for series in graph.needed:
        if series.kind in ("scaled", "select"):
            used.append(series.args[0])
        elif series.kind == "product":
            used += series.args
        elif series.kind == "quotient":
            used += [series, series.args[2]]
        elif series.slope:
            used += [
                series.slope,
                *series.args[: series.function == "exp" and not _is_density(series)],
            ]
    return list(dict.fromkeys(used))


def _once(a: Coefficient) -> Coefficient:
    """Else XLA would copy each coefficient's arithmetic into all later ones, without end."""
    return None if a is None else once(a)


def _plus(a: Coefficient, b: Coefficient) -> Coefficient:
    return a if b is None else b if a is None else lax.add(a, b)


def _minus(a: Coefficient, b: Coefficient) -> Coefficient:
    return a if b is None else lax.neg(b) if a is None else lax.sub(a, b)


def _times(a: Coefficient, factor: Coefficient | float) -> Coefficient:
    if a is None or factor is None:
        return None
    return lax.mul(a, a.dtype.type(factor) if isinstance(factor, float | int) else factor)


@jax.jit
def _dot(pairs: Sequence[tuple[Array, Array]]) -> Array:
    return functools.reduce(lax.add, [lax.mul(a, b) for a, b in pairs])


def _sum_of_products(pairs: Sequence[tuple[Coefficient, Coefficient]]) -> Coefficient:
    there = [(a, b) for a, b in pairs if a is not None and b is not None]
    return _dot(there) if there else None


class _Convolutions:
    """Takes the next term of two sequences, and gives the next of their convolution."""

    def __init__(self) -> None:
        self.terms: dict[Series, list[tuple[Coefficient, Coefficient]]] = {}

    def __call__(self, series: Series, a: Coefficient, b: Coefficient) -> Coefficient:
        terms = self.terms.setdefault(series, [])
        terms.append((a, b))
        k = len(terms) - 1
        # The newest coefficients come last, so that little waits for them.
        places = sorted(range(k + 1), key=lambda j: max(j, k - j))
        if not all(u is v for u, v in terms):
            return _sum_of_products([(terms[j][0], terms[k - j][1]) for j in places])
        half = _sum_of_products([(terms[j][0], terms[k - j][1]) for j in places if 2 * j < k])
        return _plus(_times(half, 2), None if k % 2 else _times(*terms[k // 2]))


class Expansion(NamedTuple):
    slopes: list[list[Coefficient]]  # by order, each variable's coefficient of its derivative
    steps: list[Array]  # of each variable: h, or 0 if it is held still
    hidden_motion: Array  # below 1 if no exponent curves too much and no phase moves too far


class Recurrences:
    """In θ, the share of a step. The step has that `length` in time, and is `h` with its sign."""

    def __init__(self, graph: Graph, values: dict[Series, Array], length: Array, h: Array) -> None:
        self.graph, self.length, self.h = graph, length, h
        self.values: dict[int, Array] = {series.number: value for series, value in values.items()}
        # A variable that is held still has a step of no length, which saves a choice in each order.
        self.rates, self.masks = zip(*(_behind_masks(rate, of_zero=True) for rate in graph.outputs))
        self.steps = [self._masked(h, masks) for masks in self.masks]
        self.place_of = {y: place for place, y in enumerate(graph.inputs)}
        self.convolutions = [s for s in graph.needed if s.kind in NONLINEAR]
        self.has_sigmoids = any(s.slope and not _is_density(s) for s in self.convolutions)
        self._convolve = _Convolutions()

    def up_to(self, degree: int) -> Expansion:
        for series in (s for s in self.convolutions if s.kind == "product"):
            self._convolve(series, *(self.values[arg.number] for arg in series.args))
        order: Order = dict(self.values)
        hidden = None
        slopes: list[list[Coefficient]] = [[self.values[s.number] for s in self.graph.outputs]]
        for k in range(1, degree):
            order = self._next(k, order, slopes[-1])
            slopes.append([_once(order.get(rate.number)) for rate in self.rates])
            hidden = _plus(hidden, self._hidden_motion(k, order))
        return Expansion(slopes, self.steps, jnp.zeros_like(self.h) if hidden is None else hidden)

    def _next(self, k: int, last: Order, slopes: Sequence[Coefficient]) -> Order:
        """Order k from order k - 1. A fixed series has no entry."""
        new: Order = {}
        for series in self.graph.needed:
            args = [new.get(arg.number) for arg in series.args]
            if series.kind in NONLINEAR:
                new[series.number] = _once(self._convolved(series, args, k, last, slopes))
            elif series.kind == "y":
                place = self.place_of[series]
                new[series.number] = _times(slopes[place], _times(self.steps[place], 1 / k))
            else:
                new[series.number] = self._linear(series, args, k)
        return new

    def _linear(self, series: Series, args: list[Coefficient], k: int) -> Coefficient:
        if series.kind == "time":
            return self.length if k == 1 else None
        if series.kind == "scaled":
            return _times(args[1], self.values[series.args[0].number])
        if series.kind == "select":
            return self._selected(series.args[0], args[1:])
        return _plus(*args) if series.kind == "sum" else _minus(*args)

    def _convolved(
        self,
        series: Series,
        args: list[Coefficient],
        k: int,
        last: Order,
        slopes: Sequence[Coefficient],
    ) -> Coefficient:
        convolve = self._convolve
        if series.kind == "product":
            return convolve(series, *args)
        if series.kind == "quotient":  # from q b = a
            known = convolve(series, args[1], last[series.number])
            return self._quotient(args[0], known, self.values[series.args[2].number])
        assert series.slope is not None  # from w' = q a'
        slope = last.get(series.slope.number)
        if not _is_density(series):
            return _times(convolve(series, _times(args[0], k), slope), 1 / k)
        variable, bounds = _behind_masks(series.args[0])
        place = self.place_of[variable]
        if k == 1:  # A density that is held is constant, as it is if its series begins with 0.
            slope = self._masked(self.values[series.number], [*bounds, *self.masks[place]])
        return _times(convolve(series, slopes[place], slope), _times(self.h, 1 / k))

    def _quotient(self, given: Coefficient, known: Coefficient, inverse: Array) -> Coefficient:
        if given is None:
            coefficient = _times(known, lax.neg(inverse))
        else:
            coefficient = _times(_minus(given, known), inverse)
        if coefficient is None or not self.has_sigmoids:
            return coefficient
        is_in_range = abs(inverse) > float(jnp.finfo(self.h.dtype).tiny) ** _LARGEST_DIVISOR
        return jnp.where(is_in_range, coefficient, 0)

    def _selected(self, which: Series, cases: Sequence[Coefficient]) -> Coefficient:
        if all(case is None for case in cases):
            return None
        filled = (self.h.dtype.type(0) if case is None else case for case in cases)
        return lax.select_n(self.values[which.number], *filled)  # type: ignore[arg-type]

    def _masked(self, value: Array, masks: Sequence[Series]) -> Array:
        """`value`, or 0 where one of the choices takes a fixed case."""
        for which, *cases in (mask.args for mask in masks):
            filled = (value.dtype.type(0) if case.is_fixed else value for case in cases)
            value = lax.select_n(self.values[which.number], *filled)  # type: ignore[arg-type]
        return value

    def _hidden_motion(self, k: int, order: Order) -> Coefficient:
        """Each term falls with the fourth power of the step, or faster."""
        terms = []
        for series in self.convolutions:
            argument = order.get(series.args[0].number)
            if _is_density(series) and k in (2, 3):
                terms.append(_times(argument, 1 / _WIDEST_CURVE))
            elif series.function == "exp" and k in (2, 3):
                far = abs(self.values[series.args[0].number]) * _SHARE_OF_THE_WAY
                terms.append(_times(argument, 1 / jnp.maximum(far, _WIDEST_CURVE)))
            elif series.function == "wave" and k == 1:
                terms.append(_times(_times(argument, argument), _WIDEST_PHASE**-2))
        return _sum_of_products([(term, term) for term in terms])
