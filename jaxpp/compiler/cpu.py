"""The CPU as a target: the entry point that feeds members to the lanes, and machine code."""

import functools
import platform
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxpp.compiler.buffers import Buffer, stored_kind
from jaxpp.compiler.emitter import MEMBER, Emitter
from jaxpp.compiler.flow import flow_of
from jaxpp.compiler.instructions import type_of
from jaxpp.compiler.ir import Program
from jaxpp.compiler.kinds import I64
from jaxpp.compiler.writer import Module, Writer
from jaxpp.errors import NotCompilableError

ENTRY = "kernel"
HEADER_WORDS = 2  # of a launch's table: the next group to take, and the number of members
_MOST_ALIVE_TWICE = 130  # floats; with more, a second vector only waits for the memory too
_LARGEST_BESIDE_OTHERS = 1024  # entries; several members' larger arrays overflow the cache
COMPILING = threading.Lock()
_ARCHITECTURES = {"x86_64": "x86_64", "amd64": "x86_64", "aarch64": "aarch64", "arm64": "aarch64"}


@dataclass(frozen=True)
class Target:
    """`system` is as in `sys.platform`, and `cpu` and `features` are in LLVM's words."""

    architecture: str
    system: str
    cpu: str
    features: str

    @property
    def triple(self) -> str:
        # The code calls nothing outside itself, so ELF serves on Windows too. LLVM's loader for
        # COFF wants symbols such as __chkstk, and sections within 4 GB of an image base.
        systems = {"darwin": "apple-macosx11.0.0"}
        return f"{self.architecture}-{systems.get(self.system, 'unknown-linux-gnu')}"

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16

    @property
    def registers(self) -> int:
        return 16 if self.architecture == "x86_64" and self.vector_bytes < 64 else 32

    def machine(self) -> Any:
        # Windows keeps a register of ARM64 for itself.
        reserved = (
            ",+reserve-x18" if (self.architecture, self.system) == ("aarch64", "win32") else ""
        )
        return (
            llvm()
            .Target.from_triple(self.triple)
            .create_target_machine(
                self.cpu,
                (self.features + reserved).strip(","),
                opt=2,
                reloc="pic",
                codemodel="small",
            )
        )


@functools.cache
def llvm() -> Any:
    """llvmlite's bindings, ready for use."""
    try:
        import llvmlite.binding as binding

        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        binding.initialize_native_asmparser()
        binding.check_jit_execution()
    except Exception as error:
        raise NotCompilableError(f"anything, as llvmlite does not work here ({error})") from None
    if binding.llvm_version_info < (20,):
        raise NotCompilableError("anything, as llvmlite is older than 0.45")
    return binding


@functools.cache
def host() -> Target:
    """This machine."""
    architecture = _ARCHITECTURES.get(platform.machine().lower())
    if architecture is None or sys.maxsize < 2**32:
        raise NotCompilableError(f"code for a {platform.machine()} processor")
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # not known on every system; the CPU's name then implies them
        features = ""
    if architecture == "x86_64" and "+fma" not in features.split(","):
        raise NotCompilableError("code for a processor without fused multiply-add")
    return Target(architecture, sys.platform, llvm().get_host_cpu_name(), features)


class Layout(NamedTuple):
    """What a caller must know of compiled code."""

    width: int  # members in a group
    workspace: int  # bytes for each thread
    turn_cost: int  # at most about this many operations lie between two turns


def best_width(program: Program, target: Target) -> int:
    """Members in a group. A second vector fills the first one's waits, if the registers allow."""
    floats = [value.kind.dtype.itemsize for value in program.inputs if value.kind.is_float]
    loop = flow_of(program).busiest_loop(program.top)
    has_pivots = any(value.op == "inverse" for value in flow_of(program).users)  # each its own
    if has_pivots or loop.largest_array > _LARGEST_BESIDE_OTHERS:
        return 1
    fits = loop.carried <= target.registers and loop.most_alive <= _MOST_ALIVE_TWICE
    vectors = 2 if fits and not loop.largest_array else 1  # the turns of a pass do that too
    return vectors * max(target.vector_bytes, 32) // max(floats, default=8)


def _flushing_x86(out: Writer) -> Callable[[], None]:
    for name in ("stmxcsr", "ldmxcsr"):
        out.module.parts[name] = f"declare void @llvm.x86.sse.{name}(ptr)"
    old, new = out.let("alloca i32"), out.let("alloca i32")
    out.add(f"call void @llvm.x86.sse.stmxcsr(ptr {old})\nstore i32 {0x9FC0}, ptr {new}")
    out.add(f"call void @llvm.x86.sse.ldmxcsr(ptr {new})")
    return lambda: out.add(f"call void @llvm.x86.sse.ldmxcsr(ptr {old})")


def _flushing_arm(out: Writer) -> Callable[[], None]:
    out.module.parts["get"] = "declare i64 @llvm.aarch64.get.fpcr()"
    out.module.parts["set"] = "declare void @llvm.aarch64.set.fpcr(i64)"
    old = out.let("call i64 @llvm.aarch64.get.fpcr()")
    out.add(f"call void @llvm.aarch64.set.fpcr(i64 {1 << 24})")
    return lambda: out.add(f"call void @llvm.aarch64.set.fpcr(i64 {old})")


# Subnormal numbers count as zero, as in XLA. Each returns what puts the caller's mode back.
_FLUSHING = {"x86_64": _flushing_x86, "aarch64": _flushing_arm}


