"""A model's formulas, each an expression or a function of (t, x, p), with its definitions."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxpp.errors import InputError
from jaxpp.modeling.language.expressions import MOST_IN_SCALARS, Expression, parse
from jaxpp.modeling.language.layers import Layers

Function = Callable[[Any, Any, Any], Any]
Formula = str | Function


class Formulas:
    """The values of `outputs`, which may use `definitions`. A function finds those in its `p`.

    `outputs` is one function for all of them, or a formula for each by its label in `table`.
    """

    def __init__(
        self,
        outputs: Mapping[str, Formula] | Function,
        table: str,
        species: Sequence[str],
        shapes: Mapping[str, Any],
        definitions: Mapping[str, Formula],
    ) -> None:
        self.outputs, self.table, self.species = outputs, table, tuple(species)
        self.shapes, self.definitions = dict(shapes), dict(definitions)
        names = {**dict.fromkeys(species, ()), **shapes, "t": ()}
        self._defined: dict[str, Expression | Function] = {}
        for name, formula in self.definitions.items():
            self._defined[name] = _parsed(formula, names, f"[definitions] {name}")
            names[name] = ()
        listed = {} if callable(outputs) else outputs
        self._listed = [_parsed(f, names, f"[{table}] {label}") for label, f in listed.items()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Formulas, (self.outputs, self.table, self.species, self.shapes, self.definitions)

    @property
    def is_text(self) -> bool:
        """Whether it holds nothing but expressions."""
        parts = (*self._defined.values(), *self._listed)
        return not callable(self.outputs) and all(isinstance(part, Expression) for part in parts)

    @functools.cached_property
    def _layers(self) -> Layers | None:
        parts = [*self._defined.values(), *self._listed]
        written = [part for part in parts if isinstance(part, Expression)]
        if callable(self.outputs) or len(written) < len(parts):
            return None
        if sum(part.tokens for part in written) <= MOST_IN_SCALARS:
            return None
        nodes = [part.node for part in written]
        defined = dict(zip(self._defined, nodes))
        return Layers(nodes[len(defined) :], self.shapes, self.species, defined)

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        if self._layers:
            return self._layers({**p, "t": t}, x)
        p, values = copy.copy(p), {**p, **dict(zip(self.species, x)), "t": t}

        def value(part: Expression | Function) -> Any:
            return part(values) if isinstance(part, Expression) else part(t, x, p)

        for name, part in self._defined.items():
            p[name] = values[name] = value(part)
            if jnp.shape(p[name]):
                raise InputError(
                    f"The definition {name!r} has shape {jnp.shape(p[name])}. Make it one number."
                )
        if callable(self.outputs):
            return self.outputs(t, x, p)
        results = list(map(value, self._listed))
        return [jnp.all(r) if self.table == "domain" and jnp.ndim(r) else r for r in results]


def _parsed(formula: Any, names: Mapping[str, Any], where: str) -> Expression | Function:
    if callable(formula):
        return formula
    if isinstance(formula, bool) or not isinstance(formula, str | int | float):
        raise InputError(f"{where} must be an expression in double quotes, or a function.")
    return parse(str(formula), names, where)
