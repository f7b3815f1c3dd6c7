"""A long matrix times a vector, as a function that is written once for all its callers.

Each sum is taken from its first term to its last, with one rounding for each. So the bits are the
same whether the lanes hold members or rows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpp.compiler.buffers import Buffer, Memory
from jaxpp.compiler.instructions import literal
from jaxpp.compiler.ir import Constants
from jaxpp.compiler.kinds import I64, INDEX

_MOST_WRITTEN_OUT = 2048  # terms of a constant matrix
# The largest shares of entries that are not 0 at which it pays to leave the others out.
_SPARSE_WRITTEN_OUT, _SPARSE_IN_A_LOOP = 0.5, 0.15
# The same for a matrix that is read when the code runs: with members in the lanes, and with rows.
_SPARSE_BY_ROWS, _SPARSE_IN_BANDS = 0.4, 0.7
_LEAST_COMPRESSED = 400  # entries
_SUMS_AT_ONCE = 8  # so that they do not wait for each other
_BANDS_ABREAST = 4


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


class Compressed(NamedTuple):
    """A matrix in bands of as many rows as share a vector, with their columns that are not all 0.

    Each term of a sum waits for the one before. So a few bands go `abreast`, with their terms in
    turn, and the shorter ones are filled up with zeros. The last band may repeat.
    """

    counts: Buffer  # of the terms in each group of bands; and last, 1 if it pays to leave zeros out
    columns: Buffer
    entries: Buffer
    abreast: int


def _first_rows(memory: Memory, group: str, abreast: int, run: int, rows: int) -> list[str]:
    out = memory.out
    firsts = (out.linear(band * run, (group, abreast * run)) for band in range(abreast))
    return [out.apply("min", I64, first, str(rows - run), width=1) for first in firsts]


def compressed(memory: Memory, source: Buffer, form: Form, lanes: int) -> Compressed | None:
    """For a matrix that is known only when the code runs. `source` is from `by_columns`."""
    if source.lanes > 1 or not memory.vector_bytes or form.rows * form.columns < _LEAST_COMPRESSED:
        return None
    out, kind, run = memory.out, source.kind, _run(memory, lanes, form.rows, source)
    if run > 1:
        form = _of_the_columns(source, form)
    bands = -(-form.rows // run)
    groups = -(-bands // _BANDS_ABREAST) if run > 1 else bands
    abreast = -(-bands // groups)
    size = groups * abreast * form.columns
    made = Compressed(
        counts=memory.allocate(I64, groups + 1, lanes=1),
        columns=memory.allocate(INDEX, size, lanes=1),
        entries=memory.allocate(kind, size * run, lanes=1),
        abreast=abreast,
    )

    def write(place: str, column: str, part: str) -> None:
        memory.store(made.columns, place, out.let(f"trunc i64 {column} to i32"))
        with out.lanes(run):
            memory.store(made.entries, out.linear(0, (place, run)), part)

    def one_band(first: str, row: str) -> str:
        def one_column(column: str, count: list[str]) -> list[str]:
            """It is written in any case, and overwritten by the next if it is all 0."""
            with out.lanes(run):
                part = memory.load(
                    source, out.linear(form.start, (row, form.down), (column, form.along)), run
                )
                is_kept = out.any(out.apply("ne", kind, part, out.literal(kind, 0)))
            write(out.linear(0, (first, 1), (count[0], abreast)), column, part)
            return [out.linear(0, (count[0], 1), (out.let(f"zext i1 {is_kept} to i64"), 1))]

        return out.sums(form.columns, I64, 1, one_column)[0]

    def one_group(group: str, filled: list[str]) -> list[str]:
        with out.counting(abreast * form.columns) as k:
            write(out.linear(0, (filled[0], 1), (k, 1)), "0", literal(kind, 0, run))
        longest = "1"
        for band, row in enumerate(_first_rows(memory, group, abreast, run, form.rows)):
            count = one_band(out.linear(band, (filled[0], 1)), row)
            longest = out.apply("max", I64, count, longest)
        memory.store(made.counts, group, longest)
        return [out.linear(0, (filled[0], 1), (longest, abreast))]

    with out.lanes(1):
        [total] = out.sums(groups, I64, 1, one_group)
        share = _SPARSE_IN_BANDS if run > 1 else _SPARSE_BY_ROWS
        pays = out.apply("le", I64, total, str(int(share * size)))
        memory.store(made.counts, groups, out.let(f"zext i1 {pays} to i64"))
    return made


def by_its_density(
    memory: Memory, matrix: Compressed, vector: Buffer, result: Buffer, dense: Callable[[], None]
) -> None:
    """The product without the zeros, or else `dense()`. The bits of finite results are the same."""
    run, abreast = matrix.entries.size // matrix.columns.size, matrix.abreast

    def write(
        memory: Memory, counts: Buffer, columns: Buffer, entries: Buffer, *vectors: Buffer
    ) -> None:
        out, (vector, result), kind = memory.out, vectors, entries.kind

        def one_group(group: str, passed: list[str]) -> list[str]:
            count = memory.load(counts, group)
            rows = _first_rows(memory, group, abreast, run, result.size + -result.size % run)

            def added(place: str, total: str) -> str:
                factor = memory.load_all_lanes(vector, memory.index(columns, place))
                part = memory.load_run(entries, out.linear(0, (place, run)), run)
                return out.apply("fma", kind, part, factor, total)

            def add(k: str, sums: list[str]) -> list[str]:
                first = out.linear(0, (passed[0], 1), (k, abreast))
                return [added(out.linear(band, (first, 1)), s) for band, s in enumerate(sums)]

            with out.lanes(max(run, result.lanes)):
                for row, total in zip(rows, out.sums(count, kind, abreast, add)):
                    memory.store(result, row, total)
            return [out.linear(0, (passed[0], 1), (count, abreast))]

        with out.lanes(1):
            out.sums(counts.size - 1, I64, 1, one_group)

    out, (sparse, full, after) = memory.out, memory.out.labels(3)
    pays = memory.load(matrix.counts, matrix.counts.size - 1)
    out.branch(out.let(f"icmp ne i64 {pays}, 0"), sparse, full)
    out.begin(sparse)
    _called(memory, ("compressed", abreast), (*matrix[:3], vector, result), write)
    out.jump(after)
    out.begin(full)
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
