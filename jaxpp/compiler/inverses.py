"""The inverse of one member's long matrix, in loops whose lanes hold the entries of a row.

It is Gauss-Jordan elimination in place, with row exchanges (Press and others 2007, section 2.1).
A row with a 0 under the pivot is passed over, which spares much of the work on a sparse matrix.
"""

from jaxpp.compiler.buffers import Buffer, Memory
from jaxpp.compiler.kinds import I64


class _Elimination:
    """`rows` has the matrix, each row padded to whole vectors."""

    def __init__(self, memory: Memory, size: int, like: Buffer) -> None:
        self.memory, self.out, self.size, self.kind = memory, memory.out, size, like.kind
        self.run = memory.run_for(1, [like.kind])
        self.stride = -(-size // self.run) * self.run
        self.rows = memory.allocate(like.kind, size * self.stride, lanes=1)
        self.pivots = memory.allocate(I64, size, lanes=1)

    def place(self, row: str, column: str, step: int = 1) -> str:
        return self.out.linear(0, (row, self.stride), (column, step))

    def entry(self, row: str, column: str) -> str:
        return self.memory.load(self.rows, self.place(row, column))

    def pivot_for(self, k: str) -> str:
        out = self.out

        def larger(turn: str, best: list[str]) -> list[str]:
            old, new = (
                out.apply("abs", self.kind, self.entry(out.linear(0, (k, 1), (offset, 1)), k))
                for offset in (best[0], turn)
            )
            return [out.apply("select", I64, out.apply("lt", self.kind, old, new), turn, best[0])]

        [best] = out.sums(out.linear(self.size, (k, -1)), I64, 1, larger)
        return out.linear(0, (k, 1), (best, 1))

    def bring_up(self, k: str, pivot: str, factor: str) -> None:
        """Row `pivot`, times `factor`, changes places with row k."""
        memory, out = self.memory, self.out
        with out.lanes(self.run):
            factor = out.splat(self.kind, factor)
            with out.counting(self.stride // self.run) as part:
                upper, lower = (self.place(row, part, self.run) for row in (k, pivot))
                old, new = (memory.load(self.rows, place, self.run) for place in (upper, lower))
                memory.store(self.rows, lower, old)
                memory.store(self.rows, upper, out.apply("mul", self.kind, new, factor))

    def clear(self, row: str, k: str, factor: str) -> None:
        memory, out, kind = self.memory, self.out, self.kind
        multiple, (work, after) = out.apply("neg", kind, self.entry(row, k)), out.labels(2)
        is_other, has_entry = (
            out.let(f"icmp ne i64 {row}, {k}"),
            out.apply("ne", kind, multiple, out.literal(kind, 0)),
        )
        out.branch(out.let(f"and i1 {is_other}, {has_entry}"), work, after)
        out.begin(work)
        with out.lanes(self.run):
            multiples = out.splat(kind, multiple)
            with out.counting(self.stride // self.run) as part:
                own, leading = (self.place(one, part, self.run) for one in (row, k))
                old, term = (memory.load(self.rows, place, self.run) for place in (own, leading))
                memory.store(self.rows, own, out.apply("fma", kind, multiples, term, old))
        memory.store(self.rows, self.place(row, k), out.apply("mul", kind, multiple, factor))
        out.jump(after)
        out.begin(after)

    def eliminate(self, k: str) -> None:
        out, pivot = self.out, self.pivot_for(k)
        self.memory.store(self.pivots, k, pivot)
        factor = out.apply("div", self.kind, out.literal(self.kind, 1), self.entry(pivot, k))
        self.bring_up(k, pivot, factor)
        with out.counting(self.size) as row:
            self.clear(row, k, factor)
        self.memory.store(self.rows, self.place(k, k), factor)

    def undo_exchange(self, k: str) -> None:
        """An exchange of the matrix's rows is one of the inverse's columns."""
        pivot = self.memory.load(self.pivots, k)
        with self.out.counting(self.size) as row:
            entries = [self.entry(row, column) for column in (k, pivot)]
            for column, entry in zip((pivot, k), entries):
                self.memory.store(self.rows, self.place(row, column), entry)


def invert(memory: Memory, size: int, matrix: Buffer, result: Buffer) -> None:
    """Both buffers have one lane."""
    work, out = _Elimination(memory, size, matrix), memory.out
    with out.lanes(1):
        memory.fill(work.rows, out.literal(matrix.kind, 0))
        with out.counting(size) as row, out.counting(size) as column:
            entry = memory.load(matrix, out.linear(0, (row, size), (column, 1)))
            memory.store(work.rows, work.place(row, column), entry)
        with out.counting(size) as k:
            work.eliminate(k)
        with out.counting(size) as turn:
            work.undo_exchange(out.linear(size - 1, (turn, -1)))
        with out.counting(size) as row, out.counting(size) as column:
            memory.store(result, out.linear(0, (row, size), (column, 1)), work.entry(row, column))
