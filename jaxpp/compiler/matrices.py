"""A long matrix times a vector, as a function that is written once for all its callers.

Each sum is taken from its first term to its last, with one rounding for each. So the bits are the
same whether the lanes hold members or rows.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.compiler.buffers import Buffer, Memory
from jaxpp.compiler.instructions import literal
from jaxpp.compiler.ir import Constants
from jaxpp.compiler.kinds import BOOL, I64, INDEX

_MOST_WRITTEN_OUT = 2048  # terms of a constant matrix
# The largest shares of entries that are not 0 at which it pays to leave the others out.
_SPARSE_WRITTEN_OUT, _SPARSE_IN_A_LOOP = 0.5, 0.15
# The same for a matrix that is read when the code runs: with members in the lanes, and with rows.
_SPARSE_BY_ROWS, _SPARSE_IN_BANDS = 0.4, 0.7
_LEAST_COMPRESSED = 400  # entries
_SUMS_AT_ONCE = 8  # so that they do not wait for each other


class Form(NamedTuple):
    """Where a matrix's entries lie in its array."""

    start: int
    down: int
    along: int
    rows: int
    columns: int


def is_sparse(matrix: np.ndarray) -> bool:
    terms = np.count_nonzero(matrix)
    share = _SPARSE_WRITTEN_OUT if terms <= _MOST_WRITTEN_OUT else _SPARSE_IN_A_LOOP
    return bool(terms <= share * matrix.size)


def _called(
    memory: Memory, key: object, buffers: Sequence[Buffer], write: Callable[..., None]
) -> None:
    """Call `write(memory, *buffers)` as a function of the buffers' addresses."""
    module = memory.out.module
    passed = [memory.renamed(buffer, f"array{i}") for i, buffer in enumerate(buffers)]
    name = module.name_for((key, *passed), "product")
    if name not in module.parts:
        inner = memory.for_function(buffers[-1].lanes)
        write(inner, *passed)
        inner.out.add("ret void")
        inner.out.finish(name, "void", ", ".join(f"ptr noalias {b.base}" for b in passed))
    addresses = ", ".join(f"ptr {memory.start(buffer)}" for buffer in buffers)
    memory.out.add(f"call void {name}({addresses})")


def _run(memory: Memory, lanes: int, rows: int, buffer: Buffer) -> int:
    """How many rows share a vector."""
    run = memory.run_for(lanes, [buffer.kind])
    return run if run <= rows else 1


