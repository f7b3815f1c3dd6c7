"""A program as an LLVM function, with the members in `width` lanes.

What all members share stays a scalar. A lane that has left a loop goes on computing, unheeded: its
values were put aside when it left, and its arrays are shielded by a mask. So a turn of a loop has
no selects but the program's own.
"""

from collections.abc import Iterable

from jaxpp.compiler.buffers import Buffer, Memory
from jaxpp.compiler.flow import Dataflow
from jaxpp.compiler.instructions import instruction, literal, type_of
from jaxpp.compiler.ir import Loop, LoopVariable, Program, Region, Value
from jaxpp.compiler.kinds import BOOL
from jaxpp.compiler.writer import Module, Writer

MEMBER = "@member"


class Emitter:
    """Writes one function. `mask` names the lanes that count just now; None stands for all."""

    def __init__(self, module: Module, program: Program, width: int) -> None:
        self.program, self.flow, self.width = program, Dataflow(program), width
        self.flow.check()
        self.out = Writer(module, width)
        self.memory = Memory(self.out)
        self.names: dict[Value, str] = {}
        self.splats: dict[Value, str] = {}
        self.buffers: dict[Value, Buffer] = {}
        self.mask: str | None = None
        self.heirs: dict[Value, Value | Loop] = {}
        self.operations = len(self.flow.users)

    def member(self) -> tuple[dict[int, Buffer], list[Buffer]]:
        """Write `i1 MEMBER(inputs, work)`, and return the buffers of own inputs and of outputs.

        `inputs` has two words per input, the first its address. `work` begins with a count of the
        loops' turns and a limit on it; past the limit, the function gives up and returns false.
        """
        own = {}
        for value in (v for v in self.program.inputs if v in self.flow.users):
            if value.op == "own":
                self.buffers[value] = own[value.detail] = self.memory.allocate(
                    value.kind, value.size
                )
            else:
                slot = self.out.let(f"getelementptr [2 x i64], ptr %inputs, i64 {value.detail}")
                address = self.out.let(f"load ptr, ptr {slot}")
                self.buffers[value] = Buffer(address, 0, value.kind, value.size, 1)
        self._poll("first")
        self.out.begin("first")
        self._region(self.program.top, self.program.outputs)
        results = [self.buffers[value] for value in self.program.outputs]
        results = [b if b.base == "%work" else self.memory.copy(b) for b in results]
        self.out.add("ret i1 true\nstop:\nret i1 false")
        self.out.finish(MEMBER, "i1", "ptr %inputs, ptr noalias %work")
        return own, results

    def _routine(self, name: str) -> None:
        for i, value in enumerate(self.program.inputs):
            self.names[value] = f"%p{i}"
        self._region(self.program.top, ())
        result, made = _results(self.program, self.width), "poison"
        for i, value in enumerate(self.program.outputs):
            made = self.out.let(
                f"insertvalue {result} {made}, {self._typed(value, self.width)}, {i}"
            )
        self.out.add(f"ret {result} {made}")
        parameters = ", ".join(self._typed(value, self.width) for value in self.program.inputs)
        self.out.finish(name, result, parameters)

    def _lanes(self, value: Value) -> int:
        return self.width if value in self.flow.varying else 1

    def _operand(self, value: Value, lanes: int) -> str:
        if value.op == "constant":
            return literal(value.kind, value.detail, lanes)
        if lanes == 1 or value in self.flow.varying:
            return self.names[value]
        return self.splats.get(value) or self.out.splat(value.kind, self.names[value])

    def _typed(self, value: Value, lanes: int) -> str:
        return f"{type_of(value.kind, lanes)} {self._operand(value, lanes)}"

    def _define(self, value: Value, name: str) -> None:
        self.names[value], varying = name, self.flow.varying
        users = (user for user in self.flow.users[value] if user.op != "load")
        if value not in varying and value.op != "call" and not varying.isdisjoint(users):
            self.splats[value] = self.out.splat(value.kind, name)

    def _region(self, region: Region, kept: Iterable[Value]) -> None:
        outer, self.heirs = self.heirs, self.flow.last_readers(region, kept)
        for node in self.flow.nodes(region):
            if isinstance(node, Loop):
                self._loop(node)
            elif node.size:
                self.buffers[node] = self._array(node)
            elif node.op != "parameter" and not self.flow.is_fused(node):
                self._define(node, self._number(node))
        self.heirs = outer

    def _number(self, value: Value) -> str:
        op, args, lanes, out = value.op, value.args, self._lanes(value), self.out
        if op == "load":
            return self._load(self.buffers[args[0]], args[1], lanes)
        if op == "call":
            return self._call(value.detail, args, lanes)
        if op == "part":
            results = _results(args[0].detail, lanes)
            return out.let(f"extractvalue {results} {self.names[args[0]]}, {value.detail}")
        fused = [arg.op == "mul" and self.flow.is_fused(arg) for arg in args]
        if not any(fused):
            operands = [self._operand(arg, lanes) for arg in args]
            return out.let(
                instruction(op, args[0].kind, value.kind, operands, lanes, out.module.parts)
            )
        product, other = args if fused[0] else args[::-1]
        operands = [self._operand(arg, lanes) for arg in (*product.args, other)]
        if op == "sub":
            negated = 2 if fused[0] else 0
            operands[negated] = out.apply("neg", value.kind, operands[negated], width=lanes)
        return out.apply("fma", value.kind, *operands, width=lanes)

    def _call(self, routine: Program, args: tuple[Value, ...], lanes: int) -> str:
        module = self.out.module
        name = module.name_for((routine, lanes), "routine")
        if name not in module.parts:
            Emitter(module, routine, lanes)._routine(name)
        self.operations += routine.made
        operands = ", ".join(self._typed(arg, lanes) for arg in args)
        return self.out.let(f"call {_results(routine, lanes)} {name}({operands})")

    def _place(self, buffer: Buffer, index: Value) -> int | str:
        if index.op == "constant" or buffer.size == 1:
            return index.detail if index.op == "constant" else 0
        return self.memory.within(buffer, self.names[index])

    def _load(self, buffer: Buffer, index: Value, lanes: int) -> str:
        if self._lanes(index) > 1:
            return self.memory.gather(buffer, self.names[index])
        load = self.memory.load if lanes == 1 else self.memory.load_all_lanes
        return load(buffer, self._place(buffer, index))

    def _array(self, value: Value) -> Buffer:
        memory, args = self.memory, value.args
        if value.op in ("own", "shared"):
            return self.buffers[value]
        if value.op == "table":
            return memory.table(value.kind, value.detail.numbers)
        if value.op == "update":
            buffer, entry = self._writable(args[0], value), self._operand(args[2], self.width)
            if self._lanes(args[1]) > 1 and buffer.size > 1:
                memory.scatter(buffer, self.names[args[1]], entry, self.mask)
            else:
                memory.store(buffer, self._place(buffer, args[1]), entry, self.mask)
            return buffer
        buffer = memory.allocate(value.kind, value.size)
        if value.op == "fill":
            memory.fill(buffer, self._operand(args[0], self.width))
        else:
            for index, arg in enumerate(args):
                memory.store(buffer, index, self._operand(arg, self.width))
        return buffer

    def _writable(self, array: Value, node: Value | Loop) -> Buffer:
        """The array's own buffer if nothing after `node` reads it, and else a copy."""
        buffer = self.buffers[array]
        return buffer if self.heirs.get(array) is node else self.memory.copy(buffer)

    def _poll(self, then: str) -> None:
        out = self.out
        turns = out.let(f"add i64 {out.let('load i64, ptr %work')}, 1")
        out.add(f"store i64 {turns}, ptr %work")
        slot = out.let("getelementptr i64, ptr %work, i64 1")
        limit = out.let(f"load atomic volatile i64, ptr {slot} monotonic, align 8")
        out.branch(out.let(f"icmp sle i64 {turns}, {limit}"), then, "stop", likely=True)

    def _loop(self, loop: Loop) -> None:
        carries, moves = self.flow.carries(loop), list(self.flow.moves(loop))
        kept = [carry.end for carry in moves]
        for carry in (c for c in carries if c.first.size):
            if carry.end is carry.start:
                self.buffers[carry.start] = self.buffers[carry.first]
                kept.append(carry.start)
            else:
                self.buffers[carry.start] = self.buffers[carry.last] = self._writable(
                    carry.first, loop
                )
        numbers, outer = [c for c in carries if not c.first.size], self.mask
        for carry in numbers:
            if len(carry.start.args) == 1 and carry.start in self.flow.users:
                self._define(carry.start, self._operand(carry.first, self._lanes(carry.start)))
        self._write_loop(loop, numbers, kept)
        self.mask = outer

    def _write_loop(self, loop: Loop, numbers: list[LoopVariable], kept: list[Value]) -> None:
        together = all(self._lanes(c) == 1 for c in (loop.enter, loop.again or loop.enter))
        (self._masked_loop if loop.again and not together else self._plain_loop)(
            loop, numbers, kept
        )

    def _entering(self, loop: Loop) -> str:
        enter = self._operand(loop.enter, self.width)
        return enter if self.mask is None else self.out.apply("and", BOOL, self.mask, enter)

    def _turn(
        self, loop: Loop, numbers: list[LoopVariable], kept: list[Value], body: str, back: str
    ) -> None:
        """Write the body, which is entered from the current block and from `back`."""
        out, before = self.out, self.out.block
        changing = [c for c in numbers if len(c.start.args) > 1 and c.start in self.flow.users]
        out.begin(body)
        heads = len(out.lines)
        out.add("")  # for the phis, whose second halves are not known yet
        names = [out.fresh() for _ in changing]
        for carry, name in zip(changing, names):
            self._define(carry.start, name)
        self._region(loop.body, kept)
        self._move_arrays([c for c in self.flow.moves(loop) if c.first.size])
        for carry, name in zip(changing, names):
            lanes = self._lanes(carry.start)
            first, end = self._ready(carry.first, lanes), self._ready(carry.end, lanes)
            kind = type_of(carry.first.kind, lanes)
            out.lines[heads] += f"{name} = phi {kind} [{first}, %{before}], [{end}, %{back}]\n"

    def _ready(self, value: Value, lanes: int) -> str:
        """An operand that needs no further instruction, as a phi demands."""
        is_spread = lanes > 1 and value.op != "constant" and value not in self.flow.varying
        return self.splats[value] if is_spread else self._operand(value, lanes)

    def _move_arrays(self, carries: list[LoopVariable]) -> None:
        moves = [(self.buffers[c.end], self.buffers[c.start]) for c in carries]
        moves = [(source, target) for source, target in moves if source != target]
        targets = {target for _, target in moves}
        moves = [(self.memory.copy(s) if s in targets else s, target) for s, target in moves]
        for source, target in moves:
            self.memory.copy(source, target, self.mask)

    def _plain_loop(self, loop: Loop, numbers: list[LoopVariable], kept: list[Value]) -> None:
        """One that runs at most once, or that all lanes leave together."""
        out, before, (body, back, after) = self.out, self.out.block, self.out.labels(3)
        partly = self._lanes(loop.enter) > 1
        if partly:
            self.mask = self._entering(loop)
        out.branch(
            out.any(self.mask or "") if partly else self._operand(loop.enter, 1), body, after
        )
        self._turn(loop, numbers, kept, body, back)
        lasts, ends = [c for c in numbers if c.last in self.flow.users], []
        for carry in lasts:
            first, end = (self._ready(v, self._lanes(carry.last)) for v in (carry.first, carry.end))
            chosen = partly and out.apply("select", carry.last.kind, self.mask or "", end, first)
            ends.append(f"[{first}, %{before}], [{chosen or end}, %{out.block}]")
        if loop.again is None:
            out.jump(after)
        else:
            out.branch(self._operand(loop.again, 1), back, after)
            out.begin(back)
            self._poll(body)
        out.begin(after)
        types = [type_of(carry.last.kind, self._lanes(carry.last)) for carry in lasts]
        for carry, name in zip(lasts, [out.let(f"phi {t} {e}") for t, e in zip(types, ends)]):
            self._define(carry.last, name)

    def _masked_loop(self, loop: Loop, numbers: list[LoopVariable], kept: list[Value]) -> None:
        assert loop.again is not None
        out, memory, (body, leaving, back, after) = self.out, self.memory, self.out.labels(4)
        aside = {c: memory.allocate(c.last.kind, 1) for c in numbers if c.last in self.flow.users}
        for carry, slot in aside.items():
            memory.store(slot, 0, self._operand(carry.first, self.width))
        entering, before = self._entering(loop), out.block
        out.branch(out.any(entering), body, after)
        active = self.mask = out.fresh()
        head = len(out.lines) + 1
        self._turn(loop, numbers, kept, body, back)
        staying = out.apply("and", BOOL, active, self._operand(loop.again, self.width))
        phi = f"{active} = phi {out.type(BOOL)} [{entering}, %{before}], [{staying}, %{back}]"
        out.lines[head] += phi
        left = out.any(out.apply("xor", BOOL, active, staying))
        out.branch(out.let(f"xor i1 {left}, true"), back, leaving, likely=True)
        out.begin(leaving)
        for carry, slot in aside.items():
            memory.store(slot, 0, self._operand(carry.end, self.width), active)
        out.branch(out.any(staying), back, after)
        out.begin(back)
        self._poll(body)
        out.begin(after)
        for carry, slot in aside.items():
            self._define(carry.last, memory.load(slot, 0))


def _results(routine: Program, lanes: int) -> str:
    return "{" + ", ".join(type_of(value.kind, lanes) for value in routine.outputs) + "}"
