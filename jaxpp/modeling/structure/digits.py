"""The populations whose rates lose their digits when they are rare, in spite of all that we do.

A sum that cancels to second order, as z - 1 + exp(-z) does, is beyond `near_zero` and
`differences`. It is found by computing the rate again in decimal arithmetic, with 300 digits.
"""

import decimal
import functools
import operator
from collections.abc import Callable, Sequence
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.structure.graph import Node, below, graph_of
from jaxpp.modeling.structure.limits import has_factor
from jaxpp.modeling.structure.probes import Probes
from jaxpp.modeling.structure.siphons import bits
from jaxpp.modeling.tracing.smoothness import applied_to

_DIGITS, _RARE = 300, 1e-60
_MOST_SETS, _MOST_NODES = 8, 400  # the first few stand for the others
_CURVED = frozenset({"exp", "expm1", "log", "log1p", "tanh", "logistic", "sqrt"})
_FUNCTIONS: dict[str, Callable[..., Decimal]] = {
    "sum": lambda *terms: sum(terms, Decimal(0)),
    "mul": operator.mul, "div": operator.truediv, "neg": operator.neg, "pow": operator.pow,
    "max": max, "min": min, "abs": abs, "exp": Decimal.exp, "log": Decimal.ln,
    "expm1": lambda a: a.exp() - 1,
    "log1p": lambda a: (1 + a).ln(),
    "logistic": lambda a: 1 / (1 + (-a).exp()),
    "tanh": lambda a: 2 / (1 + (-2 * a).exp()) - 1,
    "lt": lambda a, b: Decimal(a < b), "le": lambda a, b: Decimal(a <= b),
    "eq": lambda a, b: Decimal(a == b),
    "select": lambda choice, no, yes: yes if choice else no,
}  # fmt: skip


def _value(nodes: Sequence[Node], x: np.ndarray, probes: Probes, blur: Decimal) -> Decimal:
    """Of the last node. Each number that is not whole is off by its own multiple of `blur`."""
    values: dict[Node, Decimal] = {}
    for node in nodes:
        match node.operation:
            case "x":
                values[node] = Decimal(x[node.data])
            case "number" | "parameter":
                is_number = node.operation == "number"
                given = node.data if is_number else probes.p[node.data[0]][0].flat[node.data[1]]
                is_exact = is_number and (2 * given).is_integer()
                values[node] = Decimal(given) * (1 + blur * (not is_exact) * (node.number % 7 + 1))
            case "t":
                values[node] = Decimal(probes.t[0])
            case name if name in _FUNCTIONS:
                values[node] = _FUNCTIONS[name](*map(values.__getitem__, node.arguments))
            case _:
                values[node] = _of_the_time(node, values)
    return values[nodes[-1]]


def _of_the_time(node: Node, values: dict[Node, Decimal]) -> Decimal:
    """What the state does not reach needs no more digits than a float has."""
    if node.support or node.opaque or node.operation == "table":
        raise NotImplementedError
    function = getattr(np, "fmod" if node.operation == "rem" else node.operation)
    return Decimal(function(*(float(values[argument]) for argument in node.arguments)))


def _is_inexact(dynamics: Dynamics, probes: Probes, members: tuple[int, ...], i: int) -> bool:
    nodes = below([graph_of(dynamics.equations)[i]], lambda _: False)
    is_curved = (
        node.operation in {*_CURVED, "pow"} and node.support & bits(members) for node in nodes
    )
    if len(nodes) > _MOST_NODES or not any(is_curved):
        return False
    x, rarer = (
        np.where(dynamics.mask(members), s, 1) * probes.x[0] for s in (_RARE, _RARE * 1e-30)
    )

    def rate(blur: str) -> float:
        """What is left at 0 is the rounding of the model's own constants."""
        here, there = (_value(nodes, state, probes, Decimal(blur)) for state in (x, rarer))
        return float((here - there) / Decimal(x[i]))

    try:
        with decimal.localcontext(prec=_DIGITS):
            right, blurred = rate("0"), rate("1e-16")
    except (ArithmeticError, NotImplementedError, AttributeError):
        return False
    found = _rates(dynamics, probes, x)[i] / x[i]
    return not abs(found - right) <= 1e-9 * abs(right) + 1e3 * abs(blurred - right)


def _rates(dynamics: Dynamics, probes: Probes, x: np.ndarray) -> np.ndarray:
    """The whole derivatives, as the solver computes them."""
    if not dynamics.cancelling:
        return probes.derivatives(np.broadcast_to(x, probes.x.shape))[0]
    p = {name: values[0] for name, values in probes.p.items()}
    with jax.core.eval_context():
        rates = jax.jit(functools.partial(dynamics.rates, probes.t[0]))(jnp.asarray(x), p)
    return np.asarray(rates) * np.where(dynamics.is_species, x, 1)


def inexact(dynamics: Dynamics, probes: Probes) -> tuple[int, ...]:
    """Their variables."""
    equations = dynamics.equations
    if not jax.enable_x64.value or _CURVED.isdisjoint(applied_to(equations.jaxpr, 1)):
        return ()
    outputs = graph_of(equations)
    suspects = [(s, i) for s in dynamics.sets for i in s if not has_factor(outputs[i], i)]
    return tuple(i for s, i in suspects[:_MOST_SETS] if _is_inexact(dynamics, probes, s, i))