def by_columns(memory: Memory, source: Buffer, form: Form, lanes: int) -> Buffer:
    """A copy with each column's entries side by side, if the lanes of a product hold its rows.

    Zeros fill each column up to whole vectors, and a product's result has padding for those rows.
    """
    out, run = memory.out, _run(memory, lanes, form.rows, source)
    if run == 1:
        return source
    height = -(-form.rows // run) * run
    target = memory.allocate(source.kind, height * form.columns, lanes=1)
    with out.counting(form.columns) as column:
        with out.lanes(run):
            padding = out.linear(height - run, (column, height))
            memory.store(target, padding, out.literal(source.kind, 0))
        with out.counting(form.rows) as row, out.lanes(1):
            entry = memory.load(
                source, out.linear(form.start, (row, form.down), (column, form.along))
            )
            memory.store(target, out.linear(0, (row, 1), (column, height)), entry)
    return target


def _of_the_columns(columns: Buffer, form: Form) -> Form:
    height = columns.size // form.columns
    return Form(start=0, down=1, along=height, rows=height, columns=form.columns)


def product(
    memory: Memory, form: Form, matrix: Buffer, columns: Buffer, vector: Buffer, result: Buffer
) -> None:
    """`columns` is from `by_columns`. The last block goes over some rows again, to be full."""
    run = _run(memory, result.lanes, form.rows, matrix)
    if run > 1:
        matrix, form = columns, _of_the_columns(columns, form)
    runs = -(-form.rows // run)
    at_once = max(_SUMS_AT_ONCE // memory.vectors_for(result), 1)
    count = -(-runs // max(round(runs / at_once), 1))
    height = min(count * run, form.rows)
    offsets = [min(k * run, height - run) for k in range(count)]

    def write(memory: Memory, matrix: Buffer, vector: Buffer, result: Buffer) -> None:
        out, kind = memory.out, result.kind
        with out.lanes(max(run, result.lanes)), out.counting(-(-form.rows // height)) as block:
            first = out.linear(0, (block, height))
            first = out.apply("min", I64, first, str(form.rows - height), width=1)
            corner = out.linear(form.start, (first, form.down))

            def add_column(column: str, sums: list[str]) -> list[str]:
                factor = memory.load_all_lanes(vector, column)
                top = out.linear(0, (corner, 1), (column, form.along))
                places = (out.linear(offset * form.down, (top, 1)) for offset in offsets)
                terms = (memory.load_run(matrix, place, run) for place in places)
                return [out.apply("fma", kind, a, factor, s) for a, s in zip(terms, sums)]

            for offset, total in zip(offsets, out.sums(form.columns, kind, count, add_column)):
                memory.store(result, out.linear(offset, (first, 1)), total)

    _called(memory, form, (matrix, vector, result), write)


class _Way(enum.IntEnum):
    """Of taking a product. All give the same bits for a finite result."""

    DENSE = 0
    SPARSE = 1
    # With entries of 0 and 1 each term is exact, and needs no fused operation. Then a sum waits
    # only for additions, which many processors do in half the time.
    OF_ONES = 2


class Compressed(NamedTuple):
    """A matrix in bands of as many rows as share a vector, with their columns that are not all 0.

    Each band has at least one.
    """

    counts: Buffer  # of each band
    way: Buffer  # one of `_Way`
    columns: Buffer
    entries: Buffer


def compressed(memory: Memory, source: Buffer, form: Form, lanes: int) -> Compressed | None:
    """For a matrix that is known only when the code runs. `source` is from `by_columns`."""
    if source.lanes > 1 or not memory.vector_bytes or form.rows * form.columns < _LEAST_COMPRESSED:
        return None
    out, kind, run = memory.out, source.kind, _run(memory, lanes, form.rows, source)
    if run > 1:
        form = _of_the_columns(source, form)
    bands = form.rows // run
    size = bands * form.columns
    made = Compressed(
        counts=memory.allocate(I64, bands, lanes=1),
        way=memory.allocate(I64, 1, lanes=1),
        columns=memory.allocate(INDEX, size + 1, lanes=1),
        entries=memory.allocate(kind, (size + 1) * run, lanes=1),
    )

    def counted(count: str, part: str, *numbers: float) -> str:
        """With 1 more if an entry of the `part` is none of those numbers."""
        with out.lanes(run):
            others = (out.apply("ne", kind, part, out.literal(kind, n)) for n in numbers)
            has_one = out.any(functools.reduce(functools.partial(out.apply, "and", BOOL), others))
        return out.linear(0, (count, 1), (out.let(f"zext i1 {has_one} to i64"), 1))

    def one_band(band: str, before: list[str]) -> list[str]:
        def one_column(column: str, counts: list[str]) -> list[str]:
            """It is written in any case, and overwritten by the next if it is all 0."""
            place = out.linear(0, (before[0], 1), (counts[0], 1))
            memory.store(made.columns, place, out.let(f"trunc i64 {column} to i32"))
            with out.lanes(run):
                corner = out.linear(form.start, (band, run * form.down), (column, form.along))
                part = memory.load(source, corner, run)
                memory.store(made.entries, out.linear(0, (place, run)), part)
            return [counted(counts[0], part, 0), counted(counts[1], part, 0, 1)]

        kept, weighted = out.sums(form.columns, I64, 2, one_column)
        memory.store(made.counts, band, kept := out.apply("max", I64, kept, "1"))
        return [out.linear(0, (a, 1), (b, 1)) for a, b in zip(before, (kept, weighted))]

    with out.lanes(1):
        kept, weighted = out.sums(bands, I64, 2, one_band)
        share = _SPARSE_IN_BANDS if run > 1 else _SPARSE_BY_ROWS
        pays = out.apply("le", I64, kept, str(int(share * size)))
        are_ones = out.apply("le", I64, weighted, "0")
        sparse = out.apply("select", I64, are_ones, str(_Way.OF_ONES), str(_Way.SPARSE))
        memory.store(made.way, 0, out.apply("select", I64, pays, sparse, str(_Way.DENSE)))
    return made


def _without_zeros(way: _Way, memory: Memory, *buffers: Buffer) -> None:
    counts, columns, entries, vector, result = buffers
    out, kind, run = memory.out, entries.kind, entries.size // columns.size

    def one_band(band: str, passed: list[str]) -> list[str]:
        def add(k: str, sums: list[str]) -> list[str]:
            place = out.linear(0, (passed[0], 1), (k, 1))
            factor = memory.load_all_lanes(vector, memory.index(columns, place))
            part = memory.load_run(entries, out.linear(0, (place, run)), run)
            if way == _Way.OF_ONES:
                return [out.apply("add", kind, out.apply("mul", kind, part, factor), *sums)]
            return [out.apply("fma", kind, part, factor, *sums)]

        count = memory.load(counts, band)
        with out.lanes(max(run, result.lanes)):
            memory.store(result, out.linear(0, (band, run)), *out.sums(count, kind, 1, add))
        return [out.linear(0, (passed[0], 1), (count, 1))]

    with out.lanes(1):
        out.sums(counts.size, I64, 1, one_band)


def by_its_density(
    memory: Memory, matrix: Compressed, vector: Buffer, result: Buffer, dense: Callable[[], None]
) -> None:
    """The product without the zeros, or else `dense()`."""
    out, chosen, [after] = memory.out, memory.load(matrix.way, 0), memory.out.labels(1)
    buffers = (matrix.counts, matrix.columns, matrix.entries, vector, result)
    for way in (_Way.OF_ONES, _Way.SPARSE):
        this, other = out.labels(2)
        out.branch(out.let(f"icmp eq i64 {chosen}, {way}"), this, other)
        out.begin(this)
        _called(memory, way, buffers, functools.partial(_without_zeros, way))
        out.jump(after)
        out.begin(other)
    dense()
    out.jump(after)
    out.begin(after)


def sparse_product(memory: Memory, matrix: Constants, vector: Buffer, result: Buffer) -> None:
    is_short = np.count_nonzero(matrix.numbers) <= _MOST_WRITTEN_OUT
    write = _written_out if is_short else _in_blocks
    _called(memory, matrix, (vector, result), lambda *rest: write(matrix.numbers, *rest))


def _blocks(matrix: np.ndarray, height: int) -> np.ndarray:
    """Rows with about as many terms. The last block repeats a row, so as to be full."""
    order = np.argsort(-np.count_nonzero(matrix, axis=1), kind="stable")
    return order.take(np.arange(len(order) + -len(order) % height), mode="clip").reshape(-1, height)


def _written_out(matrix: np.ndarray, memory: Memory, vector: Buffer, result: Buffer) -> None:
    """The rows of a block share each entry of the vector that is loaded."""
    out, kind = memory.out, result.kind
    for block in _blocks(matrix, max(_SUMS_AT_ONCE // memory.vectors_for(result), 1)):
        sums = dict.fromkeys(block.tolist(), "")
        for column in np.flatnonzero(matrix[block].any(0)).tolist():
            factor = memory.load_all_lanes(vector, column)
            for row in (row for row in sums if matrix[row, column]):
                term = (factor, out.literal(kind, matrix[row, column]))
                op = ("fma", kind, *term, sums[row]) if sums[row] else ("mul", kind, *term)
                sums[row] = out.apply(*op)
        for row, total in sums.items():
            memory.store(result, row, total or literal(kind, 0, result.lanes))


def _in_blocks(matrix: np.ndarray, memory: Memory, vector: Buffer, result: Buffer) -> None:
    """A row with fewer terms than the others of its block takes its last again, times 0."""
    out, kind, blocks = memory.out, result.kind, _blocks(matrix, _SUMS_AT_ONCE // 2)
    lengths = np.count_nonzero(matrix[blocks[:, 0]], axis=1).clip(1)
    places, factors = list[int](), list[float]()
    for block, length in zip(blocks, lengths):
        linked = [np.flatnonzero(row) if row.any() else np.zeros(1, int) for row in matrix[block]]
        for k in range(length):
            places += [one[min(k, len(one) - 1)] for one in linked]
            factors += [matrix[i, one[k]] if k < len(one) else 0 for i, one in zip(block, linked)]
    height, starts = blocks.shape[1], np.cumsum(lengths) - lengths
    rows, counts, firsts, columns = (
        memory.table(INDEX, np.ravel(a))
        for a in (blocks, lengths, starts * blocks.shape[1], places)
    )
    weights = memory.table(kind, np.array(factors))
    with out.counting(len(blocks)) as block:
        first = memory.index(firsts, block)

        def add_terms(k: str, sums: list[str]) -> list[str]:
            terms = [out.linear(i, (first, 1), (k, height)) for i in range(height)]
            xs = [memory.load_all_lanes(vector, memory.index(columns, term)) for term in terms]
            return [
                out.apply("fma", kind, x, memory.load_all_lanes(weights, term), total)
                for x, term, total in zip(xs, terms, sums)
            ]

        for i, total in enumerate(out.sums(memory.index(counts, block), kind, height, add_terms)):
            memory.store(result, memory.index(rows, out.linear(i, (block, height))), total)
