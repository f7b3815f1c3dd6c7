"""Arrays in memory, and the only code that reads and writes them. Every index is kept in range."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxpp.compiler.instructions import literal, type_of
from jaxpp.compiler.kinds import BOOL, I64, INDEX, NumberKind, kind_of
from jaxpp.compiler.writer import Writer
from jaxpp.errors import NotCompilableError

ALIGNMENT = 64
LARGEST_WORKSPACE = 2**28
_BYTE, _UNSIGNED = kind_of(np.dtype(np.uint8)), kind_of(np.dtype(np.uint32))


class Buffer(NamedTuple):
    """`size` entries at `offset` bytes from `base`. Each has `lanes` numbers, side by side."""

    base: str
    offset: int
    kind: NumberKind
    size: int
    lanes: int
    is_padded: bool = False  # to a whole vector, with entries that mean nothing


def last_run(size: int, run: int, buffers: Iterable[Buffer]) -> int:
    """Where the last run of entries starts: it reaches into the padding, or goes over some again.

    The first is quicker by a fifth, as a load that spans two recent stores must wait for both.
    """
    return (size - 1) // run * run if all(one.is_padded for one in buffers) else size - run


def stored_kind(kind: NumberKind) -> NumberKind:
    return _BYTE if kind is BOOL else kind


class Memory:
    """Hands out parts of the workspace `%work`, whose first `ALIGNMENT` bytes are the caller's.

    `vector_bytes` is the size of a register, where there are vectors.
    """

    def __init__(self, writer: Writer, vector_bytes: int = 0) -> None:
        self.out, self.used, self.vector_bytes = writer, ALIGNMENT, vector_bytes
        self.free: dict[int, list[int]] = {}  # offsets, by the bytes there

    def _bytes(self, buffer: Buffer) -> int:
        spare = buffer.size > 1 and buffer.lanes > 1  # an entry for what masked lanes scatter
        return -(-(buffer.size + spare) * self.stride(buffer) // ALIGNMENT) * ALIGNMENT

    def _base(self, kind: NumberKind) -> str:
        return "%work"

    def allocate(self, kind: NumberKind, size: int, lanes: int | None = None) -> Buffer:
        buffer = Buffer(self._base(kind), self.used, kind, size, lanes or self.out.width, True)
        self.used += self._bytes(buffer)
        if self.used > LARGEST_WORKSPACE:
            raise NotCompilableError(f"arrays of more than {LARGEST_WORKSPACE >> 20} MB")
        return buffer

    def borrow(self, kind: NumberKind, size: int, lanes: int) -> Buffer:
        """As `allocate`, but first what was last given back, which is still in the cache."""
        buffer = Buffer(self._base(kind), 0, kind, size, lanes, True)
        offsets = self.free.get(self._bytes(buffer))
        return (
            buffer._replace(offset=offsets.pop()) if offsets else self.allocate(kind, size, lanes)
        )

    def give_back(self, buffer: Buffer) -> None:
        self.free.setdefault(self._bytes(buffer), []).append(buffer.offset)

    def for_function(self, width: int) -> "Memory":
        """For writing another function, which allocates nothing."""
        return type(self)(Writer(self.out.module, width), self.vector_bytes)

    def renamed(self, buffer: Buffer, name: str) -> Buffer:
        """The buffer as such a function sees it."""
        return buffer._replace(base=f"%{name}", offset=0)

    def vectors_for(self, buffer: Buffer) -> int:
        """Registers that an entry takes."""
        return -(-buffer.lanes * buffer.kind.dtype.itemsize // (self.vector_bytes or 8))

    def run_for(self, lanes: int, kinds: Iterable[NumberKind]) -> int:
        """How many neighbouring entries share a register, which they do if members do not."""
        widest = max(4, *(kind.dtype.itemsize for kind in kinds))
        return max(self.vector_bytes // widest, 1) if lanes == 1 else 1

    def table(self, kind: NumberKind, numbers: np.ndarray) -> Buffer:
        content = numbers.astype(kind.dtype.newbyteorder("<")).tobytes()
        content += bytes(-len(content) % max(self.vector_bytes, 1))
        name, escaped = self.out.module.name_for(content, "table"), content.hex("\\")
        text = f'{name} = private constant [{len(content)} x i8] c"\\{escaped}", align 8'
        self.out.module.parts[name] = text
        return Buffer(name, 0, kind, len(numbers), 1, True)

    def start(self, buffer: Buffer) -> str:
        return self.out.let(f"getelementptr i8, ptr {buffer.base}, i64 {buffer.offset}")

    def stride(self, buffer: Buffer) -> int:
        """Bytes from one entry to the next."""
        return buffer.lanes * buffer.kind.dtype.itemsize

    def _address(self, buffer: Buffer, index: int | str) -> str:
        """`index` is a number, or the name of an i64 that is in range."""
        step = self.stride(buffer)
        if isinstance(index, int):
            offset = buffer.offset + min(max(index, 0), buffer.size - 1) * step
            return self.start(buffer._replace(offset=offset))
        return self.out.let(f"getelementptr [{step} x i8], ptr {self.start(buffer)}, i64 {index}")

    def within(self, buffer: Buffer, index: str) -> str:
        """One index for all lanes, as an i64 that is in range."""
        last = str(buffer.size - 1)
        return self.out.let(
            f"zext i32 {self.out.apply('min', _UNSIGNED, index, last, width=1)} to i64"
        )

    def _alignment(self, buffer: Buffer) -> int:
        return min(buffer.lanes * buffer.kind.dtype.itemsize, ALIGNMENT)

    def _read_back(self, kind: NumberKind, stored: str, width: int) -> str:
        zero = literal(_BYTE, 0, width)
        return (
            self.out.let(f"icmp ne {type_of(_BYTE, width)} {stored}, {zero}")
            if kind is BOOL
            else stored
        )

    def _for_storing(self, kind: NumberKind, value: str) -> str:
        out = self.out
        return (
            out.let(f"zext {out.type(BOOL)} {value} to {out.type(_BYTE)}")
            if kind is BOOL
            else value
        )

    def load(self, buffer: Buffer, index: int | str, run: int = 1) -> str:
        """An entry, with as many lanes as the buffer has; or a `run` of entries of one lane."""
        width, address = buffer.lanes * run, self._address(buffer, index)
        kind = type_of(stored_kind(buffer.kind), width)
        stored = self.out.let(f"load {kind}, ptr {address}, align {self._alignment(buffer)}")
        return self._read_back(buffer.kind, stored, width)

    def load_run(self, buffer: Buffer, index: int | str, run: int) -> str:
        """What fills the writer's lanes: a run of entries, or one for all members."""
        return self.load(buffer, index, run) if run > 1 else self.load_all_lanes(buffer, index)

    def index(self, table: Buffer, index: int | str) -> str:
        """An entry of a table of indices, as an i64."""
        return self.out.let(f"zext i32 {self.load(table, index)} to i64")

    def load_all_lanes(self, buffer: Buffer, index: int | str) -> str:
        entry = self.load(buffer, index)
        return self.out.splat(buffer.kind, entry) if buffer.lanes == 1 else entry

    def store(self, buffer: Buffer, index: int | str, value: str, mask: str | None = None) -> None:
        """The writer's lanes. In a buffer of one lane, they are a run of entries."""
        if mask is not None:
            value = self.out.apply("select", buffer.kind, mask, value, self.load(buffer, index))
        stored, address = self._for_storing(buffer.kind, value), self._address(buffer, index)
        kind = self.out.type(stored_kind(buffer.kind))
        self.out.add(f"store {kind} {stored}, ptr {address}, align {self._alignment(buffer)}")

    def fill(self, buffer: Buffer, value: str) -> None:
        with self.out.counting(buffer.size) as index:
            self.store(buffer, index, value)

    def copy(self, source: Buffer, target: Buffer | None = None, mask: str | None = None) -> Buffer:
        """Into `target`, or into a new buffer."""
        target = target or self.allocate(source.kind, source.size)
        run = self.run_for(target.lanes, [source.kind]) if mask is None else 1
        out, run = self.out, run if run <= source.size else 1
        last = last_run(source.size, run, (source, target))
        with out.lanes(run if run > 1 else out.width), out.counting(-(-source.size // run)) as turn:
            start = out.linear(0, (turn, run))
            index = out.apply("min", I64, start, str(last), width=1) if last % run else start
            self.store(target, index, self.load_run(source, index, run), mask)
        return target

    def copy_into(self, source: Buffer, target: Buffer, first: int) -> None:
        offset = target.offset + first * self.stride(target)
        self.copy(source, target._replace(offset=offset, size=source.size, is_padded=False))

    def gather(self, buffer: Buffer, indices: str) -> str:
        """Each lane's entry at its own index."""

        def define(out: Writer, addresses: list[str]) -> str:
            result = "poison"
            for lane, address in enumerate(addresses):
                entry = out.let(f"load {scalar}, ptr {address}")
                result = out.let(f"insertelement {vector} {result}, {scalar} {entry}, i32 {lane}")
            return result

        stored = stored_kind(buffer.kind)
        scalar, vector = type_of(stored), self.out.type(stored)
        result = self._lane_by_lane("gather", define, buffer, indices, "poison")
        return self._read_back(buffer.kind, result, self.out.width)

    def scatter(self, buffer: Buffer, indices: str, value: str, mask: str | None) -> None:
        def define(out: Writer, addresses: list[str]) -> str:
            for lane, address in enumerate(addresses):
                entry = out.let(f"extractelement {out.type(stored)} %value, i32 {lane}")
                out.add(f"store {type_of(stored)} {entry}, ptr {address}")
            return "%value"

        stored = stored_kind(buffer.kind)
        value = self._for_storing(buffer.kind, value)
        self._lane_by_lane("scatter", define, buffer, indices, value, mask)

    def _lane_by_lane(
        self,
        job: str,
        define: Callable[[Writer, list[str]], str],
        buffer: Buffer,
        indices: str,
        value: str,
        mask: str | None = None,
    ) -> str:
        """Call a function of each lane's address. It is long, so it is written only once."""
        out, stored = self.out, stored_kind(buffer.kind)
        name = f"@{job}.{stored}.{buffer.lanes}.{out.width}"
        vector, places = out.type(stored), out.type(INDEX)
        if name not in out.module.parts:
            helper, addresses = Writer(out.module, out.width), []
            entry = f"[{buffer.lanes} x {type_of(stored)}]"
            for lane in range(out.width):
                index = helper.let(f"extractelement {places} %places, i32 {lane}")
                place = f"i32 {index}, i32 {lane % buffer.lanes}"
                addresses.append(helper.let(f"getelementptr {entry}, ptr %start, {place}"))
            helper.add(f"ret {vector} {define(helper, addresses)}")
            helper.finish(name, vector, f"ptr %start, {places} %places, {vector} %value")
        inside = out.apply("min", _UNSIGNED, indices, out.literal(INDEX, buffer.size - 1))
        if mask is not None:
            inside = out.apply("select", INDEX, mask, inside, out.literal(INDEX, buffer.size))
        start = self.start(buffer)
        return out.let(f"call {vector} {name}(ptr {start}, {places} {inside}, {vector} {value})")
