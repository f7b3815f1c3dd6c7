"""A traced program as a graph of scalar operations, in which equal parts are one node."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpp.modeling import tables
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.tracing import moves, programs

OF_ONE = frozenset(
    {
        "neg", "abs", "sign", "floor", "ceil", "round", "exp", "expm1", "log", "log1p", "sin",
        "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "erf", "logistic",
    }
)  # fmt: skip
_OF_TWO = frozenset({"mul", "div", "pow", "max", "min", "rem", "lt", "le", "eq"})
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0}
_REDUCTIONS = {"reduce_max": "max", "reduce_or": "max", "reduce_min": "min", "reduce_and": "min"}
_COPIES = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "pad")
_MOVES = moves.OF_ONE | moves.OF_SEVERAL


class Node:
    """`support` has a bit for each variable that reaches the value, and `poles` for each that
    reaches a divisor, a logarithm or a power in it. Nodes are numbered after their arguments.
    """

    __slots__ = ("arguments", "data", "number", "opaque", "operation", "poles", "support")

    def __init__(self, operation: str, arguments: tuple["Node", ...], data: Any, number: int):  # noqa: ANN204
        self.operation, self.arguments, self.data, self.number = operation, arguments, data, number
        self.support = 1 << data if operation == "x" else 0
        self.poles, self.opaque = 0, operation == "unknown"
        for argument in arguments:
            self.support |= argument.support
            self.poles |= argument.poles
            self.opaque |= argument.opaque
        if operation == "div":
            self.poles |= arguments[1].support
        elif operation == "log" or (operation == "pow" and not _is_positive(arguments[1])):
            self.poles |= arguments[0].support


def _is_positive(node: Node) -> bool:
    return node.operation == "number" and node.data > 0


def below(roots: Iterable[Node], is_known: Callable[[Node], bool]) -> list[Node]:
    """The nodes that `roots` need and that are not known yet, each after its arguments."""
    found, waiting = set[Node](), list(roots)
    while waiting:
        if (node := waiting.pop()) not in found and not is_known(node):
            found.add(node)
            waiting += node.arguments
    return sorted(found, key=lambda node: node.number)


class _Builder:
    """The rule for `programs.interpret`. Its values are arrays of numbers, or of nodes."""

    def __init__(self) -> None:
        self.nodes: dict[Any, Node] = {}

    def node(self, operation: str, *arguments: Node, data: Any = None) -> Node:
        key = (operation, arguments, data)
        if (node := self.nodes.get(key)) is None:
            node = self.nodes[key] = Node(operation, arguments, data, len(self.nodes))
        return node

    def number(self, value: Any) -> Node:
        return self.node("number", data=float(value))

    def each(self, function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if values.dtype == object else self.each(self.number, values)

    def leaves(self, operation: str, labels: Iterable[Any], shape: Any) -> np.ndarray:
        return np.array([self.node(operation, data=k) for k in labels], object).reshape(shape)

    def __call__(self, step: Any, values: list[np.ndarray]) -> list[np.ndarray]:
        name, several = step.primitive.name, step.primitive.multiple_results
        if name in _MOVES:
            if any(value.dtype == object for value in values):
                values = list(map(self.of, values))
            moved = _MOVES[name](*values, **step.params)
            return [np.asarray(a) for a in (moved if several else [moved])]
        try:
            if all(value.dtype != object for value in values) and not step.effects:
                return _computed(step, values)
            if name == "cond":
                return self.branches(step.params["branches"], *values)
            return [self.applied(step, values)]
        except NotImplementedError:
            inputs = {node for v in values if v.dtype == object for node in v.ravel()}
            source = self.node("unknown", *inputs, data=len(self.nodes))
            return [
                self.each(
                    lambda _: self.node("unknown", source, data=len(self.nodes)),
                    np.zeros(variable.aval.shape),
                )
                for variable in step.outvars
            ]

    def branches(self, branches: Any, choice: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
        if len(branches) != 2:
            raise NotImplementedError
        no, yes = (self.run(branch, values) for branch in branches)
        select = functools.partial(self.node, "select")
        return [self.each(select, *map(self.of, (choice, *pair))) for pair in zip(no, yes)]

    def run(self, program: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        return programs.interpret(program, inputs, self, _constant, whole=[tables.LOOK_UP])

    def applied(self, step: Any, values: list[np.ndarray]) -> np.ndarray:
        name, settings = step.primitive.name, step.params
        if settings.get("name") == tables.LOOK_UP:
            return self.looked_up(values[0], values[2])
        if name in _COPIES or name == "scatter-add":
            return self.indexed(step, values)
        if name == "dot_general":
            return self.contracted(*map(self.of, values), *settings["dimension_numbers"])
        if name.startswith("reduce_") and "axes" in settings:
            return self.reduced(name, values[0], settings["axes"])
        if name == "argmax" and step.invars[0].aval.dtype == bool:
            return self.first_true(np.moveaxis(values[0], settings["axes"][0], 0))
        if name == "cumsum" and not settings["reverse"]:
            add = np.frompyfunc(functools.partial(self.node, "sum"), 2, 1)
            return add.accumulate(values[0], settings["axis"])
        if step.primitive.multiple_results or any(
            value.shape and value.ndim != step.outvars[0].aval.ndim for value in values
        ):
            raise NotImplementedError
        return self.each(self.elementwise(step), *map(self.of, values))

    def looked_up(self, t: np.ndarray, column: np.ndarray) -> np.ndarray:
        """A table's value, which lies between its least and its greatest entry."""
        is_fixed = column.dtype != object
        ends = (float(column.min()), float(column.max())) if is_fixed else (-math.inf, math.inf)
        span = (*ends, len(self.nodes))
        value = self.each(lambda t: self.node("table", t, data=span), self.of(t))
        for limit, reduction in () if is_fixed else (("max", "reduce_min"), ("min", "reduce_max")):
            end = self.reduced(reduction, column, (0,))
            value = self.each(functools.partial(self.node, limit), value, end)
        return value

    def first_true(self, truths: np.ndarray) -> np.ndarray:
        """Its index along the first axis, or 0 if there is none. `jnp.select` chooses by that."""
        index = self.of(np.zeros(truths.shape[1:]))
        for k in reversed(range(len(truths))):
            here = self.of(np.full(index.shape, k))
            index = self.each(functools.partial(self.node, "select"), truths[k], index, here)
        return index

    def case(self, index: Node, *cases: Node) -> Node:
        chosen = cases[0]
        for k, case in enumerate(cases[1:], 1):
            chosen = self.node("select", self.node("le", self.number(k), index), chosen, case)
        return chosen

    def elementwise(self, step: Any) -> Callable[..., Node]:
        name, node, one = step.primitive.name, self.node, self.number(1)
        kinds = "".join(np.dtype(v.aval.dtype).kind for v in (step.invars[0], step.outvars[0]))
        if name == "stop_gradient" or (
            name == "convert_element_type" and (kinds[0] == "b" or kinds[1] == "f" or kinds == "ii")
        ):
            return lambda a: a
        if name in _POWERS or name == "integer_pow":
            return lambda a: node("pow", a, self.number(_POWERS.get(name, step.params.get("y"))))
        if (name in OF_ONE or name in _OF_TWO) and (name, kinds) != ("div", "ii"):
            return functools.partial(node, name)
        if name == "select_n":
            return functools.partial(node, "select") if len(step.invars) == 3 else self.case
        rules: dict[str, Callable[..., Node]] = {
            "add": functools.partial(node, "sum"),
            "add_any": functools.partial(node, "sum"),
            "sub": lambda a, b: node("sum", a, node("neg", b)),
            "gt": lambda a, b: node("lt", b, a),
            "ge": lambda a, b: node("le", b, a),
            "ne": lambda a, b: node("sum", one, node("neg", node("eq", a, b))),
            "clamp": lambda low, a, high: node("min", node("max", a, low), high),
        }
        if kinds == "bb":
            rules["and"], rules["or"] = (functools.partial(node, k) for k in ("min", "max"))
            rules["not"] = lambda a: node("sum", one, node("neg", a))
        if name not in rules:
            raise NotImplementedError
        return rules[name]

    def reduced(self, name: str, values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        moved = np.moveaxis(values, axes, range(-len(axes), 0))
        shape = moved.shape[: values.ndim - len(axes)]
        rows = moved.reshape(math.prod(shape), -1)
        if name == "reduce_sum":
            return np.array([self.node("sum", *row) for row in rows], object).reshape(shape)
        if (operation := (_REDUCTIONS | {"reduce_prod": "mul"}).get(name)) is None:
            raise NotImplementedError
        pairwise = functools.partial(self.node, operation)
        return np.array([functools.reduce(pairwise, row) for row in rows], object).reshape(shape)

    def contracted(self, a: np.ndarray, b: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        def arranged(array: np.ndarray, side: int) -> np.ndarray:
            free = [i for i in range(array.ndim) if i not in (*batch[side], *summed[side])]
            return array.transpose(*batch[side], *free, *summed[side])

        a, b, inner, shared = arranged(a, 0), arranged(b, 1), len(summed[0]), len(batch[0])
        left, right = a.ndim - inner, b.ndim - inner - shared
        a = np.expand_dims(a, tuple(range(left, left + right)))
        b = np.expand_dims(b, tuple(range(shared, left)))
        products = self.each(functools.partial(self.node, "mul"), a, b)
        return self.reduced("reduce_sum", products, range(products.ndim - inner, products.ndim))

    def indexed(self, step: Any, values: list[np.ndarray]) -> np.ndarray:
        """Run on the entries' numbers, such a step shows where each entry goes."""
        is_data = [np.dtype(v.aval.dtype).kind == "f" for v in step.invars]
        if any(value.dtype == object for value, data in zip(values, is_data) if not data):
            raise NotImplementedError
        pool, numbered = list[Any](), []
        for value, variable, data in zip(values, step.invars, is_data):
            places = len(pool) + np.arange(value.size).reshape(value.shape)
            numbered.append((places if data else value).astype(variable.aval.dtype))
            pool += list(self.of(value).ravel()) if data else []
        if step.primitive.name == "scatter-add":
            return self.accumulated(step, numbered, np.array(pool, object))
        if step.primitive.name == "gather" and _takes_single_entries(step, *numbered):
            return np.array(pool, object)[numbered[1][..., 0]]
        [places] = _computed(step, numbered)
        if np.isnan(places).any():
            raise NotImplementedError
        return np.asarray(np.array(pool, object)[places.astype(int)], object)

    def accumulated(self, step: Any, numbered: list[np.ndarray], pool: np.ndarray) -> np.ndarray:
        own, indices, added = numbered
        with jax.core.eval_context():
            back = jax.vjp(lambda a: programs.bind(step, [own, indices, a])[0], added)[1]
            targets = np.asarray(back(own + 1)[0]).astype(int).ravel() - 1
        parts = [[node] for node in pool[: own.size]]
        for target, node in zip(targets, pool[own.size :]):
            if target >= 0:
                parts[target].append(node)
        return np.array([self.node("sum", *part) for part in parts], object).reshape(own.shape)


def _takes_single_entries(step: Any, array: np.ndarray, indices: np.ndarray) -> bool:
    plain = array.ndim == 1 and step.outvars[0].aval.shape == indices.shape[:-1] != ()
    return (
        plain and indices.shape[-1] == 1 and bool(((indices >= 0) & (indices < len(array))).all())
    )


def _constant(value: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return np.array(Node("unknown", (), None, -1), object) if is_key else np.asarray(value)


def _computed(step: Any, values: Sequence[np.ndarray]) -> list[np.ndarray]:
    if step.primitive.name == "convert_element_type":
        return [values[0].astype(step.params["new_dtype"])]
    with jax.core.eval_context():
        typed = [np.asarray(a, v.aval.dtype) for a, v in zip(values, step.invars)]
        return list(map(_constant, programs.bind(step, typed)))


@functools.lru_cache(maxsize=32)
def graph_of(equations: Equations, as_written: bool = False) -> tuple[Node, ...]:
    """A node for each output. For a growth model they are the whole derivatives.

    If `as_written`, formulas that cancel have not been given their exact forms.
    """
    builder = _Builder()
    state = builder.leaves("x", range(equations.size), -1)
    constants = [
        builder.leaves("parameter", ((name, i) for i in range(math.prod(shape))), shape)
        for name, shape in equations.shapes.items()
    ]
    inputs = [builder.leaves("t", [None], ()), state, *constants]
    outputs = builder.of(
        builder.run(equations.as_written if as_written else equations.jaxpr, inputs)[0]
    )
    if equations.per_capita:
        outputs = builder.each(functools.partial(builder.node, "mul"), state, outputs)
    return tuple(outputs)
