"""Calls, branches and loops."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpp.compiler import arrays, looping
from jaxpp.compiler.arrays import Array, single
from jaxpp.compiler.ir import Program, Value
from jaxpp.compiler.kinds import BOOL, INDEX, kind_of
from jaxpp.compiler.rules import elementwise
from jaxpp.compiler.rules.indexing import row, with_row
from jaxpp.modeling.tracing import hints


def _loop(
    lowering: Any,
    enter: Value,
    first: Sequence[Array],
    step: Callable[[list[Array]], Sequence[Array]],
    again: Callable[[list[Array]], Value] | None = None,
    turns: int | None = None,
) -> list[Array]:
    return looping.loop(enter, first, step, again, 1 if lowering.is_brief else turns)


def _zeros(lowering: Any, variables: Sequence[Any]) -> list[Array]:
    avals = [variable.aval for variable in variables]
    return [arrays.filled(single(lowering.constant(0, a.dtype)), a.shape) for a in avals]


def _while(
    lowering: Any,
    *xs: Array,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Array]:
    fixed, first = xs[cond_nconsts:][:body_nconsts], list(xs[cond_nconsts + body_nconsts :])

    def holds(carried: list[Array]) -> Array:
        return lowering.run(cond_jaxpr, [*xs[:cond_nconsts], *carried])[0]

    def goes_on(carried: list[Array]) -> Value:
        return functools.reduce(operator.or_, arrays.unrolled(holds(carried)).flat)

    def step(carried: list[Array]) -> list[Array]:
        moved = lowering.run(body_jaxpr, [*fixed, *carried])
        if not cond_jaxpr.out_avals[0].shape:
            return moved
        going = arrays.unrolled(holds(carried))  # a vmap inside the member has one test per row
        spaced = (going.reshape(going.shape + (1,) * (len(a.shape) - going.ndim)) for a in moved)
        return list(
            map(functools.partial(elementwise.RULES["select_n"], None), spaced, carried, moved)
        )

    return _loop(lowering, goes_on(first), first, step, goes_on)


def _scan(lowering: Any, *xs: Array, jaxpr: Any, length: int, **how: Any) -> list[Array]:
    if "ft_in" in how:  # as later releases of JAX say it
        num_consts, num_carry, _ = map(len, how["ft_in"].unpack())
    else:
        num_consts, num_carry = how["num_consts"], how["num_carry"]
    fixed, first, scanned = (
        xs[:num_consts],
        xs[num_consts:][:num_carry],
        xs[num_consts + num_carry :],
    )

    def step(carried: list[Array]) -> list[Array]:
        count = single(carried[0])
        index = length - 1 - count if how["reverse"] else count
        rows = [row(x, index) for x in scanned]
        results = lowering.run(jaxpr, [*fixed, *carried[1:][:num_carry], *rows])
        stacks = zip(carried[1 + num_carry :], results[num_carry:])
        stacked = [with_row(stack, index, entries) for stack, entries in stacks]
        return [arrays.scalar(count + 1), *results[:num_carry], *stacked]

    constant = lowering.program.constant
    blank = _zeros(lowering, lowering.step.outvars[num_carry:])
    start = [arrays.scalar(constant(INDEX, 0)), *first, *blank]
    enter = constant(BOOL, length > 0)
    return _loop(lowering, enter, start, step, lambda carried: single(carried[0]) < length, length)[
        1:
    ]


def _cond(lowering: Any, index: Array, *xs: Array, branches: Any, **how: Any) -> list[Array]:
    which, last = single(index), len(branches) - 1
    if platforms := how.get("branches_platforms"):  # the last is the default
        ours = (i for i, names in enumerate(platforms) if names and "cpu" in names)
        return lowering.run(branches[next(ours, last)], xs)
    if which.op == "constant":
        return lowering.run(branches[which.detail if 0 <= which.detail < last else last], xs)
    # A branch that only passes its operands on gives the values that the others replace.
    idle = next((branch for branch in branches if not branch.jaxpr.eqns), None)
    results = lowering.run(idle, xs) if idle else _zeros(lowering, lowering.step.outvars)

    def step(branch: Any, before: list[Array], carried: list[Array]) -> list[Array]:
        inside = {id(outside): array for outside, array in zip(before, carried)}
        return lowering.run(branch, [inside.get(id(x), x) for x in xs])

    for i, branch in enumerate(branches):
        if branch is not idle:
            taken = which.equals(i) if i < last else (which < 0) | (which >= last)
            results = _loop(lowering, taken, results, functools.partial(step, branch, results))
    return results


def _unwritten(program: Program, aval: Any) -> Array | None:
    if not arrays.is_stored(program, aval.shape):
        return None
    memory = program.make("unwritten", kind_of(aval.dtype), detail=object(), size=aval.size)
    return arrays.whole(memory, aval.shape)


def _sparse_identity(program: Program, aval: Any) -> Array | None:
    if arrays.is_long(program, aval.shape):
        return None
    one, zero = program.constant(kind_of(aval.dtype), 1), program.nothing(kind_of(aval.dtype))
    return arrays.array_of((one if i == j else zero for i, j in np.ndindex(aval.shape)), aval.shape)


_HINTED = {hints.UNWRITTEN: _unwritten, hints.SPARSE: _sparse_identity}


def _jit(lowering: Any, *xs: Array, jaxpr: Any, name: str, **_: Any) -> list[Array]:
    if name in _HINTED and (made := _HINTED[name](lowering.program, *jaxpr.out_avals)) is not None:
        return [made]
    if name == hints.INVERSE:
        matrix, shape = arrays.in_memory(xs[0]), xs[0].shape
        inverse = lowering.program.make(
            "inverse", matrix.kind, matrix, detail=shape[0], size=matrix.size
        )
        return [arrays.whole(inverse, shape)]
    if name != hints.BRIEF:
        return lowering.call(jaxpr, xs)
    was_brief, lowering.is_brief = lowering.is_brief, True
    results = lowering.run(jaxpr, xs)
    lowering.is_brief = was_brief
    return results


def _calling(parameter: str) -> Callable[..., list[Array]]:
    return lambda lowering, *xs, **parameters: lowering.run(parameters[parameter], xs)


def _by_definition(lowering: Any, *xs: Array, **parameters: Any) -> Any:
    """For the primitives of Equinox and Lineax, and those of JAX, that are written in JAX."""
    primitive = lowering.step.primitive
    definition = primitive.to_lojax if primitive.name == "call_hi_primitive" else primitive.impl
    results = lowering.trace(functools.partial(definition, **parameters), xs)
    return results if primitive.multiple_results else results[0]


RULES: dict[str, Callable[..., Any]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "jit": _jit,
    "remat2": _calling("jaxpr"),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), _calling("call_jaxpr")),
    **dict.fromkeys(("linear_solve", "maybe_set", "call_hi_primitive"), _by_definition),
    **dict.fromkeys(
        ("nonbatchable", "nontraceable", "nondifferentiable_backward"), lambda _, x, **__: x
    ),
    "select_if_vmap": lambda _, condition, then, otherwise: then,
}
