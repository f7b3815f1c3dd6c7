"""A traced program as a graph of power series in time, one for each number that it computes.

Taylor's method needs only three recurrences: for a product, for a quotient, and for a function w
of a whose derivative is another series, w' = q a' (Griewank and Walther, Evaluating Derivatives,
chapter 13). The rest is linear. `solvers.taylor` runs the recurrences.

The first two cost time in proportion to the square of the order, so the graph has as few as it can:
equal series are made once, constant factors are taken out of them, x (1/y) is x/y, and
(x g + x h)/x is g + h.

Whatever is not a float, such as a comparison, is taken to stay as it is through the step.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.errors import InputError
from jaxpp.modeling.tracing import moves, programs
from jaxpp.modeling.tracing.marks import EXP, ONCE

NONLINEAR = ("product", "quotient", "chain")


class NoSeriesError(InputError):
    """The program has a primitive for which there is no recurrence."""


class Series:
    """`kind` says how its coefficients follow from those of `args`.

    A "fixed" one has only its value. It `varies` all the same if that differs from step to step.
    """

    def __init__(
        self, graph: "Graph", kind: str, args: tuple["Series", ...], value: Callable[[], Array]
    ) -> None:
        self.graph, self.kind, self.args, self.compute = graph, kind, args, value
        self.number = len(graph.made)
        self.varies: bool = kind != "fixed" or any(arg.varies for arg in args)
        self.literal: float | None = None
        self.slope: Series | None = None  # q, of a chain
        self.function = ""  # of a chain
        graph.made.append(self)

    @functools.cached_property
    def value(self) -> Array:
        return self.compute()

    @property
    def is_fixed(self) -> bool:
        return self.kind == "fixed"

    def like(self, other: "Series | float") -> "Series":
        return other if isinstance(other, Series) else self.graph.literal(other)

    def _made(self, kind: str, function: Callable[..., Array], *args: "Series") -> "Series":
        kind = "fixed" if all(arg.is_fixed for arg in args) else kind
        return self.graph.once(kind, function, args)

    def __add__(self, other: "Series | float") -> "Series":
        return self._made("sum", lax.add, *sorted((self, self.like(other)), key=_number))

    def __sub__(self, other: "Series | float") -> "Series":
        return self._made("difference", lax.sub, self, self.like(other))

    def __neg__(self) -> "Series":
        return self * -1

    def _parts(self) -> tuple["Series", "Series"]:
        """A fixed factor, and the rest."""
        if self.kind == "scaled":
            return self.args[0], self.args[1]
        return (self, self.like(1)) if self.is_fixed else (self.like(1), self)

    def __mul__(self, given: "Series | float") -> "Series":
        other = self.like(given)
        if self.literal == 1 or other.literal == 1:
            return other if self.literal == 1 else self
        if self.is_fixed and other.is_fixed:
            return self._made("fixed", lax.mul, *sorted((self, other), key=_number))
        (a, x), (b, y) = self._parts(), other._parts()
        if x.is_fixed or y.is_fixed:
            return self._made("scaled", lax.mul, a * b, x * y)
        for inverse, rest in ((x, y), (y, x)):
            if inverse.kind == "quotient" and inverse.args[0].literal == 1:
                return a * b * (rest / inverse.args[1])
        return a * b * self._made("product", lax.mul, *sorted((x, y), key=_number))

    def __truediv__(self, given: "Series | float") -> "Series":
        other = self.like(given)
        if other.is_fixed:
            return self * other.inverse_value()
        (a, x), (b, y) = self._parts(), other._parts()
        rest = x._without(y) or self.graph.once("quotient", _over, (x, y, y.inverse_value()))
        return a / b * rest

    def inverse_value(self) -> "Series":
        return self if self.literal == 1 else self.graph.once("fixed", _inverse, (self,))

    def _without(self, factor: "Series") -> "Series | None":
        """This over `factor`, if every term has that factor."""
        if self is factor:
            return self.like(1)
        if self.kind in ("sum", "difference"):
            a, b = (arg._without(factor) for arg in self.args)
            return a and b and (a + b if self.kind == "sum" else a - b)
        if self.kind in ("product", "scaled"):
            for first, second in (self.args, self.args[::-1]):
                if rest := first._without(factor):
                    return rest * second
        if self.kind == "quotient" and (rest := self.args[0]._without(factor)):
            return rest / self.args[1]
        return None

    def __pow__(self, exponent: int) -> "Series":
        if exponent < 0:
            return self.like(1) / self**-exponent
        if exponent <= 1:
            return self if exponent else self.like(1)
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    def through(
        self, name: str, function: Callable[[Array], Array], slope: Callable[["Series"], "Series"]
    ) -> "Series":
        """w = function(self), whose derivative is `slope(w)`."""
        w = self._made("chain", function, self)
        if w.kind == "chain" and not w.function:
            w.function = name
            w.slope = slope(w)
        return w


def _number(series: Series) -> int:
    return series.number


def _inverse(value: Array) -> Array:
    """0 for 0: the series is then finite, and the step's error estimate takes over."""
    return jnp.where(value == 0, 0, 1 / value)


