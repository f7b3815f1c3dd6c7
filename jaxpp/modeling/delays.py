"""Lags, memories and histories: what a model's author writes, and the programs for them.

A model's `equations` take the past to be like the present, which is all that its equilibria and
most of its structure need. `Delays.equations` are the same function, with the past as an input.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling import declarations
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Parse
from jaxpp.modeling.language.formulas import PAST, Formula, Formulas, count_arguments
from jaxpp.modeling.members import values_for
from jaxpp.modeling.parameters import Params, is_traced
from jaxpp.modeling.structure.graph import Node, below, graph_of
from jaxpp.modeling.tables import Table
from jaxpp.modeling.thresholds import depends_on_state, is_fixed

MAX_LAGS = 64
MAX_LINKS = 64  # of all the memories' chains together
_CHECKED_TIMES = 33


class Chain(NamedTuple):
    """A memory with a gamma kernel is the last of `shape` filters in a row (MacDonald 1978)."""

    variable: int
    shape: int


class Delays(NamedTuple):
    equations: Equations  # which read `PAST`
    times: Equations | None  # the earlier time of each lag
    changing_lags: Equations | None  # their lengths, unless those are the same at all times
    chains: tuple[Chain, ...]
    means: Equations | None  # of the memories
    history: Equations | None  # of the variables in `given`
    given: tuple[int, ...]
    refilled: tuple[int, ...] = ()  # populations' variables that their own past feeds, even at 0

    @property
    def lags(self) -> int:
        return self.times.outputs if self.times else 0

    @property
    def rows(self) -> int:
        return self.lags + len(self.chains)

    @property
    def programs(self) -> list[Equations]:
        return [one for one in (self.equations, self.times, self.means, self.history) if one]

    @property
    def are_fixed(self) -> bool:
        return self.changing_lags is None

    def earlier(self, t: Array, p: Params) -> Array:
        """The time that each lag looks back to."""
        if self.times is None:
            return jnp.zeros(0, t.dtype)
        return _of_no_state(self.times, t, p)

    def mean_times(self, p: Params, dtype: Any) -> Array:
        if self.means is None:
            return jnp.zeros(0, dtype)
        return _of_no_state(self.means, jnp.zeros((), dtype), p)

    def history_at(self, t: Array, p: Params) -> Array:
        assert self.history is not None
        return _of_no_state(self.history, t, p)

    def with_history_before(self, origin: float) -> "Delays":
        """For runs from 0, with the history that comes before the time `origin`."""
        if self.history is None or not origin:
            return self
        return self._replace(history=self.history.since(origin))

    def without_history(self) -> "Delays":
        return self._replace(history=None, given=())


def _of_no_state(program: Equations, t: Array, p: Params) -> Array:
    return program(t, jnp.ones(program.size, t.dtype), p)


def checked_memories(given: Any, species: Sequence[str], taken: Sequence[str]) -> dict[str, Any]:
    """Each as a dict with `of`, `mean` and `shape`."""
    if not isinstance(given, Mapping | None):
        raise InputError('memories must be a dict by name, as {"past": {"of": "prey", "mean": 2}}.')
    found = {}
    for name, entry in declarations.definitions(given, taken, "memory").items():
        if not isinstance(entry, Mapping) or not {"of", "mean"} <= entry.keys():
            raise InputError(
                f'The memory {name!r} needs of and mean, as in {{ of = "prey", mean = "T" }}.'
            )
        for key in entry.keys() - set(known := ("of", "mean", "shape")):
            raise unknown(f"entry of the memory {name!r},", key, known)
        if not isinstance(entry["of"], str) or entry["of"] not in species:
            raise unknown(f"variable for the memory {name!r},", str(entry["of"]), species)
        shape = entry.get("shape", 1)
        if (
            isinstance(shape, bool)
            or not isinstance(shape, numbers.Real)
            or shape not in range(1, 10**6)
        ):
            raise InputError(
                f"The memory {name!r} has shape {str(shape)[:40]}. Give a whole number from 1: 1 "
                "fades exponentially, and a large one is nearly a lag."
            )
        found[name] = {"of": entry["of"], "mean": entry["mean"], "shape": int(float(shape))}
    if (links := sum(entry["shape"] for entry in found.values())) > MAX_LINKS:
        raise TooLargeError(
            f"The memories' shapes add up to {links}; the limit is {MAX_LINKS}. Use a lag instead."
        )
    return found


@dataclass(frozen=True)
class _OfTime:
    """Of a function of `t`, `(t, p)` or `(t, x, p)`, that gives one history or all of them."""

    function: Any
    place: int | None = None

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        arguments = {1: (t,), 2: (t, p)}.get(count_arguments(self.function), (t, x, p))
        result = self.function(*arguments)
        return result if self.place is None else jnp.atleast_1d(jnp.asarray(result))[self.place]


def checked_history(given: Any, species: Sequence[str]) -> dict[str, Any]:
    """A number, an expression, a table or a function, for each variable that has one."""
    if callable(given) and not isinstance(given, Table):
        return {name: _OfTime(given, place) for place, name in enumerate(species)}
    if isinstance(given, list | tuple | np.ndarray) and len(given) == len(species):
        given = dict(zip(species, given))
    if not isinstance(given, Mapping | None):
        raise InputError("history must be a dict by variable, or a function (t, p) for them all.")
    given = given or {}
    for name in given.keys() - set(species):
        raise unknown("variable under history,", name, species)
    return {name: _history(name, given[name]) for name in species if name in given}


def _history(name: str, entry: Any) -> Any:
    if isinstance(entry, str | Table | _OfTime):
        return entry
    if isinstance(entry, numbers.Real) and not isinstance(entry, bool):
        return float(entry)
    return _OfTime(entry) if callable(entry) else declarations.table(entry, f"{name}'s history")


@dataclass(frozen=True)
class _EarlierTimes:
    formulas: Formulas
    as_lags: bool = False

    @property
    def is_text(self) -> bool:
        return self.formulas.is_text

    def __call__(self, t: Any, x: Array, p: Params) -> list[Any]:
        return [t - s if self.as_lags else s for s in self.formulas.earlier_times(t, x, p)]


def _count_lags(equations: Equations) -> int:
    counts: list[int] = []

    def counting(t: Any, x: Array, p: Params) -> Array:
        counts.append(len(_EarlierTimes(equations.function)(t, x, p)))  # type: ignore[arg-type]
        return x

    equations.beside(counting, equations.size).jaxpr  # noqa: B018  (only to trace it)
    return counts[0]


def with_past(program: Equations, rows: int) -> Equations:
    """The same function, with the past as an input."""
    shapes = program.shapes | {PAST: (rows, program.size)}
    given = (program.function, program.per_capita, program.size, shapes, program.rules)
    return Equations(*given, None, program.outputs)


def _has_fixed_lags(times: Equations) -> bool:
    """Whether each of a model's earlier times is t, plus terms that t does not reach."""
    outputs, slopes = graph_of(times), dict[Node, float]()
    for node in below(outputs, lambda _: False):
        parts = [slopes[part] for part in node.arguments]
        if node.operation in ("sum", "neg"):
            slopes[node] = sum(parts) * (-1 if node.operation == "neg" else 1)
        else:
            slopes[node] = math.nan if any(parts) else float(node.operation == "t")
    return all(slopes[node] == 1 for node in outputs)


