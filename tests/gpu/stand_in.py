"""A stand-in for `cuda.core`, which runs on the CPU the very IR from which the PTX was made.

Its memory starts as rubbish and has fences round it. It refuses what the driver would refuse.
"""

import collections
import ctypes
import re
import sys
import threading
import types

import numpy as np

from jaxpp.compiler import cache, cpu, ptx
from jaxpp.engine import fused, native

_FENCE, _RUBBISH = 4096, 0xA5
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


class CUDAError(Exception):
    pass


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


class Buffer:
    def __init__(self, handle, size):
        self.handle, self.size = handle, size

    @staticmethod
    def from_handle(ptr, size):
        return Buffer(ptr, size)

    def copy_from(self, src, *, stream):
        if src.size != self.size:
            raise ValueError("buffer sizes mismatch")
        stream.check(self, src)
        stream.waiting.append(lambda: ctypes.memmove(self.handle, src.handle, self.size))


class Allocation(Buffer):
    def __init__(self, driver, size):
        self.driver, self.ordinal = driver, driver.current.ordinal
        self.bytes = np.full(size + 2 * _FENCE + 256, _RUBBISH, np.uint8)
        self.first = _FENCE + -self.bytes.ctypes.data % 256
        super().__init__(self.bytes.ctypes.data + self.first, size)
        driver.live.append(self)

    def close(self, stream=None):
        stream.sync()
        outside = np.append(self.bytes[: self.first], self.bytes[self.first + self.size :])
        self.driver.overruns += int((outside != _RUBBISH).sum())
        self.driver.live.remove(self)


class Stream:
    """Its work is done only when it is waited for."""

    def __init__(self, driver):
        self.driver, self.ordinal, self.waiting = driver, driver.current.ordinal, []

    def check(self, *buffers):
        """One of the buffers must lie in this device's memory, which must be the current one."""
        if self.driver.current.ordinal != self.ordinal or not any(
            a.ordinal == self.ordinal and a.handle <= b.handle <= a.handle + a.size - b.size
            for a in list(self.driver.live)
            for b in buffers
        ):
            raise CUDAError("CUDA_ERROR_INVALID_VALUE")

    def sync(self):
        while self.waiting:
            self.waiting.pop(0)()

    def close(self):
        self.sync()


class Device:
    def __init__(self, driver, ordinal):
        self.driver, self.ordinal = driver, ordinal

    def set_current(self):
        self.driver.current.ordinal = self.ordinal

    def create_stream(self):
        if getattr(self.driver.current, "ordinal", None) != self.ordinal:
            raise CUDAError("Device is not yet initialized")
        return Stream(self.driver)

    def allocate(self, size, *, stream):
        if size > self.driver.memory:
            raise CUDAError("CUDA_ERROR_OUT_OF_MEMORY: The API call failed.")
        return Allocation(self.driver, size)


class Driver:
    """Set `memory`, `refusal` or `tamper(ordinal, bytes)` to make it fail."""

    def __init__(self, monkeypatch, count=1):
        self.texts, self.kernels, self.live, self.current = {}, {}, [], threading.local()
        self.launches, self.overruns = collections.defaultdict(list), 0
        self.memory, self.refusal, self.tamper = 2**40, None, None
        core = types.SimpleNamespace(
            Device=lambda device_id: Device(self, device_id),
            ObjectCode=types.SimpleNamespace(from_ptx=self.from_ptx),
            LaunchConfig=lambda grid, block: (grid, block),
            Buffer=Buffer,
            launch=self.launch,
        )
        assemble = ptx.assembly

        def assembly(text):
            self.texts[code := assemble(text)] = text
            return code

        def ordinals(plan, members):
            return [] if plan.device == "cpu" else list(range(count))

        monkeypatch.setitem(sys.modules, "cuda", types.SimpleNamespace(core=core))
        monkeypatch.setattr(ptx, "assembly", assembly)
        read = cache.read
        monkeypatch.setattr(cache, "read", lambda key: _unless_ptx(read(key)))
        slots = {key: slot for key, slot in native._SLOTS.items() if key[1] is not fused.for_gpu}
        monkeypatch.setattr(native, "_SLOTS", collections.OrderedDict(slots))
        monkeypatch.setattr(fused, "_SAID", set())
        monkeypatch.setattr(fused, "ordinals", ordinals)

    def from_ptx(self, module):
        def get_kernel(name):
            if self.refusal:
                raise CUDAError(self.refusal)
            assert module.endswith(b"\0") and f".entry {name}(".encode() in module
            if module not in self.kernels:
                self.kernels[module] = Kernel(self.texts[module[:-1]])
            return self.kernels[module]

        return types.SimpleNamespace(get_kernel=get_kernel)

    def launch(self, stream, config, kernel, memory, *numbers):
        def run():
            with kernel.lock:
                kernel.grid(grid * block, block, memory.handle, *map(int, numbers))
            if self.tamper:
                self.tamper(stream.ordinal, memory.bytes[memory.first :][: memory.size])

        grid, block = config
        assert grid > 0 and block <= 1024 and all(type(n) is np.int64 for n in numbers)
        stream.check(memory)
        self.launches[stream.ordinal].append(tuple(map(int, numbers)))
        stream.waiting.append(run)


def _unless_ptx(entry):
    """The IR is needed, and the cache has only what was made of it."""
    return None if entry and b".visible .entry" in entry[1] else entry
