"""Parameter values: numbers, arrays, functions of time and expressions."""

import graphlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.errors import InputError
from jaxpp.modeling import labels
from jaxpp.modeling.language.expressions import MOST_IN_SCALARS, Expression, parse
from jaxpp.modeling.language.layers import Layers
from jaxpp.modeling.tables import Control

Params = Mapping[str, Any]
Rule = Expression | Callable[[Any], Any]


def is_traced(value: Any) -> bool:
    """Whether `value` holds an argument of the caller's jit, grad or vmap."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_rule(value: Any) -> bool:
    """Whether a parameter is computed, from time or from other parameters."""
    return isinstance(value, str) or callable(value)


def as_numbers(value: Any, what: str) -> np.ndarray:
    """`value` as a float array, or an error about `what`."""
    try:
        array = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
        )
        if array.dtype.kind not in "fiubO" or value is None:
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{what} must be a real number or a regular array of them, not {str(value)[:60]!r}."
        ) from None


def compact(array: np.ndarray) -> np.ndarray:
    """A broadcast array without its repeats, so that checking a huge grid costs nothing."""
    return array[tuple(slice(0, 1) if step == 0 else slice(None) for step in array.strides)]


def finite_numbers(value: Any, what: str) -> np.ndarray:
    """Like `as_numbers`, but NaN and infinity are refused."""
    array = as_numbers(value, what)
    if not np.isfinite(compact(array)).all():
        raise InputError(f"{what} must be finite, but it holds NaN or infinity.")
    return array


def checked(name: str, value: Any, species: Sequence[str] = ()) -> Any:
    """A parameter's value in the form that a model keeps."""
    if is_rule(value) or (isinstance(value, float) and math.isfinite(value)):
        return value if is_rule(value) else float(value)
    if table := labels.as_table(value, f"Parameter {name!r}"):
        return table
    if labels.is_labelled(value):
        value = labels.entries(value, species, f"Parameter {name!r}")
    if is_traced(value):
        return jnp.asarray(value, float)
    array = np.array(finite_numbers(value, f"Parameter {name!r}"))
    array.flags.writeable = False
    return array if array.ndim else float(array)


def split(params: Params) -> tuple[dict[str, Any], dict[str, Rule]]:
    """The constant values, and the rules for the others in an order that can be evaluated."""
    constants = {name: value for name, value in params.items() if not is_rule(value)}
    shapes = {name: np.shape(constants.get(name, 0.0)) for name in params} | {"t": ()}
    rules: dict[str, Rule] = {}
    for name, value in params.items():
        if isinstance(value, str):
            expression = parse(value, shapes, f"Parameter {name}")
            if expression.names:
                rules[name] = expression
            else:
                constants[name] = expression({})
        elif callable(value):
            rules[name] = value
    needs = {
        name: sorted(rule.names & rules.keys()) if isinstance(rule, Expression) else []
        for name, rule in rules.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(
            f"Parameters are defined by each other in a circle: {circle}. Give one a value."
        ) from None
    return constants, {name: rules[name] for name in order}


def values_at(t: Any, constants: Params, rules: Mapping[str, Rule]) -> dict[str, Any]:
    """Every parameter's value at time `t`."""
    values = {**constants, "t": t}
    values |= {
        name: rule.given(t, constants) if isinstance(rule, Control) else rule(t)
        for name, rule in rules.items()
        if not isinstance(rule, Expression)
    }
    written = {name: rule for name, rule in rules.items() if isinstance(rule, Expression)}
    if sum(rule.tokens for rule in written.values()) > MOST_IN_SCALARS:
        nodes, shapes = (
            {k: rule.node for k, rule in written.items()},
            {k: np.shape(v) for k, v in values.items()},
        )
        values |= zip(written, jnp.unstack(Layers(list(nodes.values()), shapes, (), nodes)(values)))
    else:
        for name, rule in written.items():
            values[name] = rule(values)
    return dict(constants) | {name: values[name] for name in rules}
