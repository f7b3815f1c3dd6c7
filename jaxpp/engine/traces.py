"""Traced kernels on disk, for the command line.

JAX's own cache saves compiling, but a new process must still trace a kernel to look it up.
A kernel is kept here as exported StableHLO, under a hash of all that went into it.
"""

import contextlib
import functools
import hashlib
import threading
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpp.engine import compiled
from jaxpp.modeling.text import replacing


class Traces:
    """The kernels of one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.lock = folder, threading.Lock()
        self.loaded: dict[Any, Any] = {}

    def call(self, jitted: Any, system: Any, solver: Any, arguments: Any) -> Any:
        """`jitted(system, solver, *arguments)`, traced only if no earlier process has done so."""
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(leaf), leaf.dtype.name) for leaf in leaves)
        key = (jitted, system, solver, tree, shapes)
        if key not in self.loaded:
            with self.lock:
                if key not in self.loaded:
                    self.loaded[key] = compiled.jit(self._exported(*key).call)
        return self.loaded[key](*leaves)

    def _exported(self, jitted: Any, system: Any, solver: Any, tree: Any, shapes: Any) -> Any:
        facts = (
            _sources(),
            jitted.__name__,
            system,
            solver.method,
            str(tree),
            shapes,
            jax.enable_x64.value,
        )
        path = self.folder / f"{hashlib.sha256(repr(facts).encode()).hexdigest()}.trace"
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return jax.export.deserialize(bytearray(content[32:]))
        flat = jax.jit(lambda *leaves: jitted(system, solver, *jax.tree.unflatten(tree, leaves)))
        exported = jax.export.export(flat)(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        # A call into LAPACK works only in a process that has itself traced one.
        if "custom_call" not in exported.mlir_module():
            content = bytes(exported.serialize())
            with contextlib.suppress(OSError), replacing(path) as scratch:
                scratch.write_bytes(hashlib.sha256(content).digest() + content)
        return exported


@functools.cache
def _sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest() + str(
        [metadata.version(n) for n in ("jax", "jaxlib", "diffrax", "equinox")]
    )
