"""One member's program as scalar operations, each assigned once, in nested loops.

Operations are pure. So an operation that was made before is reused, and each is placed in the
outermost loop that has its arguments. Only a branch keeps the operations that were made in it.

Arithmetic also takes arrays in memory, and then applies to each entry; see `passes`.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpp.compiler.folding import NOTHING, simplified
from jaxpp.compiler.kinds import BOOL, NumberKind
from jaxpp.errors import NotCompilableError

MOST_VALUES = 150_000
LONGEST_UNROLLED = 32
MOST_ARGUMENTS = 1200  # and results, of a function that is compiled once for all its callers
MOST_STEPS_IN_LOOPS = 400  # a function with more is always such a one, and so has no passes
# All other operations work entry by entry.
_ON_WHOLE_ARRAYS = frozenset(
    {"own", "shared", "table", "start", "last", "load", "update", "fill", "pack", "unwritten"}
    | {"columns", "product", "sparse_product", "inverse"}
)
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})


def _operator(op: str, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        if not isinstance(other, Value | int | float):
            return NotImplemented
        kind, other = BOOL if op in ("lt", "le", "eq", "ne") else self.kind, self.like(other)
        return self.program.make(op, kind, *((other, self) if swapped else (self, other)))

    return apply


class Constants:
    """An array as the detail of an operation. Equal ones make the same operation."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers, self._content = numbers, (numbers.shape, numbers.tobytes())

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self._content == other._content


class Value:
    """A number, or with `size` an array in memory. `detail` is what `op` needs besides `args`."""

    __slots__ = ("args", "detail", "kind", "number", "op", "program", "region", "size")

    def __init__(
        self, region: "Region", op: str, kind: NumberKind, args: tuple, detail: Any, size: int
    ) -> None:
        self.region, self.op, self.kind, self.detail, self.size = region, op, kind, detail, size
        self.args: tuple[Value, ...] = args
        self.program: Program = region.program
        self.number: int = self.program.count()

    @property
    def is_entrywise(self) -> bool:
        """Whether it is an array whose entries are worked out one by one."""
        return bool(self.size) and self.op not in _ON_WHOLE_ARRAYS

    def like(self, number: Any) -> "Value":
        """A constant of this value's kind. A value passes through."""
        return number if isinstance(number, Value) else self.program.constant(self.kind, number)

    def apply(self, op: str, *others: Any) -> "Value":
        """An operation whose arguments and result are all of this value's kind."""
        return self.program.make(op, self.kind, self, *map(self.like, others))

    def to(self, kind: NumberKind) -> "Value":
        """The same number as another kind. A float must fit in an integer's range."""
        return self if kind is self.kind else self.program.make("convert", kind, self)

    def bits_as(self, kind: NumberKind) -> "Value":
        return self if kind is self.kind else self.program.make("bitcast", kind, self)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)
    equals, differs = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Value":
        return self.apply("neg") if self.kind.is_float else 0 - self

    def __abs__(self) -> "Value":
        return self.apply("abs") if self.kind.is_float else select(self < 0, -self, self)

    def __invert__(self) -> "Value":
        return self ^ -1


def select(condition: Value, then: Any, otherwise: Any) -> Value:
    """`then` where `condition` holds. One of the two may be a plain number."""
    model = then if isinstance(then, Value) else otherwise
    return model.program.make(
        "select", model.kind, condition, model.like(then), model.like(otherwise)
    )


def fma(a: Value, b: Any, c: Any) -> Value:
    """a b + c, rounded once."""
    return a.apply("fma", b, c)


@dataclass(eq=False)
class Region:
    """The operations and loops of one level of nesting, in order."""

    program: "Program"
    depth: int = 0
    parent: "Region | None" = None
    is_branch: bool = False
    nodes: list["Value | Loop"] = field(default_factory=list)


@dataclass(eq=False)
class LoopVariable:
    """A variable of a loop: before it, at the start and the end of a turn, and after it."""

    first: Value
    start: Value
    end: Value
    last: Value


@dataclass(eq=False)
class Loop:
    """Runs `body` if `enter` holds, and then for as long as `again` does; without it, once."""

    enter: Value
    body: Region
    again: Value | None
    carries: list[LoopVariable]
    turns: int | None = None  # at most, if that is known


Step = Callable[[list[Value]], Sequence[Value]]


