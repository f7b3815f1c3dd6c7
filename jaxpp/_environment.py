"""The package's only global effects: float64, one XLA flag, and GPU memory taken as needed.

A user's own settings win.
"""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator

# --xla_cpu_prefer_vector_width=512 is quicker, but with AVX-512 some models then abort in LLVM.
XLA_FLAGS = {
    # Above this size XLA:CPU dispatches every fusion of every step by itself.
    "--xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000000",
}


def configure() -> None:
    """Set the defaults without importing JAX, which `jaxpp --help` cannot afford."""
    if "JAX_ENABLE_X64" not in os.environ:
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    if not os.environ.keys() & {"XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"}:
        # Else each worker takes three quarters of a GPU, and the fused kernels get the rest.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):
        return  # XLA then reads the variable as the path of a file of flags
    added = [f"{name}={value}" for name, value in XLA_FLAGS.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """For imports, tracing and reading tables, which make many objects and little garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