def _over(numerator: Array, denominator: Array, inverse: Array) -> Array:
    return lax.mul(numerator, inverse)


def _exp(a: Series) -> Series:
    return a.through("exp", lax.exp, lambda w: w)


def _log(a: Series) -> Series:
    return a.through("root", lax.log, lambda w: a**-1)


def _sin(a: Series) -> Series:
    return a.through("wave", lax.sin, lambda w: _cos(a))


def _cos(a: Series) -> Series:
    return a.through("wave", lax.cos, lambda w: -_sin(a))


def _root(function: Callable[[Array], Array], exponent: float) -> Callable[[Series], Series]:
    return lambda a: a.through("root", function, lambda w: w / a * exponent)


def _pow(a: Series, exponent: Series) -> Series:
    if exponent.literal is not None and exponent.literal % 1 == 0:
        return a ** int(exponent.literal)
    if not exponent.is_fixed:
        return _exp(exponent * _log(a))
    w = a._made("chain", lax.pow, a, exponent)
    w.function, w.slope = "root", w / a * exponent
    return w


def _select(which: Series, *cases: Series) -> Series:
    if which.literal is not None:
        return cases[int(which.literal)]
    return which._made("select", lax.select_n, which, *cases)


def _extreme(comparison: Callable[[Array, Array], Array]) -> Callable[..., Series]:
    return lambda a, b: _select(a.graph.once("fixed", comparison, (a, b)), b, a)


_RULES: dict[str, Callable[..., Series]] = {
    **dict.fromkeys(("add", "add_any"), operator.add),
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "square": lambda a: a**2,
    "pow": _pow,
    "select_n": _select,
    "max": _extreme(lax.gt),
    "min": _extreme(lax.lt),
    "abs": lambda a: _extreme(lax.gt)(a, -a),
    "rem": lambda a, b: a - b * a.graph.once("fixed", _whole_part, (a, b)),
    **dict.fromkeys(("exp", EXP), _exp),
    "expm1": lambda a: a.through("exp", lax.expm1, lambda w: _exp(a)),
    "log": _log,
    "log1p": lambda a: a.through("root", lax.log1p, lambda w: (a + 1) ** -1),
    "sqrt": _root(lax.sqrt, 1 / 2),
    "rsqrt": _root(lax.rsqrt, -1 / 2),
    "cbrt": _root(lax.cbrt, 1 / 3),
    "sin": _sin,
    "cos": _cos,
    "tanh": lambda a: a.through("exp", lax.tanh, lambda w: w.like(1) - w * w),
    "logistic": lambda a: a.through("exp", lax.logistic, lambda w: w - w * w),
    "atan": lambda a: a.through("atan", lax.atan, lambda w: (a * a + 1) ** -1),
}
_UNCHANGED = (ONCE, "stop_gradient", "convert_element_type", "name")
_STEPWISE = ("floor", "ceil", "round", "sign")


def _whole_part(a: Array, b: Array) -> Array:
    return jnp.trunc(a / b)


class _Array(NamedTuple):
    """One of the program's arrays."""

    value: Array
    varies: bool
    series: np.ndarray | None = None  # of its entries, if any of them is not fixed
    literal: np.ndarray | None = None


