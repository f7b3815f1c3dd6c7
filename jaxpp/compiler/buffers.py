"""Arrays in memory, and the only code that reads and writes them. Every index is kept in range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpp.compiler.instructions import literal, type_of
from jaxpp.compiler.kinds import BOOL, INDEX, NumberKind, kind_of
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


def stored_kind(kind: NumberKind) -> NumberKind:
    return _BYTE if kind is BOOL else kind


class Memory:
    """Hands out parts of the workspace `%work`, whose first `ALIGNMENT` bytes are the caller's."""

    def __init__(self, writer: Writer) -> None:
        self.out, self.used = writer, ALIGNMENT

    def allocate(self, kind: NumberKind, size: int) -> Buffer:
        buffer = Buffer("%work", self.used, kind, size, self.out.width)
        size += size > 1 and buffer.lanes > 1  # a spare entry takes what masked lanes scatter
        self.used += -(-size * buffer.lanes * kind.dtype.itemsize // ALIGNMENT) * ALIGNMENT
        if self.used > LARGEST_WORKSPACE:
            raise NotCompilableError(f"arrays of more than {LARGEST_WORKSPACE >> 20} MB")
        return buffer

    def table(self, kind: NumberKind, numbers: np.ndarray) -> Buffer:
        content = numbers.astype(kind.dtype.newbyteorder("<")).tobytes()
        name, escaped = self.out.module.name_for(content, "table"), content.hex("\\")
        text = f'{name} = private constant [{len(content)} x i8] c"\\{escaped}", align 8'
        self.out.module.parts[name] = text
        return Buffer(name, 0, kind, len(numbers), 1)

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

    def load(self, buffer: Buffer, index: int | str) -> str:
        """An entry, with as many lanes as the buffer has."""
        kind, address = (
            type_of(stored_kind(buffer.kind), buffer.lanes),
            self._address(buffer, index),
        )
        stored = self.out.let(f"load {kind}, ptr {address}, align {self._alignment(buffer)}")
        return self._read_back(buffer.kind, stored, buffer.lanes)

    def load_all_lanes(self, buffer: Buffer, index: int | str) -> str:
        entry = self.load(buffer, index)
        return self.out.splat(buffer.kind, entry) if buffer.lanes == 1 else entry

    def store(self, buffer: Buffer, index: int | str, value: str, mask: str | None = None) -> None:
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
        with self.out.counting(source.size) as index:
            self.store(target, index, self.load_all_lanes(source, index), mask)
        return target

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