def compiled(
    equations: Equations,
    memories: Mapping[str, Any],
    history: Mapping[str, Formula],
    species: Sequence[str],
    parse: Parse,
) -> Delays | None:
    """None if the model never looks back. `parse(formulas, where)` gives their function."""
    function = equations.function
    looks_back = isinstance(function, Formulas) and function.looks_back
    lags = _count_lags(equations) if looks_back else 0
    if not lags and not memories:
        if history:
            raise InputError(
                "The model has a history, but no lag or memory that would read it. Write a lag as "
                f"{species[0]}(t - tau), or in Python take a fourth argument, past."
            )
        return None
    assert isinstance(function, Formulas)
    if lags > MAX_LAGS:
        raise TooLargeError(f"The model has {lags} lags; the limit is {MAX_LAGS}. Use a memory.")
    if equations.closes_over_tracers:
        raise InputError("A model with delays cannot close over traced values. Use parameters.")
    times = equations.beside(_EarlierTimes(function), lags) if lags else None
    if times and depends_on_state(times):
        raise InputError("A lag depends on the state, and may depend only on t and on parameters.")
    listed = {name: entry["mean"] for name, entry in memories.items()}
    means = equations.beside(parse(listed, "memories"), len(listed)) if listed else None
    if means and not is_fixed(means):
        raise InputError("A memory's mean depends on t or on the state. Use constant parameters.")
    is_steady = times is None or _has_fixed_lags(times)
    return Delays(
        equations=with_past(equations, lags + len(memories)),
        times=times,
        changing_lags=None if is_steady else equations.beside(_EarlierTimes(function, True), lags),
        chains=tuple(Chain(species.index(m["of"]), m["shape"]) for m in memories.values()),
        means=means,
        history=_history_program(history, equations, parse) if history else None,
        given=tuple(map(species.index, history)),
    )


