"""A program as one thread of a GPU, which can stop at the end of a loop's turn and go on later.

Whatever outlives a stretch between long loops is kept in global memory, where the members of a
warp lie side by side. So registers hold only the work in hand, and stopping saves nothing but the
place. A thread goes back in through the heads of the loops around that place, so that its control
flow keeps the structure by which a warp comes together again.
"""

from collections.abc import Callable, Iterable

from jaxpp.compiler.buffers import Buffer, Memory
from jaxpp.compiler.emitter import Emitter
from jaxpp.compiler.flow import work_of
from jaxpp.compiler.ir import Loop, LoopVariable, Program, Region, Value
from jaxpp.compiler.kinds import I32, I64, NumberKind
from jaxpp.compiler.writer import Module

WARP = 32
ITEM_SIZES = (1, 2, 4, 8)
RUNNING, FINISHED = 0, -1  # a thread's place; any other is the loop in which it stopped
STOPPED = "stopped"  # the label that it then goes to
_LONGEST_BRIEF = 50_000  # operations of a loop that is always run to its end


class WarpMemory(Memory):
    """`%laneN` is the warp's workspace, moved along by the thread's lane for entries of N bytes."""

    def _base(self, kind: NumberKind) -> str:
        return f"%lane{kind.dtype.itemsize}"

    def renamed(self, buffer: Buffer, name: str) -> Buffer:
        return super().renamed(buffer, "lane" * buffer.base.startswith("%lane") + name)

    def stride(self, buffer: Buffer) -> int:
        return super().stride(buffer) * (WARP if buffer.base.startswith("%lane") else 1)


class _Names(dict[Value, str]):
    """The values that are in registers. Any other is fetched."""

    def __init__(self, fetch: Callable[[Value], str]) -> None:
        self.fetch = fetch

    def __missing__(self, value: Value) -> str:
        return self.setdefault(value, self.fetch(value))


class ThreadEmitter(Emitter):
    def __init__(self, module: Module, program: Program) -> None:
        super().__init__(module, program, 1)
        self.memory, self.names = WarpMemory(self.out), _Names(self._fetch)
        self.place, self.budget = self.memory.allocate(I32, 1), self.memory.allocate(I64, 1)
        self.slots: dict[Value, Buffer] = {}
        self.births: dict[Value, tuple[int, str]] = {}  # the line after each, and its name
        self.costs: dict[Loop, int] = {}  # operations in a turn, but for long loops inside it
        self.within: dict[Loop, list[int]] = {}  # a long loop's place, then those inside it
        self._survey(program.top)

    def _survey(self, region: Region) -> tuple[int, list[int]]:
        """A region's operations outside long loops, and the places of those loops."""
        cost, places = 0, []
        for node in self.flow.nodes(region):
            if isinstance(node, Value):
                cost += work_of(node)
                continue
            self.costs[node], inner = self._survey(node.body)
            if inner or node.turns is None or node.turns * self.costs[node] > _LONGEST_BRIEF:
                self.within[node] = [len(self.within) + 1, *inner]
                places += self.within[node]
            else:
                cost += node.turns * self.costs[node]
        return cost, places

    def run(self) -> list[Buffer]:
        """Write the program, with its inputs in `buffers`, and return its outputs' buffers."""
        self._stretch(self.program.top, self.program.outputs)
        return [self.buffers[value] for value in self.program.outputs]

    def _define(self, value: Value, name: str) -> None:
        self.names[value], self.births[value] = name, (len(self.out.lines), name)
        self.out.add("")  # for a store, if it turns out to be needed

    def _fetch(self, value: Value) -> str:
        if value not in self.slots:
            (line, name), lines = self.births[value], self.out.lines
            slot, end = (
                self.slots.setdefault(value, self.memory.allocate(value.kind, 1)),
                len(lines),
            )
            self.memory.store(slot, 0, name)
            lines[line] = "\n".join(lines[end:])
            del lines[end:]
        return self.memory.load(self.slots[value], 0)

    def _stretch(self, region: Region, kept: Iterable[Value]) -> None:
        """A region. A thread on its way back to its place goes straight to the loop around it."""
        loops = [n for n in self.flow.nodes(region) if isinstance(n, Loop) and n in self.within]
        if loops:
            [onward] = self.out.labels(1)
            doors = [
                f"i32 {k}, label %door{self.within[n][0]}" for n in loops for k in self.within[n]
            ]
            place = self.memory.load(self.place, 0)
            self.out.add(f"switch i32 {place}, label %{onward} [{' '.join(doors)}]")
            self.out.begin(onward)
        self._region(region, kept)

    def _poll(self, then: str) -> None:
        self.out.jump(then)

    def _write_loop(self, loop: Loop, numbers: list[LoopVariable], kept: list[Value]) -> None:
        if loop in self.within:
            self._long_loop(loop, kept)
            return
        for value in (loop.enter, *(carry.first for carry in numbers)):
            self._operand(value, 1)  # a phi cannot fetch
        before = set(self.names)
        self._plain_loop(loop, numbers, kept)
        for value in self.names.keys() - before - {carry.last for carry in numbers}:
            del self.names[value]

    def _long_loop(self, loop: Loop, kept: list[Value]) -> None:
        out, memory, place = self.out, self.memory, self.within[loop][0]
        enter, body, back, stop, after = out.labels(5)
        moving = [carry for carry in self.flow.moves(loop) if not carry.first.size]
        for carry in moving:
            slot = self.slots[carry.last] = memory.allocate(carry.first.kind, 1)
            memory.store(slot, 0, self._operand(carry.first, 1))
            if len(carry.start.args) > 1:
                self.slots[carry.start] = slot
        out.branch(self._operand(loop.enter, 1), enter, after)
        out.begin(f"door{place}")
        wanted = memory.load(self.place, 0)
        arrived = out.let(f"icmp eq i32 {wanted}, {place}")
        memory.store(self.place, 0, out.apply("select", I32, arrived, str(RUNNING), wanted))
        out.jump(enter)
        out.begin(enter)
        out.jump(body)
        out.begin(body)
        self.names.clear()
        self._stretch(loop.body, kept)
        self._move_arrays([carry for carry in self.flow.moves(loop) if carry.first.size])
        again = loop.again and self._operand(loop.again, 1)
        for carry, end in [(carry, self._operand(carry.end, 1)) for carry in moving]:
            memory.store(self.slots[carry.last], 0, end)
        left = out.apply("sub", I64, memory.load(self.budget, 0), str(self.costs[loop] + 10))
        memory.store(self.budget, 0, left)
        if again:
            out.branch(again, back, after)
            out.begin(back)
            out.branch(out.let(f"icmp sgt i64 {left}, 0"), body, stop, likely=True)
            out.begin(stop)
            memory.store(self.place, 0, str(place))
        out.jump(STOPPED if again else after)
        out.begin(after)
        self.names.clear()
