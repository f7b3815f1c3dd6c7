"""LLVM functions as lines of text."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

from jaxpp.compiler.instructions import instruction, literal, type_of
from jaxpp.compiler.kinds import BOOL, NumberKind


class Module:
    """`parts` has the text of each function, table and declaration, by name."""

    def __init__(self) -> None:
        self.parts: dict[str, str] = {}
        self.names: dict[object, str] = {}

    def name_for(self, thing: object, prefix: str) -> str:
        return self.names.setdefault(thing, f"@{prefix}{len(self.names)}")

    def text(self) -> str:
        return "\n".join(self.parts.values())


class Writer:
    """One function on `width` lanes. Attribute group #0 is the target's to define."""

    def __init__(self, module: Module, width: int) -> None:
        self.module, self.width = module, width
        self.lines, self.block, self.numbers = ["entry:"], "entry", itertools.count()
        self.add = self.lines.append

    def finish(self, name: str, result: str, parameters: str, linkage: str = "internal") -> None:
        body = "\n".join(self.lines)
        self.module.parts[name] = (
            f"define {linkage} {result} {name}({parameters}) #0 {{\n{body}\n}}"
        )

    def fresh(self) -> str:
        return f"%v{next(self.numbers)}"

    def let(self, text: str) -> str:
        name = self.fresh()
        self.add(f"{name} = {text}")
        return name

    def labels(self, count: int) -> list[str]:
        return [f"b{next(self.numbers)}" for _ in range(count)]

    def begin(self, label: str) -> None:
        self.add(f"{label}:")
        self.block = label

    def jump(self, label: str) -> None:
        self.add(f"br label %{label}")

    def branch(self, condition: str, then: str, otherwise: str, likely: bool = False) -> None:
        hint = ', !prof !{!"branch_weights", i32 100, i32 1}' if likely else ""
        self.add(f"br i1 {condition}, label %{then}, label %{otherwise}{hint}")

    def type(self, kind: NumberKind) -> str:
        return type_of(kind, self.width)

    def literal(self, kind: NumberKind, number: float) -> str:
        return literal(kind, number, self.width)

    def apply(self, op: str, kind: NumberKind, *operands: str, width: int = 0) -> str:
        source = BOOL if op == "select" else kind
        return self.let(
            instruction(op, source, kind, operands, width or self.width, self.module.parts)
        )

    def splat(self, kind: NumberKind, scalar: str) -> str:
        if self.width == 1:
            return scalar
        vector = self.type(kind)
        first = self.let(f"insertelement {vector} poison, {type_of(kind)} {scalar}, i32 0")
        return self.let(
            f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )

    def any(self, mask: str) -> str:
        if self.width == 1:
            return mask
        bits = self.let(f"bitcast {self.type(BOOL)} {mask} to i{self.width}")
        return self.let(f"icmp ne i{self.width} {bits}, 0")

    def linear(self, start: int, *terms: tuple[str, int]) -> str:
        """An i64: `start`, plus each of some others times a constant."""
        total = str(start)
        for name, factor in terms:
            term = name if factor == 1 else self.let(f"mul nsw i64 {name}, {factor}")
            total = term if total == "0" else self.let(f"add nsw i64 {term}, {total}")
        return total

    @contextlib.contextmanager
    def lanes(self, width: int) -> Iterator[None]:
        """Another width for a while."""
        usual, self.width = self.width, width
        yield
        self.width = usual

    def sums(
        self,
        turns: str | int,
        kind: NumberKind,
        count: int,
        add: Callable[[str, list[str]], list[str]],
    ) -> list[str]:
        """`count` values after `values = add(turn, values)`, from 0 and for at least one turn."""
        (body, after), before = self.labels(2), self.block
        turn, following, *starts = (self.fresh() for _ in range(count + 2))
        self.jump(body)
        self.begin(body)
        head = len(self.lines)
        self.add("")  # for the phis, since the body may end in another block
        ends, zero = add(turn, starts), self.literal(kind, 0)
        self.lines[head] = f"{turn} = phi i64 [0, %{before}], [{following}, %{self.block}]"
        for start, end in zip(starts, ends):
            self.lines[head] += (
                f"\n{start} = phi {self.type(kind)} [{zero}, %{before}], [{end}, %{self.block}]"
            )
        self.add(f"{following} = add nsw i64 {turn}, 1")
        self.branch(self.let(f"icmp slt i64 {following}, {turns}"), body, after)
        self.begin(after)
        return ends

    @contextlib.contextmanager
    def counting(self, count: str | int) -> Iterator[str]:
        """A loop over an i64 from 0 up to `count`."""
        (test, body, step, after), before = self.labels(4), self.block
        following = self.fresh()
        self.jump(test)
        self.begin(test)
        index = self.let(f"phi i64 [0, %{before}], [{following}, %{step}]")
        self.branch(self.let(f"icmp slt i64 {index}, {count}"), body, after)
        self.begin(body)
        yield index
        self.jump(step)
        self.begin(step)
        self.add(f"{following} = add i64 {index}, 1")
        self.jump(test)
        self.begin(after)
