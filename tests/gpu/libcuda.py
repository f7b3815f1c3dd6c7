"""A `libcuda.so.1` whose every function is a Python call, so that the real `cuda.core` runs here.

`cuda.bindings` asks the library for each function by name, through `cuGetProcAddress_v2`. A C
file of that one function hands the question to Python. A process can load only one such library.
"""

import ctypes
import functools
import platform
import shutil
import subprocess
import sys
import tempfile
import traceback
import types
from pathlib import Path

IS_POSSIBLE = sys.platform == "linux" and platform.machine() == "x86_64" and shutil.which("cc")
_SOURCE = """
void *(*look_up)(const char *);
int cuGetProcAddress_v2(const char *name, void **function, int version, long flags, int *status) {
  if (status) *status = 0;
  *function = look_up(name);
  return 0;
}
"""
_UNKNOWN = 999  # CUDA_ERROR_UNKNOWN
_Function = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_uint64] * 4)  # the first four arguments do
_LookUp = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)

# `answer(name, *arguments)` gives a status. What it raises is kept, as C cannot pass it on.
served = types.SimpleNamespace(answer=None, crashes=[])


def _call(name, *arguments):
    try:
        return served.answer(name, *arguments)
    except BaseException:
        served.crashes.append(traceback.format_exc())
        return _UNKNOWN


@functools.cache
def _function(name):
    return _Function(functools.partial(_call, name.decode()))


@_LookUp
def _look_up(name):
    return ctypes.cast(_function(name), ctypes.c_void_p).value


@functools.cache
def load():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "driver.so")
        command = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-xc", "-", "-o", path]
        subprocess.run(command, input=_SOURCE, text=True, check=True)
        library = ctypes.CDLL(str(path))
    address = ctypes.cast(_look_up, ctypes.c_void_p).value
    ctypes.c_void_p.in_dll(library, "look_up").value = address
    return library
