"""The number types of compiled code."""

from typing import Any

import numpy as np

from jaxpp.errors import NotCompilableError


class NumberKind:
    """One number type. There is one instance of each, so they compare by identity."""

    def __init__(self, name: str) -> None:
        self.dtype = np.dtype(name)
        self.is_float, self.is_signed = self.dtype.kind == "f", self.dtype.kind == "i"
        self.bits = 1 if name == "bool" else 8 * self.dtype.itemsize
        self.lowest = -(2 ** (self.bits - 1)) if self.is_signed else 0
        self.highest = self.lowest + 2**self.bits - 1
        if self.is_float:  # the bits after the binary point, and the offset of the exponent
            self.digits, self.bias = np.finfo(name).nmant, np.finfo(name).maxexp - 1

    def rounded(self, number: Any) -> Any:
        """`number` as this type holds it: floats are rounded, and integers wrap round."""
        if not self.is_float:
            return (int(number) - self.lowest) % 2**self.bits + self.lowest
        if self.bits == 64:
            return float(number)
        with np.errstate(over="ignore"):
            return float(np.float32(number))

    @property
    def signed(self) -> "NumberKind":
        """The signed integer of this size."""
        return kind_of(np.dtype(f"int{self.bits}"))

    def __repr__(self) -> str:
        return self.dtype.name


_NAMES = ["bool", "float32", "float64", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))]
_KINDS = {kind.dtype: kind for kind in map(NumberKind, _NAMES)}


def kind_of(dtype: Any) -> NumberKind:
    """The kind for a NumPy dtype."""
    if dtype not in _KINDS:
        raise NotCompilableError(f"numbers of type {dtype}")
    return _KINDS[dtype]


BOOL, F32, F64, I32, I64 = (
    kind_of(np.dtype(name)) for name in ("bool", "float32", "float64", "int32", "int64")
)
INDEX = I32
