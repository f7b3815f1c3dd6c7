"""A made-up CUDA driver, under the real `cuda.core`. Its cards have the figures of real ones.

It does as a real driver does where the host's code could go wrong: work waits in its stream until
someone waits for it, memory starts as rubbish, a pool keeps what is given back to it, and a fault
in a kernel makes every later call fail. Memory also has fences round it.
"""

import collections
import ctypes
import itertools
import re
import threading
from typing import NamedTuple

import numpy as np

from jaxpp.compiler import cache, ptx
from jaxpp.engine.backends import detours, fused, kept_code
from tests.gpu import libcuda
from tests.gpu.threads import Kernel


class Card(NamedTuple):
    """The fields after `name` are CUDA's attributes, with the values from NVIDIA's data sheets."""

    name: str
    compute_capability_major: int
    compute_capability_minor: int
    multiprocessor_count: int
    max_threads_per_multiprocessor: int
    max_blocks_per_multiprocessor: int
    clock_rate: int  # kHz
    single_to_double_precision_perf_ratio: int
    max_threads_per_block: int = 1024
    warp_size: int = 32
    unified_addressing: int = 1
    memory_pools_supported: int = 1


# cuda.core remembers each ordinal's figures, so they are the same in every test.
CARDS = (
    Card("NVIDIA H100 80GB HBM3", 9, 0, 132, 2048, 32, 1_980_000, 2),
    Card("NVIDIA GeForce RTX 4090", 8, 9, 128, 1536, 24, 2_520_000, 64),
    Card("Tesla V100-SXM2-16GB", 7, 0, 80, 2048, 32, 1_530_000, 2),
    Card("Tesla P100-PCIE-16GB", 6, 0, 56, 2048, 32, 1_328_500, 2),
    Card("NVIDIA GeForce GTX 970", 5, 2, 13, 2048, 32, 1_178_000, 32, memory_pools_supported=0),
)
H100, RTX_4090, V100, P100, GTX_970 = range(5)

_FENCE, _RUBBISH, _CONTEXTS = 4096, 0xA5, 0x1000
_LASTING = {"CUDA_ERROR_ILLEGAL_ADDRESS", "CUDA_ERROR_LAUNCH_FAILED", "CUDA_ERROR_LAUNCH_TIMEOUT"}
_NEED_NO_CONTEXT = ("cuDevice", "cuGetError", "cuCtxGet", "cuCtxSet", "cuInit", "cuDriver")
_WITHOUT_EFFECT = {"cuInit", "cuDevicePrimaryCtxRelease", "cuLibraryUnload", "cuCtxPushCurrent"}
_HANDLES, _CURRENT, _TEXTS = itertools.count(0x10000, 16), threading.local(), {}
_int, _word = ctypes.c_int.from_address, ctypes.c_uint64.from_address


class CUDAError(Exception):
    """Raised with the name of a status, it becomes that status."""


class Launch(NamedTuple):
    members: int
    fresh: int
    budget: int
    block: int


class _LaunchConfig(ctypes.Structure):
    _fields_ = (
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared", ctypes.c_uint),
        ("stream", ctypes.c_void_p),
    )


class Allocation:
    def __init__(self, ordinal, size):
        self.ordinal, self.size = ordinal, size
        self.fenced = np.full(size + 2 * _FENCE + 256, _RUBBISH, np.uint8)
        self.first = _FENCE + -self.fenced.ctypes.data % 256
        self.bytes = self.fenced[self.first :][:size]
        self.address = self.bytes.ctypes.data

    def overruns(self):
        fences = np.append(self.fenced[: self.first], self.fenced[self.first + self.size :])
        return int((fences != _RUBBISH).sum())


