"""A program as an LLVM function, with the members in `width` lanes.

What all members share stays a scalar. A lane that has left a loop goes on computing, unheeded: its
values were put aside when it left, and its arrays are shielded by a mask. So a turn of a loop has
no selects but the program's own.
"""

import functools
from collections.abc import Iterable

from jaxpp.compiler import inverses, matrices
from jaxpp.compiler.buffers import Buffer, Memory
from jaxpp.compiler.flow import flow_of, work_of
from jaxpp.compiler.instructions import instruction, literal, type_of
from jaxpp.compiler.ir import Loop, LoopVariable, Program, Region, Value
from jaxpp.compiler.kinds import BOOL
from jaxpp.compiler.passes import LONGEST_CHAIN, Operand, Pass, ready_after
from jaxpp.compiler.writer import Module, Writer

MEMBER = "@member"


class Emitter:
    """Writes one function. `mask` names the lanes that count just now; None stands for all."""

    def __init__(self, module: Module, program: Program, width: int, vector_bytes: int = 0) -> None:
        self.program, self.flow, self.width = program, flow_of(program), width
        self.flow.check()
        self.out = Writer(module, width)
        self.memory = Memory(self.out, vector_bytes)
        self.names: dict[Value, str] = {}
        self.splats: dict[Value, str] = {}
        self.buffers: dict[Value, Buffer] = {}
        self.compressed: dict[Value, matrices.Compressed | None] = {}
        self.mask: str | None = None
        self.heirs: dict[Value, Value | Loop] = {}
        self.borrowed: set[Value] = set()
        self.operations = sum(work_of(v) if v.size else 1 for v in self.flow.users)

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
        results = [
            b if b.base == "%work" and b.lanes == self.width else self.memory.copy(b)
            for b in results
        ]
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
        users = (
            user for user in self.flow.users[value] if user.op != "load" and not user.is_entrywise
        )
        if value not in varying and value.op != "call" and not varying.isdisjoint(users):
            self.splats[value] = self.out.splat(value.kind, name)

    def _region(self, region: Region, kept: Iterable[Value]) -> None:
        outer, self.heirs = self.heirs, self.flow.last_readers(region, kept)
        waiting: dict[Value, int] = {}  # for a pass, with the cycles until each is known
        done: list[Value] = []  # a waiting pass may yet read what these were the last to read
        for node in self.flow.nodes(region):
            if isinstance(node, Value) and self.flow.is_fused(node):
                continue
            if waiting and self._ends_pass(node, waiting):
                self._pass(waiting)
                done, waiting = [*done, *waiting], {}
            while done and not waiting:
                self._give_back(done.pop())
            if isinstance(node, Loop):
                self._loop(node)
            elif node.is_entrywise:
                waiting[node] = ready_after(node, self.flow.operands(node), waiting)
            elif node.size:
                self.buffers[node] = self._array(node)
                done += [node] * (node.op != "update")
            elif node.op != "parameter":
                self._define(node, self._number(node))
        if waiting:
            self._pass(waiting)
        self.heirs = outer

    def _ends_pass(self, node: Value | Loop, waiting: dict[Value, int]) -> bool:
        if isinstance(node, Loop) or node.op == "update":
            return True
        first, reads = next(iter(waiting)), not waiting.keys().isdisjoint(node.args)
        if not node.is_entrywise:
            return reads
        is_alike = (node.size, self._lanes(node)) == (first.size, self._lanes(first))
        is_late = ready_after(node, self.flow.operands(node), waiting) > LONGEST_CHAIN
        return not is_alike or is_late or (node.op == "view" and reads)

    def _pass(self, values: dict[Value, int]) -> None:
        flow, lanes = self.flow, self._lanes(next(iter(values)))
        kept = {
            value: self._borrow(value)
            for value in values
            if value in flow.outputs or any(user not in values for user in flow.readers(value))
        }
        Pass(self.memory, list(values), lanes, self.buffers, flow.operands).write(
            kept, lambda v: (self._operand(v, self._lanes(v)), self._lanes(v)), self._arithmetic
        )
        self.buffers |= kept

    def _borrow(self, array: Value) -> Buffer:
        self.borrowed.add(array)
        return self.memory.borrow(array.kind, array.size, self._lanes(array))

    def _give_back(self, node: Value) -> None:
        """The buffers that nothing reads after `node`."""
        for array in self.flow.operands(node):
            if array in self.borrowed and self.heirs.get(array) is node:
                self.borrowed.remove(array)
                self.memory.give_back(self.buffers[array])

    def _number(self, value: Value) -> str:
        op, args, lanes = value.op, value.args, self._lanes(value)
        if op == "load":
            return self._load(self.buffers[args[0]], args[1], lanes)
        if op == "call":
            return self._call(value.detail, args, lanes)
        if op == "part":
            results = _results(args[0].detail, lanes)
            return self.out.let(f"extractvalue {results} {self.names[args[0]]}, {value.detail}")
        return self._arithmetic(value, lambda arg: self._operand(arg, lanes), lanes)

    def _arithmetic(self, value: Value, operand: Operand, lanes: int) -> str:
        op, args, out = value.op, value.args, self.out
        fused = [arg.op == "mul" and self.flow.is_fused(arg) for arg in args]
        if not any(fused):
            operands = list(map(operand, args))
            return out.let(
                instruction(op, args[0].kind, value.kind, operands, lanes, out.module.parts)
            )
        product, other = args if fused[0] else args[::-1]
        operands = list(map(operand, (*product.args, other)))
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
        if value.op == "unwritten":
            return self._borrow(value)
        if value.op not in ("fill", "pack"):
            return self._of_matrix(value)
        buffer, first = self._borrow(value), 0
        if value.op == "fill":
            memory.fill(buffer, self._operand(args[0], self.width))
            return buffer
        for arg in args:
            if arg.size:
                memory.copy_into(self.buffers[arg], buffer, first)
            else:
                memory.store(buffer, first, self._operand(arg, self.width))
            first += max(arg.size, 1)
        return buffer

    def _of_matrix(self, value: Value) -> Buffer:
        buffers = [self.buffers[arg] for arg in value.args]
        if value.op == "inverse":
            inverses.invert(self.memory, value.detail, *buffers, result := self._borrow(value))  # type: ignore[call-arg]
            return result
        if value.op == "columns":
            lanes = min(map(self._lanes, self.flow.users[value]))
            columns = matrices.by_columns(self.memory, buffers[0], value.detail, lanes)
            # It pays to read a matrix once only where it is then used in a loop.
            if any(user.region is not value.region for user in self.flow.users[value]):
                self.compressed[value] = matrices.compressed(
                    self.memory, columns, value.detail, lanes
                )
            return columns
        multiply = matrices.product if value.op == "product" else matrices.sparse_product
        result = self._borrow(value)
        whole = functools.partial(multiply, self.memory, value.detail, *buffers, result)  # type: ignore[call-arg]
        matrix = self.compressed.get(value.args[1]) if value.op == "product" else None
        if matrix and result.lanes == min(map(self._lanes, self.flow.users[value.args[1]])):
            matrices.by_its_density(self.memory, matrix, buffers[-1], result, whole)
        else:
            whole()
        return result

    def _writable(self, array: Value, node: Value | Loop) -> Buffer:
        """The array's own buffer if nothing after `node` reads it, and else a copy."""
        buffer = self.buffers[array]
        is_free = self.heirs.get(array) is node and buffer.lanes == self.width
        return buffer if is_free else self.memory.copy(buffer)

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