def _history_program(history: Mapping[str, Any], equations: Equations, parse: Parse) -> Equations:
    tables = {f"{k}'s history": v for k, v in history.items() if isinstance(v, Table)}
    formulas = {k: _OfTime(v) if isinstance(v, Table) else v for k, v in history.items()}
    given = (equations.size, equations.shapes, equations.rules | tables)
    program = Equations(parse(formulas, "history"), False, *given, None, len(history))
    if program.closes_over_tracers or depends_on_state(program):
        raise InputError("A history may use t and parameters, but no variable and no traced value.")
    return program


def lags_at(delays: Delays, t: float, constants: Params, varied: Params) -> np.ndarray:
    """Shape (*batch, rows): the lags, and then the memories' means."""
    parts = [
        sign * values_for(program, t, np.ones(program.size), constants, varied) + t * (sign < 0)
        for sign, program in ((-1, delays.times), (1, delays.means))
        if program
    ]
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in parts], -1)


def require_lags(
    delays: Delays | None, constants: Params, varied: Params, span: Sequence[float] = ()
) -> None:
    """Refuse a negative one. Those that change are checked only if the run's `span` is known."""
    if delays is None or is_traced((constants, varied)):
        return
    times = np.linspace(span[0], span[1], _CHECKED_TIMES) if span else ()
    for t in [0.0] if delays.are_fixed else times:
        if not (least := lags_at(delays, t, constants, varied).min()) >= -1e-13 * abs(t):
            where = "" if delays.are_fixed else f" at t = {t:g}"
            raise InputError(
                f"A lag or a memory's mean is {least:g}{where}, so the model would need its own "
                "future. Make it 0 or more."
            )


def require_history(
    delays: Delays | None,
    densities: Mapping[int, str],
    t0: float,
    constants: Params,
    varied: Params,
) -> None:
    """Refuse one that is negative or undefined where a run from `t0` reads it."""
    if delays is None or delays.history is None or is_traced((t0, constants, varied)):
        return
    anywhere, reach = np.ones(delays.history.size), lags_at(delays, t0, constants, varied).min()
    reach = max(reach, lags_at(delays, t0, constants, {}).max() * (not varied))
    for t in t0 - reach * np.linspace(0, 1, _CHECKED_TIMES)[1:]:
        values = values_for(delays.history, t, anywhere, constants, varied)
        for i, own in zip(delays.given, values.reshape(-1, len(delays.given)).T):
            if i in densities and not own.min() >= 0:
                raise InputError(
                    f"The history of {densities[i]} is {own.min():g} at t = {t:g}, but a density "
                    "must be 0 or more."
                )