class Graph:
    """The series of `function(t, y)` about a point. `y` and the result are lists of arrays."""

    def __init__(self, function: Callable[..., Any], t: Array, y: Sequence[Array]) -> None:
        self.made: list[Series] = []
        self.known: dict[Any, Any] = {}
        self.dtype = jnp.result_type(*y)
        time, *state = (self._input(a, kind) for a, kind in zip((t, *y), ["time"] + ["y"] * len(y)))
        program = jax.make_jaxpr(function)(t, y)
        self._fixed: dict[int, tuple[Array, np.ndarray]] = {}
        try:
            results = programs.interpret(
                program, [time, *state], self._step, _constant, (EXP, ONCE)
            )
            self.inputs = [series for array in state for series in self._entries(array).flat]
            self.outputs = [series for array in results for series in self._entries(array).flat]
        finally:  # Python cannot collect a cycle that runs through an array of objects
            self._fixed.clear()
        self.values = [result.value for result in results]
        self.needed = _needed(self.outputs)

    def count(self, *kinds: str) -> int:
        return sum(series.kind in kinds for series in self.needed)

    def literal(self, number: float, dtype: Any = None) -> Series:
        dtype = self.dtype if dtype is None or jnp.issubdtype(dtype, jnp.floating) else dtype
        if (key := (float(number), np.dtype(dtype))) not in self.known:
            self.known[key] = Series(self, "fixed", (), lambda: jnp.asarray(number, dtype))
            self.known[key].literal = float(number)
        return self.known[key]

    def once(self, kind: str, function: Callable[..., Array], args: tuple[Series, ...]) -> Series:
        if (key := (function, args)) not in self.known:
            self.known[key] = Series(self, kind, args, lambda: function(*(a.value for a in args)))
        return self.known[key]

    def _entry(self, array: Array, index: tuple[int, ...]) -> Callable[[], Array]:
        is_float = jnp.issubdtype(jnp.result_type(array), jnp.floating)
        return lambda: jnp.asarray(
            array[index] if index else array, self.dtype if is_float else None
        )

    def _input(self, array: Array, kind: str) -> _Array:
        made = (Series(self, kind, (), self._entry(array, i)) for i in np.ndindex(array.shape))
        return _Array(array, True, _objects(made, array.shape))

    def _entries(self, array: _Array) -> np.ndarray:
        if array.series is not None:
            return array.series
        shape = np.shape(array.value)
        if array.literal is not None:
            return _objects((self.literal(n, n.dtype) for n in array.literal.flat), shape)
        if id(array.value) not in self._fixed:
            made = [
                Series(self, "fixed", (), self._entry(array.value, i)) for i in np.ndindex(shape)
            ]
            for series in made:
                series.varies = array.varies
            self._fixed[id(array.value)] = (array.value, _objects(made, shape))
        return self._fixed[id(array.value)][1]

    def _step(self, step: Any, operands: list[_Array]) -> list[_Array]:
        if step.params.get("name") == ONCE and len(step.invars) + len(step.outvars) > 2:
            # Differentiation has made another function of it, and kept its name.
            return programs.interpret(step.params["jaxpr"], operands, self._step, _constant)
        values = programs.bind(step, [operand.value for operand in operands])
        name = step.params["name"] if "jaxpr" in step.params and "name" in step.params else None
        name = name or step.primitive.name
        has_floats = any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in step.outvars)
        if has_floats and name not in _STEPWISE and any(a.series is not None for a in operands):
            parts = self._series(name, step, list(map(self._entries, operands)), values[0])
            return [_Array(value, True, part) for value, part in zip(values, parts)]
        varies, literal = any(operand.varies for operand in operands), None
        if len(operands) == len(values) == 1 and (numbers := operands[0].literal) is not None:
            if name in moves.OF_ONE:
                literal = np.asarray(moves.OF_ONE[name](numbers, **step.params))
            elif name == "convert_element_type":
                literal = numbers.astype(step.params["new_dtype"])
        return [_Array(value, varies, literal=literal) for value in values]

    def _series(self, name: str, step: Any, operands: list[np.ndarray], value: Array) -> list:
        if name in _UNCHANGED:
            return operands
        if move := moves.OF_ONE.get(name) or moves.OF_SEVERAL.get(name):
            moved = move(*operands, **step.params)
            return [np.asarray(a, object) for a in (moved if isinstance(moved, list) else [moved])]
        first_new = len(self.made)
        result = np.asarray(_combined(name, step.params, operands), object).reshape(value.shape)
        for index, series in np.ndenumerate(result):
            if series.number >= first_new:  # the program's own value, to the last bit
                series.compute = self._entry(value, index)
        return [result]


def _constant(value: Any) -> _Array:
    is_known = not isinstance(value, jax.core.Tracer)
    return _Array(value, False, literal=np.asarray(value) if is_known else None)


def _objects(entries: Iterable[Series], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def _combined(name: str, parameters: dict[str, Any], operands: list[np.ndarray]) -> Any:
    if name in _RULES:
        return np.frompyfunc(_RULES[name], len(operands), 1)(*operands)
    if name == "integer_pow":
        return np.frompyfunc(lambda a: a ** parameters["y"], 1, 1)(*operands)
    if name in ("reduce_sum", "reduce_prod") and operands[0].size:
        combine = np.frompyfunc(operator.add if name == "reduce_sum" else operator.mul, 2, 1)
        axes = sorted(parameters["axes"], reverse=True)
        return functools.reduce(lambda a, axis: combine.reduce(a, axis), axes, operands[0])
    if name == "dot_general" and not parameters["dimension_numbers"][1][0] and operands[0].size:
        left, right = (
            np.moveaxis(a, axes, range(len(axes)))
            .reshape(math.prod(a.shape[i] for i in axes), -1)
            .T
            for a, axes in zip(operands, map(list, parameters["dimension_numbers"][0]))
        )
        return [_inner_product(u, v) for u in left for v in right]
    raise NoSeriesError(
        f"Taylor's method has no rule for the primitive {name!r}. Choose another solver."
    )


def _inner_product(u: np.ndarray, v: np.ndarray) -> Series:
    terms = [a * b for a, b in zip(u, v) if 0 not in (a.literal, b.literal)]
    return functools.reduce(operator.add, terms) if terms else u[0].like(0)


def _needed(outputs: Sequence[Series]) -> list[Series]:
    """The series, other than fixed ones, on which the outputs depend; each after its arguments."""
    found, waiting = set(), list(outputs)
    while waiting:
        if (series := waiting.pop()) not in found and not series.is_fixed:
            found.add(series)
            waiting += [*series.args, *filter(None, [series.slope])]
    return sorted(found, key=_number)