class Program:
    """A program under construction. An array with a longer axis is worked through in a loop."""

    def __init__(self, longest_unrolled: int = LONGEST_UNROLLED) -> None:
        self.longest_unrolled = longest_unrolled
        self.top = self.current = Region(self)
        self.inputs: list[Value] = []
        self.outputs: list[Value] = []
        self.known: dict[Any, Any] = {}
        self.made = 0

    def count(self) -> int:
        """The next value's number."""
        self.made += 1
        if self.made > MOST_VALUES:
            raise NotCompilableError(f"a program of more than {MOST_VALUES:,} operations")
        return self.made

    def constant(self, kind: NumberKind, number: Any) -> Value:
        number = kind.rounded(number)
        key = (kind, repr(number))  # tells the zeros apart, and NaN equals itself
        if key not in self.known:
            self.known[key] = Value(self.top, "constant", kind, (), number, 0)
        return self.known[key]

    def nothing(self, kind: NumberKind) -> Value:
        """The constant `folding.NOTHING`."""
        if (key := (kind, "nothing")) not in self.known:
            self.known[key] = Value(self.top, "constant", kind, (), NOTHING, 0)
        return self.known[key]

    def table(self, kind: NumberKind, numbers: np.ndarray) -> Value:
        """Constants in memory, or just one if they are all the same."""
        numbers = np.ascontiguousarray(numbers, kind.dtype).ravel()
        bits = numbers.view(f"u{numbers.itemsize}")
        if (bits == bits[0]).all():
            return self.constant(kind, numbers[0])
        return self.make("table", kind, detail=Constants(numbers), size=numbers.size)

    def input(self, op: str, kind: NumberKind, size: int = 0) -> Value:
        """The next input: an array that is a member's "own" or "shared", or a "parameter"."""
        self.inputs.append(self.make(op, kind, detail=len(self.inputs), size=size))
        return self.inputs[-1]

    def make(
        self, op: str, kind: NumberKind, *args: Value, detail: Any = None, size: int = 0
    ) -> Value:
        """The value of an operation."""
        if op in _COMMUTATIVE and args[0].op == "constant":
            args = args[::-1]
        if not size and op not in _ON_WHOLE_ARRAYS:
            for arg in args:
                size = size or arg.size
        key = (op, kind, args, detail, size)
        value = self.known.get(key)
        if value is None:
            value = simplified(op, kind, args)
            if value is None:
                region = self.home(args)
                value = Value(region, op, kind, args, detail, size)
                region.nodes.append(value)
            self.known[key] = value
        return value

    def home(self, values: Sequence[Value]) -> Region:
        """The outermost region that sees all of `values`, or a branch right inside that."""
        region = self.top
        for value in values:
            if value.region.depth > region.depth:
                region = value.region
        branch, inner = None, self.current
        while inner.depth > region.depth and inner.parent:
            branch = (branch or inner) if inner.is_branch else None
            inner = inner.parent
        return branch or region

    def loop(
        self,
        enter: Value,
        firsts: Sequence[Value],
        step: Step,
        again: Callable[[list[Value]], Value] | None = None,
        region: Region | None = None,
        turns: int | None = None,
    ) -> list[Value]:
        """The values after a `Loop`. One that always ends may be put in an outer `region`."""
        if enter.op == "constant" and not enter.detail:
            return list(firsts)
        before, outer = self.current, region or self.current
        body = self.current = Region(self, outer.depth + 1, outer, is_branch=again is None)
        known_before = len(self.known)
        starts = [Value(body, "start", v.kind, (v,), None, v.size) for v in firsts]
        ends = list(step(starts))
        loop = Loop(enter, body, again(ends) if again else None, [], turns if again else 1)
        self.current, lasts = before, []
        if body.is_branch:  # what it made is not there for later operations
            for key, value in list(itertools.islice(self.known.items(), known_before, None)):
                if value.region.depth >= body.depth:
                    del self.known[key]
        for first, start, end in zip(firsts, starts, ends, strict=True):
            # With these arguments, what a loop's variables depend on is found as for any value.
            controls = (enter,) if loop.again is None else (enter, loop.again)
            last = Value(outer, "last", first.kind, (first, end, *controls), None, first.size)
            if again and end is not start:
                start.args = (first, end)
            loop.carries.append(LoopVariable(first, start, end, last))
            lasts.append(first if end is start or end is first else last)
        outer.nodes.append(loop)
        return lasts

    def call(self, routine: "Program", args: Sequence[Value]) -> list[Value]:
        """The outputs of a program of "parameter" inputs that is compiled once for all calls."""
        call = self.make("call", BOOL, *args, detail=routine)
        return [self.make("part", v.kind, call, detail=i) for i, v in enumerate(routine.outputs)]
