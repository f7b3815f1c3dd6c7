"""An NVIDIA GPU as a target: the kernel around a member's thread, and its PTX.

A launch has one block of memory. It begins with a table of i64: the number of threads that stopped,
where the workspace is, and for each input and output where its rows are and how long. Then come the
inputs that all members share. Every address derives from that block's, so it is known as global.
"""

import functools
from typing import Any, NamedTuple

from jaxpp.compiler import cpu
from jaxpp.compiler.buffers import ALIGNMENT, Buffer
from jaxpp.compiler.ir import Program
from jaxpp.compiler.kinds import I64
from jaxpp.compiler.resumable import FINISHED, ITEM_SIZES, RUNNING, STOPPED, WARP, ThreadEmitter
from jaxpp.compiler.writer import Module

ENTRY = "kernel"
TRIPLE = "nvptx64-nvidia-cuda"
OLDEST = "sm_60"  # a driver compiles this PTX for any later GPU
ISA = "+ptx60"  # LLVM 20 would declare an older version, which lacks the jump tables it writes
HEADER_WORDS = 2


class ThreadLayout(NamedTuple):
    """What a caller must know of a kernel; all in bytes."""

    workspace: int  # for each warp
    shared: list[int]  # where each input goes, if it is shared
    head: int  # the table and those inputs


def aligned(size: int, unit: int = 256) -> int:
    return -(-size // unit) * unit


def _word(emitter: ThreadEmitter, index: int) -> str:
    return emitter.memory.load(Buffer("%memory", 8 * index, I64, 1, 1), 0)


def _copy_row(emitter: ThreadEmitter, buffer: Buffer, slot: int, inward: bool) -> None:
    """Between the member's row of an input or output and its buffer. An output may be cut short."""
    out, memory = emitter.out, emitter.memory
    start, step = (_word(emitter, HEADER_WORDS + 2 * slot + i) for i in (0, 1))
    entries = out.apply("mul", I64, "%member", step)
    offset = out.apply(
        "add", I64, start, out.apply("mul", I64, entries, str(buffer.kind.dtype.itemsize))
    )
    row = Buffer(
        out.let(f"getelementptr i8, ptr %memory, i64 {offset}"), 0, buffer.kind, buffer.size, 1
    )
    source, target = (row, buffer) if inward else (buffer, row)
    with out.counting(
        buffer.size if inward else out.apply("min", I64, step, str(buffer.size))
    ) as i:
        memory.store(target, i, memory.load(source, i))


def _locate(emitter: ThreadEmitter) -> int:
    """Name the member and its workspace. Returns the line that is to give the workspace's size."""
    out, registers = emitter.out, []
    for name in ("ctaid", "ntid", "tid"):
        function = f"@llvm.nvvm.read.ptx.sreg.{name}.x"
        out.module.parts[function] = f"declare i32 {function}()"
        registers.append(out.let(f"zext i32 {out.let(f'call i32 {function}()')} to i64"))
    out.add(f"%member = add i64 {out.apply('mul', I64, *registers[:2])}, {registers[2]}")
    out.branch(out.let("icmp slt i64 %member, %members"), "inside", "leave")
    out.begin("inside")
    out.add(f"%warp = udiv i64 %member, {WARP}\n%lane = urem i64 %member, {WARP}")
    line = len(out.lines)
    out.add("")
    offset = out.apply("add", I64, _word(emitter, 1), "%before")
    work = out.let(f"getelementptr i8, ptr %memory, i64 {offset}")
    for size in ITEM_SIZES:
        out.add(f"%lane{size} = getelementptr [{size} x i8], ptr {work}, i64 %lane")
    return line


def source(program: Program) -> tuple[str, ThreadLayout]:
    """LLVM text for `ENTRY(memory, members, fresh, budget)`, with a thread for each member.

    Each begins if `fresh` is 1, and else goes on where it stopped. It stops at the first chance
    after `budget` operations.
    """
    emitter = ThreadEmitter(module := Module(), program)
    out, memory, sizing = emitter.out, emitter.memory, _locate(emitter)
    head, shared = aligned(8 * (HEADER_WORDS + 2 * len(program.inputs + program.outputs))), []
    memory.store(emitter.budget, 0, "%budget")
    out.branch(out.let("icmp eq i64 %fresh, 1"), "begin", "resume")
    out.begin("begin")
    for value in program.inputs:
        shared.append(head)
        if value.op == "shared":
            emitter.buffers[value] = Buffer("%memory", head, value.kind, value.size, 1)
            head += aligned(value.size * value.kind.dtype.itemsize, ALIGNMENT)
        elif value in emitter.flow.users:
            emitter.buffers[value] = memory.allocate(value.kind, value.size)
            _copy_row(emitter, emitter.buffers[value], value.detail, inward=True)
    memory.store(emitter.place, 0, str(RUNNING))
    out.jump("run")
    out.begin("resume")
    out.branch(out.let(f"icmp eq i32 {memory.load(emitter.place, 0)}, {FINISHED}"), "leave", "run")
    out.begin("run")
    for slot, buffer in enumerate(emitter.run(), len(program.inputs)):
        _copy_row(emitter, buffer, slot, inward=False)
    memory.store(emitter.place, 0, str(FINISHED))
    out.jump("leave")
    out.begin(STOPPED)
    out.let("atomicrmw add ptr %memory, i64 1 monotonic")
    out.jump("leave")
    out.begin("leave")
    out.add("ret void")
    workspace = aligned(memory.used)
    out.lines[sizing] = f"%before = mul i64 %warp, {workspace}"
    out.finish(
        f"@{ENTRY}", "void", "ptr %memory, i64 %members, i64 %fresh, i64 %budget", "ptx_kernel"
    )
    text = f'target triple = "{TRIPLE}"\n{module.text()}\nattributes #0 = {{ nounwind }}\n'
    return text, ThreadLayout(workspace, shared, aligned(head))


@functools.cache
def _machine() -> Any:
    return cpu.llvm().Target.from_triple(TRIPLE).create_target_machine(OLDEST, ISA, opt=2)


def assembly(text: str) -> bytes:
    """The PTX of `source`'s text."""
    with cpu.llvm().create_context() as context, cpu.llvm().parse_assembly(text, context) as module:
        module.verify()
        with cpu.COMPILING:
            return _machine().emit_assembly(module).encode()
