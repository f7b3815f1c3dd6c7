"""A model's formulas, each an expression or a function of (t, x, p), with its definitions."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxpp.errors import InputError
from jaxpp.modeling.language.expressions import MOST_IN_SCALARS, Expression, parse
from jaxpp.modeling.language.layers import Layers

Function = Callable[..., Any]
Formula = str | Function

# In `p`, the states that the formulas look back at: a row for each lag, then one for each memory.
# Without it, the past is taken to be like the present.
PAST = "the past"
_MAY_LOOK_BACK = ("", "growth", "derivatives", "definitions")  # tables


def count_arguments(function: Any) -> int:
    """Those that must be given; 3 if that cannot be told."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 3
    if any(one.kind is one.VAR_POSITIONAL for one in listed):
        return 3
    return sum(one.default is one.empty and one.kind < one.VAR_POSITIONAL for one in listed)


def takes_the_past(function: Any) -> bool:
    return callable(function) and count_arguments(function) == 4


class Lookups:
    """A model's `past`. It notes each time that it is asked for, and gives that the next row."""

    def __init__(self, x: Any, rows: Any) -> None:
        self.x, self.rows, self.times = x, rows, list[Any]()
        self._by_text: dict[str, Any] = {}

    def __call__(self, time: Any) -> Any:
        if jnp.ndim(time):
            return jnp.stack([self(one) for one in jnp.asarray(time)])
        self.times.append(time)
        return self.x if self.rows is None else self.rows[len(self.times) - 1]

    def written(self, time: Expression, values: Mapping[str, Any]) -> Any:
        if time.text not in self._by_text:
            self._by_text[time.text] = self(time(values))
        return self._by_text[time.text]


class Formulas:
    """The values of `outputs`, which may use `definitions`. A function finds those in its `p`.

    `outputs` is one function for all of them, or a formula for each by its label in `table`.
    `memories` has the variable that each remembers.
    """

    def __init__(
        self,
        outputs: Mapping[str, Formula] | Function,
        table: str,
        species: Sequence[str],
        shapes: Mapping[str, Any],
        definitions: Mapping[str, Formula],
        memories: Mapping[str, str] | None = None,
    ) -> None:
        self.outputs, self.table, self.species = outputs, table, tuple(species)
        self.shapes, self.definitions = dict(shapes), dict(definitions)
        self.memories = dict(memories or {})
        names = {**dict.fromkeys((*species, *self.memories), ()), **shapes, "t": ()}
        self._defined: dict[str, Expression | Function] = {}
        self.backward = set(self.memories)  # the names whose values depend on the past
        for name, formula in self.definitions.items():
            part = self._defined[name] = _parsed(formula, names, f"[definitions] {name}", species)
            names[name] = ()
            self.backward |= {name} if self._looks_back(part) else set()
        listed = {} if callable(outputs) else outputs
        self._listed = [_parsed(f, names, f"[{table}] {k}", species) for k, f in listed.items()]
        if table not in _MAY_LOOK_BACK:
            self._keep_to_the_present(dict(zip(listed, self._listed)))

    def __reduce__(self) -> tuple[Any, ...]:
        known = (self.species, self.shapes, self.definitions, self.memories)
        return Formulas, (self.outputs, self.table, *known)

    def _looks_back(self, part: Any) -> bool:
        if isinstance(part, Expression):
            return bool(part.earlier) or not self.backward.isdisjoint(part.names)
        return takes_the_past(part)

    def _keep_to_the_present(self, listed: Mapping[str, Any]) -> None:
        for label in (label for label, part in listed.items() if self._looks_back(part)):
            advice = "Only [growth], [derivatives] and [definitions] may."
            if self.table == "next":
                advice = 'In a map, keep the last value as a variable, as in last_year = "hare".'
            raise InputError(f"[{self.table}] {label} uses a lag or a memory. {advice}")
        self._defined = {k: v for k, v in self._defined.items() if k not in self.backward}
        self.memories, self.backward = {}, set()

    @property
    def defines_by_the_past(self) -> bool:
        return bool(self.backward - self.memories.keys())

    @property
    def looks_back(self) -> bool:
        return bool(self.backward) or any(map(self._looks_back, (self.outputs, *self._listed)))

    @property
    def is_text(self) -> bool:
        """Whether it holds nothing but expressions."""
        parts = (*self._defined.values(), *self._listed)
        return not callable(self.outputs) and all(isinstance(part, Expression) for part in parts)

    @functools.cached_property
    def _layers(self) -> Layers | None:
        parts = [*self._defined.values(), *self._listed]
        written = [part for part in parts if isinstance(part, Expression)]
        if callable(self.outputs) or len(written) < len(parts) or self.looks_back:
            return None
        if sum(part.tokens for part in written) <= MOST_IN_SCALARS:
            return None
        nodes = [part.node for part in written]
        defined = dict(zip(self._defined, nodes))
        return Layers(nodes[len(defined) :], self.shapes, self.species, defined)

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        if self._layers:
            return self._layers({**p, "t": t}, x)
        return self._evaluated(t, x, p, Lookups(x, p.get(PAST)))

    def earlier_times(self, t: Any, x: Any, p: Any) -> list[Any]:
        """Those at which it looks up the state, in the order of their rows."""
        self._evaluated(t, x, p, past := Lookups(x, None))
        return past.times

    def _evaluated(self, t: Any, x: Any, p: Any, past: Lookups) -> Any:
        p, values = copy.copy(p), {**p, **dict(zip(self.species, x)), "t": t}
        for row, (name, variable) in enumerate(self.memories.items(), -len(self.memories)):
            remembered = x if past.rows is None else past.rows[row]
            p[name] = values[name] = remembered[self.species.index(variable)]

        def value(part: Expression | Function) -> Any:
            if not isinstance(part, Expression):
                return part(t, x, p, past) if takes_the_past(part) else part(t, x, p)
            for earlier in part.earlier:
                state = past.written(earlier.time, values)
                values[earlier.name] = state[self.species.index(earlier.variable)]
            return part(values)

        for name, part in self._defined.items():
            p[name] = values[name] = value(part)
            if jnp.shape(p[name]):
                raise InputError(
                    f"The definition {name!r} has shape {jnp.shape(p[name])}. Make it one number."
                )
        if callable(self.outputs):
            return value(self.outputs)
        results = list(map(value, self._listed))
        return [jnp.all(r) if self.table == "domain" and jnp.ndim(r) else r for r in results]


def _parsed(
    formula: Any, names: Mapping[str, Any], where: str, variables: Sequence[str]
) -> Expression | Function:
    if callable(formula):
        return formula
    if isinstance(formula, bool) or not isinstance(formula, str | int | float):
        raise InputError(f"{where} must be an expression in double quotes, or a function.")
    return parse(str(formula), names, where, variables)