def _transfer(caller: Writer, buffer: Buffer, word: int, first: str, inward: bool) -> None:
    """Copy a group's rows of an input into lanes, or the lanes of an output into rows.

    From that `word` on, the table has its address and the entries from one member to the next, and
    for an output, how many entries to keep. Lanes past the last member repeat it.
    """
    scalar, width = type_of(stored_kind(buffer.kind)), caller.width
    name = f"@{'take' if inward else 'give'}.{scalar}"
    if name not in caller.module.parts:
        out = Writer(caller.module, width)
        rows = out.let("load ptr, ptr %slot")
        step, count = (out.let(f"getelementptr i64, ptr %slot, i64 {i}") for i in (1, 2))
        step, count = (
            out.let(f"load i64, ptr {step}"),
            "%size" if inward else out.let(f"load i64, ptr {count}"),
        )
        count = out.apply("min", I64, count, "%size", width=1)
        with out.counting(width) as lane:
            member = out.apply("min", I64, out.let(f"add i64 %first, {lane}"), "%last", width=1)
            row = out.let(
                f"getelementptr {scalar}, ptr {rows}, i64 {out.let(f'mul i64 {member}, {step}')}"
            )
            with out.counting(count) as i:
                outside = out.let(f"getelementptr {scalar}, ptr {row}, i64 {i}")
                inside = out.let(
                    f"getelementptr [{width} x {scalar}], ptr %lanes, i64 {i}, i64 {lane}"
                )
                source, target = (outside, inside) if inward else (inside, outside)
                out.add(f"store {scalar} {out.let(f'load {scalar}, ptr {source}')}, ptr {target}")
        out.add("ret void")
        out.finish(name, "void", "ptr %slot, ptr %lanes, i64 %size, i64 %first, i64 %last")
    place = caller.let(f"getelementptr i64, ptr %table, i64 {HEADER_WORDS + word}")
    lanes = caller.let(f"getelementptr i8, ptr %work, i64 {buffer.offset}")
    caller.add(
        f"call void {name}(ptr {place}, ptr {lanes}, i64 {buffer.size}, i64 {first}, i64 %last)"
    )


def source(program: Program, target: Target, width: int) -> tuple[str, Layout]:
    """LLVM text for `i64 ENTRY(table, work, group)`, which threads call side by side.

    Each begins with `group`, unless that is negative, and then takes groups until none is left. It
    returns -1, or the group that it gave up at its limit of turns.
    """
    module = Module()
    emitter = Emitter(module, program, width, target.vector_bytes)
    inputs, outputs = emitter.member()
    out = Writer(module, width)
    take, test, run, give, done = out.labels(5)
    restore = _FLUSHING[target.architecture](out)
    out.add(f"%members = load i64, ptr {out.let('getelementptr i64, ptr %table, i64 1')}")
    out.add("%last = sub i64 %members, 1")
    out.branch(out.let("icmp slt i64 %group, 0"), take, test)
    out.begin(take)
    taken = out.let("atomicrmw add ptr %table, i64 1 monotonic")
    out.jump(test)
    out.begin(test)
    group = out.let(f"phi i64 [%group, %entry], [{taken}, %{take}]")
    first = out.let(f"mul i64 {group}, {width}")
    out.branch(out.let(f"icmp slt i64 {first}, %members"), run, done)
    out.begin(run)
    for slot, buffer in inputs.items():
        _transfer(out, buffer, 2 * slot, first, inward=True)
    slots = out.let(f"getelementptr i64, ptr %table, i64 {HEADER_WORDS}")
    out.branch(out.let(f"call i1 {MEMBER}(ptr {slots}, ptr %work)"), give, done)
    out.begin(give)
    for slot, buffer in enumerate(outputs):
        _transfer(out, buffer, 2 * len(program.inputs) + 3 * slot, first, inward=False)
    out.jump(take)
    out.begin(done)
    result = out.let(f"phi i64 [-1, %{test}], [{group}, %{run}]")
    restore()
    out.add(f"ret i64 {result}")
    on_win64 = (target.architecture, target.system) == ("x86_64", "win32")
    out.finish(f"@{ENTRY}", "i64", "ptr %table, ptr %work, i64 %group", "win64cc" * on_win64)
    bits = 8 * target.vector_bytes
    # Left alone, LLVM spills vectors across the lines of the cache, which costs up to a third.
    attributes = (
        f"attributes #0 = {{ noinline nounwind noredzone alignstack={target.vector_bytes} "
        '"probe-stack"="inline-asm" '
        f'"prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}" }}'
    )
    workspace = emitter.memory.used
    cost = emitter.operations * -(-width * 8 // target.vector_bytes) + workspace // 32
    text = f'target triple = "{target.triple}"\n{module.text()}\n{attributes}\n'
    return text, Layout(width, workspace, cost)


def machine_code(text: str, target: Target) -> bytes:
    """An object file. `ir` has done what LLVM's optimiser would, so only its back end runs."""
    with llvm().create_context() as context, llvm().parse_assembly(text, context) as module:
        module.verify()
        with COMPILING, target.machine() as machine:
            # LLVM's scheduler saves registers by finishing one vector before it starts the next,
            # which costs a third of the speed, and its second one gains nothing. The options are
            # global, so they are put back.
            _set_schedulers(on=False)
            try:
                return machine.emit_object(module)
            finally:
                _set_schedulers(on=True)


def _set_schedulers(on: bool) -> None:
    llvm().set_option("jaxpp", f"-enable-misched={int(on)}")
    llvm().set_option("jaxpp", f"-disable-post-ra={int(not on)}")
