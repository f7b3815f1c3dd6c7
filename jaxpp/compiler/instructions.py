"""LLVM's text for one type, constant or operation, on `width` lanes. One lane is a plain scalar."""

import struct
from collections.abc import Sequence

from jaxpp.compiler.kinds import BOOL, NumberKind

# For floats, for signed integers, and for unsigned ones.
_OPCODES = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "neg": ("fneg", "", ""),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{name: ("", name, name) for name in ("and", "or", "xor", "shl", "lshr", "ashr")},
}
_INTRINSICS = {
    "max": ("maximum", "smax", "umax"),
    "min": ("minimum", "smin", "umin"),
    "abs": ("fabs", "", ""),
    **{
        name: (name, "", "")
        for name in ("fma", "sqrt", "floor", "ceil", "trunc", "roundeven", "copysign")
    },
}


def type_of(kind: NumberKind, width: int = 1) -> str:
    scalar = {32: "float", 64: "double"}[kind.bits] if kind.is_float else f"i{kind.bits}"
    return scalar if width == 1 else f"<{width} x {scalar}>"


def literal(kind: NumberKind, number: float, width: int = 1) -> str:
    if kind.is_float:
        text = "0x" + struct.pack(">d", number).hex()
    else:
        text = str(bool(number)).lower() if kind is BOOL else str(int(number))
    return text if width == 1 else f"splat ({type_of(kind)} {text})"


def _conversion(source: NumberKind, kind: NumberKind) -> str:
    if source.is_float and kind.is_float:
        return "fpext" if kind.bits > source.bits else "fptrunc"
    if source.is_float:
        return "fptosi" if kind.is_signed else "fptoui"
    if kind.is_float:
        return "sitofp" if source.is_signed else "uitofp"
    if kind.bits > source.bits:
        return "sext" if source.is_signed else "zext"
    return "trunc" if kind.bits < source.bits else "bitcast"


def instruction(
    op: str,
    source: NumberKind,
    kind: NumberKind,
    operands: Sequence[str],
    width: int,
    declared: dict[str, str],
) -> str:
    """`op` from operands of kind `source` to `kind`. An intrinsic is added to `declared`."""
    given, made = type_of(source, width), type_of(kind, width)
    family = 0 if source.is_float else 1 if source.is_signed else 2
    if op in _OPCODES:
        return f"{_OPCODES[op][family]} {given} {', '.join(operands)}"
    if op == "select":
        return f"select {given} {operands[0]}, {made} {operands[1]}, {made} {operands[2]}"
    if op in ("convert", "bitcast"):
        opcode = op if op == "bitcast" else _conversion(source, kind)
        return f"{opcode} {given} {operands[0]} to {made}"
    suffix = f"{'' if width == 1 else f'v{width}'}{'f' if kind.is_float else 'i'}{kind.bits}"
    name = f"@llvm.{_INTRINSICS[op][family]}.{suffix}"
    if name not in declared:
        declared[name] = f"declare {made} {name}({', '.join([made] * len(operands))})"
    return f"call {made} {name}({', '.join(f'{made} {operand}' for operand in operands)})"
