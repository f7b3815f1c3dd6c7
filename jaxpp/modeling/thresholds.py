"""The comparisons in a traced program, each held on one side until its flip is located."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.modeling import tables
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing import programs
from jaxpp.modeling.tracing.keyed import jit_by_first

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "sign": 1}
# These are not looked into. Their comparisons only guard against overflow, or find a table's row.
_WHOLE = (tables.LOOK_UP, "hypot", "sinc", "squareplus", "soft_sign", "logaddexp")
_FARTHEST = 1e30  # of a gap, so that a threshold at infinity leaves the guards finite


def _is_comparison(step: Any) -> bool:
    name = step.primitive.name
    return name in _SIGNS and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)


@dataclass(frozen=True)
class Thresholds:
    """`places` are (the number of a comparison in the program, an entry of its result)."""

    program: Equations
    places: tuple[tuple[int, int], ...]
    closed: tuple[bool, ...]  # whether each is true at equality

    def __len__(self) -> int:
        return len(self.places)

    def keeping(self, chosen: Any) -> "Thresholds":
        places, closed = (
            tuple(itertools.compress(self.places, chosen)),
            tuple(itertools.compress(self.closed, chosen)),
        )
        return Thresholds(self.program, places, closed)

    def truths(self, gaps: Array) -> Array:
        return jnp.where(np.array(self.closed), gaps >= 0, gaps > 0)

    def __call__(
        self, t: Any, x: Array, p: Params, sides: Array | None = None
    ) -> tuple[Array, Array]:
        """The program's result with its comparisons at `sides`, and their gaps.

        A gap is positive where its comparison is true.
        """
        result, gaps, _ = _held(self, self.inputs_at(t, x, p), sides)
        return result, gaps

    def roundings(self, t: Any, x: Array, p: Params) -> Array:
        """For each gap, by how much it may be off from the rounding of its two sides."""
        return 2 * float(jnp.finfo(x.dtype).eps) * _held(self, self.inputs_at(t, x, p), None)[2]

    def inputs_at(self, t: Any, x: Array, p: Params) -> list[Array]:
        return [jnp.asarray(a, x.dtype) for a in (t, x, *(p[name] for name in self.program.shapes))]


@jit_by_first
def _held(thresholds: Thresholds, inputs: list[Array], sides: Array | None) -> tuple[Array, ...]:
    """The result, the gaps, and the sizes of what each compares."""
    gaps: list[Array] = []
    sizes: list[Array] = []
    numbers = iter(range(2**31))

    def rule(step: Any, values: list[Any]) -> list[Any]:
        results, name = programs.bind(step, values), step.primitive.name
        if name == "select_n" and len(values) == 3 and sides is not None:
            # Just past its threshold a branch may have no value, as sqrt(x - c) has none.
            other = jnp.where(values[0], values[1], values[2])
            return [jnp.where(results[0] == results[0], results[0], other)]
        if not _is_comparison(step):
            return results
        number, result = next(numbers), jnp.ravel(results[0])
        gap = values[0] if name == "sign" else _SIGNS[name] * (values[0] - values[1])
        for entry in (entry for place, entry in thresholds.places if place == number):
            if sides is not None:
                side = sides[len(gaps)]
                held = jnp.where(side, 1, -1).astype(result.dtype) if name == "sign" else side
                result = jnp.where(np.arange(result.size) == entry, held, result)
            gaps.append(jnp.ravel(jnp.broadcast_to(gap, jnp.shape(results[0])))[entry])
            sizes.append(jnp.ravel(sum(map(abs, values)) + jnp.zeros_like(gap))[entry])
        return [result.reshape(jnp.shape(results[0]))]

    program = thresholds.program.program(inputs[1].dtype)
    [result] = programs.interpret(program, inputs, rule, lambda value: value, _WHOLE)
    found = jnp.stack(gaps)
    found = jnp.where(abs(found) == jnp.inf, jnp.copysign(_FARTHEST, found), found)
    return result, found, jnp.stack(sizes)


def _reached(program: Equations, by_time: bool, by_state: bool) -> tuple[bool, Thresholds]:
    places, closed, numbers = list[tuple[int, int]](), list[bool](), iter(range(2**31))

    def rule(step: Any, reached: list[bool]) -> list[bool]:
        if _is_comparison(step) and (number := next(numbers)) >= 0 and any(reached):
            entries = range(step.outvars[0].aval.size)
            places.extend((number, entry) for entry in entries)
            closed.extend(step.primitive.name in ("ge", "le") for _ in entries)
        return [any(reached)] * len(step.outvars)

    inputs = [by_time, by_state, *[False] * len(program.shapes)]
    [result] = programs.interpret(program.jaxpr, inputs, rule, lambda _: False, _WHOLE)
    return result, Thresholds(program, tuple(places), tuple(closed))


@functools.lru_cache(maxsize=256)
def thresholds_of(program: Equations, in_time: bool = False) -> Thresholds:
    """The comparisons that the state reaches; if `in_time`, also those that only the time does."""
    return _reached(program, in_time, True)[1]


def is_fixed(program: Equations) -> bool:
    """Whether the result depends on neither the time nor the state."""
    return not _reached(program, True, True)[0]


class _Waves(NamedTuple):
    """Of a value: whether the time and the state reach it, and the numbers of its waves."""

    by_time: bool = False
    by_state: bool = False
    numbers: frozenset[int] = frozenset()


@functools.lru_cache(maxsize=256)
def waves_of(thresholds: Thresholds) -> tuple[tuple[int, bool], ...]:
    """The sines and remainders that the gaps depend on: each one's number, and whether it jumps.

    A remainder of the time alone is left out, since its jumps are breakpoints.
    """
    found, jumps = set[int](), dict[int, bool]()
    comparisons, kept = itertools.count(), {number for number, _ in thresholds.places}

    def rule(step: Any, values: list[_Waves]) -> list[_Waves]:
        by_time, by_state, numbers = zip(_Waves(), *values)
        joint = _Waves(any(by_time), any(by_state), frozenset().union(*numbers))
        if _is_comparison(step) and next(comparisons) in kept:
            found.update(joint.numbers)
        if _is_wave(step):
            jumps[number := len(jumps)] = step.primitive.name == "rem"
            if joint.by_state or (joint.by_time and not jumps[number]):
                joint = joint._replace(numbers=joint.numbers | {number})
        return [joint] * len(step.outvars)

    program = thresholds.program
    inputs = [_Waves(by_time=True), _Waves(by_state=True), *[_Waves()] * len(program.shapes)]
    programs.interpret(program.jaxpr, inputs, rule, lambda _: _Waves(), _WHOLE)
    return tuple((number, jumps[number]) for number in sorted(found))


def _is_wave(step: Any) -> bool:
    name = step.primitive.name
    return name in ("sin", "cos", "tan", "rem") and step.outvars[0].aval.dtype.kind == "f"


@jit_by_first
def phases_of(thresholds: Thresholds, t: Array, x: Array, p: Params) -> list[Array]:
    """Those of `waves_of`, in turns."""
    phases = []

    def rule(step: Any, values: list[Any]) -> list[Any]:
        if _is_wave(step):
            phases.append(values[0] / (values[1] if len(values) > 1 else 2 * np.pi))
        return programs.bind(step, values)

    program = thresholds.program
    inputs = thresholds.inputs_at(t, x, p)
    programs.interpret(program.program(x.dtype), inputs, rule, lambda value: value, _WHOLE)
    return [jnp.ravel(phases[number]) for number, _ in waves_of(thresholds)]


def depends_on_state(program: Equations) -> bool:
    return _reached(program, False, True)[0]
