"""A kernel's threads on the CPU, from the very IR of which its PTX was made."""

import ctypes
import re
import threading

from jaxpp.compiler import cpu, ptx

_REGISTERS = {
    "ctaid": "udiv i64 %thread, %block",
    "tid": "urem i64 %thread, %block",
    "ntid": "add i64 %block, 0",
}
# The last thread runs first, since a GPU promises no order.
_GRID = """
define void @grid(i64 %threads, i64 %block, ptr %memory, i64 %members, i64 %fresh, i64 %budget) {
entry:
  br label %next
next:
  %left = phi i64 [%threads, %entry], [%thread, %next]
  %thread = sub i64 %left, 1
  REGISTERS
  call void @kernel(ptr %memory, i64 %members, i64 %fresh, i64 %budget)
  %more = icmp sgt i64 %thread, 0
  br i1 %more, label %next, label %done
done:
  ret void
}
"""


def for_the_cpu(text):
    """Only the triple, the calling convention and the source of the thread's number change."""
    text = text.replace(ptx.TRIPLE, cpu.host().triple).replace("define ptx_kernel", "define")
    text = re.sub(
        r"declare i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"@\1.x = internal global i64 0", text
    )
    text = re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"load i32, ptr @\1.x", text)
    stores = (f"%{k} = {value}\nstore i64 %{k}, ptr @{k}.x" for k, value in _REGISTERS.items())
    return text + _GRID.replace("REGISTERS", "\n".join(stores))


class Kernel:
    def __init__(self, text):
        binding, target = cpu.llvm(), cpu.host()
        self.code = cpu.machine_code(for_the_cpu(text), target)
        empty = binding.parse_assembly(f'target triple = "{target.triple}"')
        self.engine = binding.create_mcjit_compiler(empty, target.machine(), use_lmm=True)
        self.engine.add_object_file(binding.ObjectFileRef.from_data(self.code))
        self.engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)
        self.grid, self.lock = signature(self.engine.get_function_address("grid")), threading.Lock()
