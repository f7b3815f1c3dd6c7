"""What a finished program needs, what differs between members, and what may be overwritten."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxpp.compiler.ir import Loop, LoopVariable, Program, Region, Value
from jaxpp.errors import NotCompilableError

READ_ONLY = ("shared", "table")
_IN_LANES = ("own", "fill", "pack", "unwritten", "update", "start", "last")  # whatever they hold
# LLVM's time grows with the square of a stretch without loops. Past this, XLA compiles sooner.
LONGEST_STRETCH = 12_000


def work_of(value: Value) -> int:
    """About how many operations it takes."""
    if value.op == "call":
        return value.detail.made
    if value.op == "inverse":
        return value.detail**3
    if value.op in ("product", "sparse_product"):
        return value.size * value.args[-1].size
    return value.size if value.is_entrywise or value.op in ("fill", "pack", "columns") else 1


class Pressure(NamedTuple):
    """What one turn of a loop asks of the registers."""

    operations: int
    carried: int  # floats that pass from turn to turn
    most_alive: int  # floats that are made in it and needed at the same time
    largest_array: int = 0  # of a member's own, among those that passes and products work on


def flow_of(program: Program) -> "Dataflow":
    """Of a program that is finished."""
    if Dataflow not in program.known:
        program.known[Dataflow] = Dataflow(program)
    return program.known[Dataflow]


class Dataflow:
    """`users` has every value that an output needs, and `varying` those that members do not share.

    A loop's variable can be shared although members leave the loop at different times, because
    lanes that have left go on computing, unheeded.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.users: dict[Value, list[Value]] = {value: [] for value in program.outputs}
        waiting = list(self.users)
        while waiting:
            value = waiting.pop()
            for arg in value.args:
                if arg not in self.users:
                    self.users[arg] = []
                    waiting.append(arg)
                self.users[arg].append(value)
        self.varying = self._reached(
            v for v in self.users if v.op == "parameter" or (v.size and v.op in _IN_LANES)
        )
        self.outputs = set(program.outputs)
        self._read_in: dict[Loop, list[Value]] = {}

    def _reached(self, sources: Iterable[Value]) -> set[Value]:
        waiting = list(sources)
        reached = set(waiting)
        while waiting:
            for user in self.users[waiting.pop()]:
                if user not in reached:
                    reached.add(user)
                    waiting.append(user)
        return reached

    def check(self) -> None:
        """Refuse a program that needs a primitive without a rule, or that is too long."""
        missing = [value for value in self.users if value.op == "missing"]
        if missing:
            first = min(missing, key=lambda value: value.number)
            raise NotCompilableError(f"the primitive {first.detail!r}")
        if self._longest_stretch(self.program.top) > LONGEST_STRETCH:
            raise NotCompilableError(f"a stretch of more than {LONGEST_STRETCH:,} operations")

    def _longest_stretch(self, region: Region) -> int:
        lengths = [0]
        for node in self.nodes(region):
            if isinstance(node, Loop):
                lengths += [self._longest_stretch(node.body), 0]
            elif node.is_entrywise:
                lengths.append(0)
            else:
                lengths[-1] += 1
        return max(lengths)

    @property
    def needs_workspace(self) -> bool:
        """Whether there is an array to write, or a loop that turns more than once."""
        return any(
            (v.size and v.op != "table") or (v.op == "last" and len(v.args) > 3) for v in self.users
        )

    def carries(self, loop: Loop) -> list[LoopVariable]:
        return [c for c in loop.carries if c.start in self.users or c.last in self.users]

    def nodes(self, region: Region) -> Iterator[Value | Loop]:
        """The needed operations and loops of a region, in order."""
        for node in region.nodes:
            if node in self.users or (
                isinstance(node, Loop) and any(c.last in self.users for c in node.carries)
            ):
                yield node

    def busiest_loop(self, region: Region) -> Pressure:
        """Of the loop with the longest body."""
        found = [Pressure(0, 0, 0)]
        for loop in (node for node in self.nodes(region) if isinstance(node, Loop)):
            found.append(self.busiest_loop(loop.body))
            if loop.again:
                own = [node for node in self.nodes(loop.body) if isinstance(node, Value)]
                pressure = Pressure(
                    operations=sum(node.detail.made if node.op == "call" else 1 for node in own),
                    carried=sum(carry.first.kind.is_float for carry in self.moves(loop)),
                    most_alive=self._most_alive(own),
                    largest_array=max(map(self._own_entries, own), default=0),
                )
                found.append(pressure)
        return max(found)

    def _own_entries(self, value: Value) -> int:
        array = value.args[0] if value.op == "product" else value
        is_worked_on = value.is_entrywise or value.op == "product"
        return array.size if is_worked_on and array in self.varying else 0

    def _most_alive(self, values: list[Value]) -> int:
        changes: collections.Counter[int] = collections.Counter()
        for value in (value for value in values if value.kind.is_float and self.users[value]):
            changes[value.number] += 1
            changes[max(user.number for user in self.users[value])] -= 1
        return max(itertools.accumulate(changes[number] for number in sorted(changes)), default=0)

    def is_fused(self, value: Value) -> bool:
        """Whether a product is left to the one sum that uses it, to be rounded once.

        It is decided here and not by LLVM, so that results do not depend on the vectors' width.
        """
        if value.op != "mul" or not value.kind.is_float or value in self.outputs:
            return False
        user, *others = self.users[value]
        if others or user.op not in ("add", "sub") or user.region is not value.region:
            return False
        if user.size != value.size:
            return False
        rival = user.args[user.args[0] is value]
        return rival.number < value.number or not self._could_fuse(rival, user)

    def _could_fuse(self, value: Value, user: Value) -> bool:
        alone = len(self.users[value]) == 1 and value not in self.outputs
        is_beside = value.region is user.region and value.size == user.size
        return value.op == "mul" and alone and is_beside

    def operands(self, value: Value) -> list[Value]:
        """Its arguments, with its factors in the place of a product that is fused with it."""
        return [one for arg in value.args for one in (arg.args if self.is_fused(arg) else (arg,))]

    def readers(self, value: Value) -> list[Value]:
        """Those that have it among their `operands`."""
        return [self.users[user][0] if self.is_fused(user) else user for user in self.users[value]]

    def moves(self, loop: Loop) -> Iterator[LoopVariable]:
        """The variables to which a turn's end gives a value that is needed."""
        for carry in self.carries(loop):
            if carry.last in self.users or len(carry.start.args) > 1:
                yield carry

    def _arrays_read(self, node: Value | Loop) -> list[Value]:
        if isinstance(node, Value):
            if not node.size:
                return [arg for arg in node.args if arg.size]
            return [] if self.is_fused(node) else [arg for arg in self.operands(node) if arg.size]
        if node not in self._read_in:
            edges = [c.first for c in self.carries(node)] + [c.end for c in self.moves(node)]
            inside = [one for inner in self.nodes(node.body) for one in self._arrays_read(inner)]
            self._read_in[node] = [value for value in edges if value.size] + inside
        return self._read_in[node]

    def last_readers(self, region: Region, kept: Iterable[Value]) -> dict[Value, Value | Loop]:
        """For each array of `region` that is not `kept`, the node that may take over its memory."""
        last: dict[Value, Value | Loop] = {}
        for node in self.nodes(region):
            read = self._arrays_read(node)
            for array, count in collections.Counter(read).items() if read else ():
                last.pop(array, None)
                is_once = count == 1 or (isinstance(node, Value) and node.is_entrywise)
                if is_once and array.region is region and array.op not in READ_ONLY:
                    last[array] = node
        for array in kept:
            last.pop(array, None)
        return last
