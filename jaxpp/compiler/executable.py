"""Machine code in this process, and one launch of it on NumPy arrays."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpp.compiler import cpu
from jaxpp.compiler.buffers import ALIGNMENT

NO_LIMIT = 2**62
NO_GROUP = -1
_allocate = np.empty  # the tests put fences round what this gives
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class Port(NamedTuple):
    """An input or an output, as one member sees it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    own: bool = True  # if so, its array has a leading axis for the members
    replaces: np.ndarray | None = None  # a constant of the traced program; see `tracing.columns`

    def __repr__(self) -> str:
        return f"{self.dtype}{list(self.shape)}{' for each member' * self.own}"


class Executable:
    """The code is freed with this object."""

    def __init__(
        self, code: bytes, layout: cpu.Layout, inputs: Sequence[Port], outputs: Sequence[Port]
    ) -> None:
        self.layout, self.inputs, self.outputs = layout, inputs, outputs
        binding, target = cpu.llvm(), cpu.host()
        empty = binding.parse_assembly(f'target triple = "{target.triple}"')
        # llvmlite's memory manager keeps code and constants close enough for ARM64.
        self._engine = binding.create_mcjit_compiler(empty, target.machine(), use_lmm=True)
        self._code = code  # LLVM reads it without taking a copy
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.entry = _SIGNATURE(self._engine.get_function_address(cpu.ENTRY))


def address_of(array: Any) -> int:
    try:  # four times as quick, where the array is writeable, contiguous and not empty
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.__array_interface__["data"][0]


def rows_of(array: np.ndarray, port: Port, members: int) -> tuple[np.ndarray, int]:
    """`array` with each member's entries in a row, and the entries from one row to the next."""
    shape, dtype, own, _ = port
    if array.shape != ((members, *shape) if own else shape) or array.dtype != dtype:
        raise ValueError(f"Compiled code expects {port}, not {array.dtype}{list(array.shape)}.")
    repeated = own and not array.strides[0]
    array = array[:1] if repeated else array
    if not ((flags := array.flags).c_contiguous and flags.aligned):
        array = array.copy()
    return array, 0 if repeated else math.prod(shape)


def kept_shapes(outputs: Sequence[Port], rows: dict[int, int] | None) -> list[tuple[int, ...]]:
    return [
        (min(rows[i], shape[0]), *shape[1:]) if rows and i in rows else shape
        for i, (shape, *_) in enumerate(outputs)
    ]


def _has_rows(array: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    is_like = (array.shape, array.dtype) == (shape, dtype)
    return is_like and array.flags.writeable and array.flags.aligned and array[0].flags.c_contiguous


class Launch:
    """`results` is complete once the last call of `work` has returned `NO_GROUP`.

    `rows` says, by an output's place, how much of its first axis is wanted. Or it has the array to
    write that to, in which each member's entries are in a row.
    """

    def __init__(
        self,
        executable: Executable,
        members: int,
        inputs: Sequence[np.ndarray],
        rows: dict[int, Any] | None = None,
    ) -> None:
        self.executable, self.groups = executable, -(-members // executable.layout.width)
        self._inputs = [
            rows_of(a, p, members) for a, p in zip(inputs, executable.inputs, strict=True)
        ]
        words = [0, members]
        for array, step in self._inputs:
            words += (address_of(array), step)
        given = {i: a for i, a in (rows or {}).items() if isinstance(a, np.ndarray)}
        counts = (rows or {}) | {i: array.shape[1] for i, array in given.items()}
        self.results = []
        for i, (port, kept) in enumerate(
            zip(executable.outputs, kept_shapes(executable.outputs, counts))
        ):
            array = given[i] if i in given else _allocate((members, *kept), port.dtype)
            if i in given and not _has_rows(array, (members, *kept), port.dtype):
                raise ValueError(f"Compiled code cannot write {port} to that array.")
            self.results.append(array)
            if math.prod(port.shape):
                words += (address_of(array), array.strides[0] // array.itemsize, math.prod(kept))
        self._table = (ctypes.c_int64 * len(words))(*words)
        self._headers: list[np.ndarray] = []
        self._stopped = False

    def work(self, limit: int = NO_LIMIT, group: int = NO_GROUP) -> int:
        """Take groups until none is left, on any thread. After `limit` turns, give one back."""
        space = _allocate((self.executable.layout.workspace + ALIGNMENT) // 8, np.int64)
        space = space[-address_of(space) % ALIGNMENT // 8 :]
        space[:2] = 0, limit
        self._headers.append(space)
        if self._stopped:
            return group
        return self.executable.entry(self._table, address_of(space), group)

    def stop(self) -> None:
        """Make every call of `work` return at its next turn."""
        self._stopped = True
        for header in self._headers:
            header[1] = -1
