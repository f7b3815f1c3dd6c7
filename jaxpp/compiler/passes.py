"""Arithmetic on long arrays. Operations that follow each other share one loop, which is a pass.

A result goes to memory only if something after the pass needs it. Where the lanes do not hold
members, as for a lone one, they hold a run of neighbouring entries. The bits are the same.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxpp.compiler.buffers import Buffer, Memory, last_run
from jaxpp.compiler.instructions import type_of
from jaxpp.compiler.ir import Value
from jaxpp.compiler.kinds import INDEX

Operand = Callable[[Value], str]
Number = Callable[[Value], tuple[str, int]]  # the name of what is not an array, and its lanes

# Cycles from a turn's first operation to its last. A processor overlaps the turns of a shorter pass
# so much better that it makes up for the stores.

LONGEST_CHAIN = 36
_CYCLES = {"add": 4, "sub": 4, "mul": 4, "fma": 4, "floor": 3, "div": 13, "sqrt": 20}


def ready_after(value: Value, operands: Sequence[Value], ready: Mapping[Value, int]) -> int:
    """Cycles from the start of a turn."""
    own = _CYCLES.get(value.op, 1) if value.kind.is_float else 1
    return own + max(ready.get(operand, 0) for operand in operands)


def _is_even(places: np.ndarray) -> bool:
    return not np.ptp(np.diff(places.ravel())) if places.size > 1 else True


class Pass:
    """`values` are of one size, and all have these `lanes`. The arrays that they `read` are
    in `buffers`, or among them."""

    def __init__(
        self,
        memory: Memory,
        values: Sequence[Value],
        lanes: int,
        buffers: Mapping[Value, Buffer],
        read: Callable[[Value], Sequence[Value]],
    ) -> None:
        self.memory, self.out, self.buffers, self.read = memory, memory.out, buffers, read
        self.values, self.size = values, values[0].size
        kinds = [one.kind for value in values for one in (value, *read(value))]
        run = memory.run_for(lanes, kinds)
        self.run = run if run <= self.size else 1
        self.width = max(lanes, self.run)
        self.starts = self._starts()
        self.turn = self.index = ""
        self.offsets: dict[Value, tuple[str, int]] = {}  # of views, with their lanes

    def _starts(self) -> np.ndarray:
        """Of the runs. Where rows are broadcast, none reaches from one row into the next."""
        views = [value.detail.numbers for value in self.values if value.op == "view"]
        if not views:
            sources = {one for value in self.values for one in self.read(value)}
            last = last_run(
                self.size, self.run, (self.buffers[v] for v in sources & self.buffers.keys())
            )
            return np.arange(0, self.size, self.run).clip(max=last)
        lengths = (places.shape[-1] for places in views if not _is_even(places))
        length = next((length for length in lengths if length >= self.run), self.size)
        in_row = np.arange(0, length, self.run).clip(max=length - self.run)
        return (np.arange(0, self.size, length)[:, None] + in_row).ravel()

    def _prepared(self, number: Number) -> dict[Value, str]:
        """The arguments that are the same for all entries."""
        names = {}
        for value in self.values:
            for arg in (arg for arg in self.read(value) if not arg.size and arg not in names):
                name, lanes = number(arg)
                if value.op == "view":
                    source = self.buffers[value.args[0]]
                    room = source._replace(size=source.size - int(value.detail.numbers.max()))
                    self.offsets[value] = (
                        name if lanes > 1 else self.memory.within(room, name),
                        lanes,
                    )
                elif arg.op == "constant":
                    names[arg] = self.out.literal(arg.kind, arg.detail)
                else:
                    names[arg] = name if lanes > 1 else self.out.splat(arg.kind, name)
        return names

    def write(
        self,
        kept: Mapping[Value, Buffer],
        number: Number,
        computed: Callable[[Value, Operand, int], str],
    ) -> None:
        """`computed(value, operand, width)` writes one operation."""
        with self.out.lanes(self.width):
            names = self._prepared(number)

        def operand(value: Value) -> str:
            if value not in names:
                names[value] = self.memory.load_run(self.buffers[value], self.index, self.run)
            return names[value]

        with self._loop():
            for value in self.values:
                if value.op == "view":
                    names[value] = self._viewed(value)
                else:
                    names[value] = computed(value, operand, self.width)
                if value in kept:
                    self.memory.store(kept[value], self.index, names[value])

    @contextlib.contextmanager
    def _loop(self) -> Iterator[None]:
        with self.out.lanes(self.width), self.out.counting(len(self.starts)) as self.turn:
            self.index = self._by_turn(self.starts)
            yield

    def _by_turn(self, places: np.ndarray) -> str:
        """The one for the turn in hand, as an i64."""
        if _is_even(places):
            return self.out.linear(int(places[0]), (self.turn, int(np.diff(places[:2]).sum())))
        return self.memory.index(self.memory.table(INDEX, places), self.turn)

    def _viewed(self, view: Value) -> str:
        out, memory, source = self.out, self.memory, self.buffers[view.args[0]]
        places = view.detail.numbers.ravel()[self.starts[:, None] + np.arange(self.run)]
        offset, offset_lanes = self.offsets.get(view, ("0", 1))
        if offset_lanes > 1:
            place = out.splat(INDEX, out.let(f"trunc i64 {self._by_turn(places[:, 0])} to i32"))
            return memory.gather(source, out.apply("add", INDEX, offset, place))

        def at(lane: int) -> str:
            return out.linear(0, (offset, 1), (self._by_turn(places[:, lane]), 1))

        steps = np.diff(places)
        if (steps == 1).all():
            return memory.load_run(source, at(0), self.run)
        if (steps == 0).all():
            return memory.load_all_lanes(source, at(0))
        result, vector, scalar = "poison", out.type(view.kind), type_of(view.kind)
        for lane in range(self.run):
            entry = memory.load(source, at(lane))
            result = out.let(f"insertelement {vector} {result}, {scalar} {entry}, i32 {lane}")
        return result