class Driver:
    """Set `memory`, `refusal` or `tamper(ordinal, bytes)` to make it fail.

    `gpus` are the ordinals that jaxpp is to use, or how many of the first ones.
    """

    def __init__(self, monkeypatch, gpus=1):
        self.gpus = list(range(gpus)) if isinstance(gpus, int) else list(gpus)
        self.texts, self.kernels, self.modules, self.loaded, self.streams = {}, {}, {}, {}, {}
        self.live, self.pooled, self.overruns, self.fault = {}, 0, 0, None
        self.launches, self.current = collections.defaultdict(list), _CURRENT
        self.memory, self.refusal, self.tamper = 2**40, None, None
        libcuda.load()
        libcuda.served.answer = self.answer
        assemble, read = ptx.assembly, cache.read

        def assembly(text):
            self.texts[code := assemble(text)] = text
            return code

        monkeypatch.setattr(ptx, "assembly", assembly)
        monkeypatch.setattr(cache, "read", lambda key: _unless_ptx(read(key)))
        slots = {key: slot for key, slot in kept_code._SLOTS.items() if key[1] is not fused.for_gpu}
        monkeypatch.setattr(kept_code, "_SLOTS", collections.OrderedDict(slots))
        monkeypatch.setattr(detours, "_SAID", set())
        monkeypatch.setattr(fused, "ordinals", lambda plan, _: self.gpus * (plan.device != "cpu"))

    def answer(self, name, *arguments):
        from cuda.bindings.driver import CUresult

        name = re.sub(r"_v\d$", "", name)
        try:
            if self.fault and not name.startswith(_NEED_NO_CONTEXT):
                raise CUDAError(self.fault)
            if name not in _WITHOUT_EFFECT:
                call = getattr(self, name)
                call(*arguments[: call.__code__.co_argcount - 1])
        except CUDAError as error:
            self.fault = self.fault or (str(error) if str(error) in _LASTING else None)
            return int(getattr(CUresult, str(error)))
        return 0

    @property
    def ordinal(self):
        if getattr(self.current, "ordinal", None) is None:
            raise CUDAError("CUDA_ERROR_INVALID_CONTEXT")
        return self.current.ordinal

    def cuDriverGetVersion(self, version):
        _int(version).value = 13000

    def cuGetErrorName(self, status, text):
        from cuda.bindings.driver import CUresult

        name = CUresult(status & 0xFFFFFFFF).name.encode()
        _word(text).value = ctypes.addressof(_TEXTS.setdefault(name, ctypes.c_buffer(name)))

    cuGetErrorString = cuGetErrorName

    def cuDeviceGetCount(self, count):
        _int(count).value = len(CARDS)

    def cuDeviceGet(self, device, ordinal):
        if not 0 <= (ordinal := ctypes.c_int(ordinal).value) < len(CARDS):
            raise CUDAError("CUDA_ERROR_INVALID_DEVICE")
        _int(device).value = ordinal

    def cuDeviceGetName(self, text, _, device):
        name = CARDS[device & 0xFF].name.encode() + b"\0"
        ctypes.memmove(text, name, len(name))

    def cuDeviceGetAttribute(self, value, attribute, device):
        from cuda.bindings.driver import CUdevice_attribute

        name = CUdevice_attribute(attribute & 0xFFFF).name.removeprefix("CU_DEVICE_ATTRIBUTE_")
        _int(value).value = getattr(CARDS[device & 0xFF], name.lower())

    def cuDevicePrimaryCtxRetain(self, context, device):
        _word(context).value = _CONTEXTS + (device & 0xFF)

    def cuCtxSetCurrent(self, context):
        self.current.ordinal = context - _CONTEXTS if context else None

    def cuCtxGetCurrent(self, context):
        ordinal = getattr(self.current, "ordinal", None)
        _word(context).value = 0 if ordinal is None else _CONTEXTS + ordinal

    def cuCtxGetDevice(self, device):
        _int(device).value = self.ordinal

    def cuCtxGetStreamPriorityRange(self, least, greatest):
        _int(least).value, _int(greatest).value = 0, -5

    def cuCtxSynchronize(self):
        """Other threads wait for their own streams, so only the status matters here."""

    def cuStreamCreateWithPriority(self, stream):
        _word(stream).value = handle = next(_HANDLES)
        self.streams[handle] = (self.ordinal, [])

    def cuStreamGetCtx(self, stream, context):
        _word(context).value = _CONTEXTS + self.streams[stream][0]

    def cuStreamIsCapturing(self, _, status):
        _int(status).value = 0

    def cuStreamSynchronize(self, stream):
        waiting = self.streams[stream][1]
        while waiting:
            waiting.pop(0)()

    def cuStreamDestroy(self, stream):
        self.streams.pop(stream, None)

    def cuMemAlloc(self, address, size):
        if size > self.memory:
            raise CUDAError("CUDA_ERROR_OUT_OF_MEMORY")
        block = Allocation(self.ordinal, size)
        self.live[block.address], _word(address).value = block, block.address

    def cuMemFree(self, address):
        self.overruns += self.live.pop(address).overruns()

    cuMemAllocAsync = cuMemAllocFromPoolAsync = cuMemAlloc

    def cuMemFreeAsync(self, address):
        self.pooled += self.live[address].size
        self.cuMemFree(address)

    def _block_at(self, stream, *spans):
        """One of the spans must lie in the memory of the stream's device, the current one."""
        for block, (start, size) in itertools.product(list(self.live.values()), spans):
            inside = block.address <= start <= block.address + block.size - size
            if inside and block.ordinal == self.ordinal == self.streams[stream][0]:
                return block
        raise CUDAError("CUDA_ERROR_INVALID_VALUE")

    def cuMemcpyAsync(self, target, source, size, stream):
        self._block_at(stream, (target, size), (source, size))
        self.streams[stream][1].append(lambda: ctypes.memmove(target, source, size))

    def cuLibraryLoadData(self, library, code):
        _word(library).value = handle = next(_HANDLES)
        self.modules[handle] = ctypes.string_at(code)

    def cuLibraryGetKernel(self, kernel, library, name):
        module = self.modules[library]
        if b".entry %s(" % ctypes.string_at(name) not in module:
            raise CUDAError("CUDA_ERROR_NOT_FOUND")
        _word(kernel).value = handle = next(_HANDLES)
        self.loaded[handle] = self.from_ptx(module)

    def from_ptx(self, module):
        card, target = CARDS[self.ordinal], int(re.search(rb"\.target sm_(\d+)", module)[1])
        if 10 * card.compute_capability_major + card.compute_capability_minor < target:
            raise CUDAError("CUDA_ERROR_INVALID_PTX")
        if self.refusal:
            raise CUDAError(self.refusal)
        if module not in self.kernels:
            self.kernels[module] = Kernel(self.texts[module])
        return self.kernels[module]

    def cuLaunchKernelEx(self, configuration, handle, parameters):
        config, kernel = _LaunchConfig.from_address(configuration), self.loaded[handle]
        address, *numbers = (_word(_word(parameters + 8 * i).value).value for i in range(4))
        grid, threads = config.grid[0], config.block[0]
        if not grid or not 0 < threads <= 1024 or [*config.grid[1:], *config.block[1:]] != [1] * 4:
            raise CUDAError("CUDA_ERROR_INVALID_VALUE")
        block = self._block_at(config.stream, (address, 1))

        def run():
            with kernel.lock:
                kernel.grid(grid * threads, threads, address, *numbers)
            if self.tamper:
                self.tamper(block.ordinal, block.bytes)

        self.launches[block.ordinal].append(Launch(*numbers, threads))
        self.streams[config.stream][1].append(run)


def _unless_ptx(entry):
    """The IR is needed, and the cache has only what was made of it."""
    return None if entry and b".visible .entry" in entry[1] else entry
