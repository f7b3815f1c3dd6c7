"""From a JAX function of one member to machine code or PTX, by way of the disk cache."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp._environment import without_collecting
from jaxpp.compiler import cache, cpu, ptx
from jaxpp.compiler.executable import Executable, Port
from jaxpp.compiler.ir import LONGEST_UNROLLED
from jaxpp.errors import NotCompilableError

_TRACED_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "lineax", "llvmlite")


class Built(NamedTuple):
    executable: Executable
    structure: Any  # the function's result, with each array replaced by its place in the outputs


class Fused(NamedTuple):
    """A kernel for a GPU."""

    code: bytes
    layout: ptx.ThreadLayout
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    structure: Any


def _installed(library: str) -> Any:
    """What tells one installation from another, found without importing it."""
    spec = importlib.util.find_spec(library)
    if spec is None or spec.origin is None:
        return None
    origin = Path(spec.origin)
    return sorted(p.name for p in origin.parent.parent.glob(f"{library}-*")), origin.stat().st_mtime


@functools.cache
def _surroundings() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [sys.version, np.__version__, *map(_installed, _TRACED_LIBRARIES)]
    return f"{digest.hexdigest()} {versions}"


def _key(*facts: Any) -> str:
    return hashlib.sha256(repr((_surroundings(), facts)).encode()).hexdigest()


def _to_json(structure: Any) -> Any:
    if type(structure) is dict and all(type(key) is str for key in structure):
        return {key: _to_json(part) for key, part in structure.items()}
    if type(structure) in (tuple, list):
        return [type(structure).__name__, *map(_to_json, structure)]
    if dataclasses.is_dataclass(structure) or hasattr(structure, "_asdict"):
        fields = structure._asdict() if isinstance(structure, tuple) else vars(structure)  # type: ignore[attr-defined]
        return [[type(structure).__module__, type(structure).__name__], _to_json(fields)]
    if structure is None or type(structure) is int:
        return structure
    raise TypeError(f"a named kernel returns a {type(structure).__name__}")


def _from_json(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _from_json(part) for key, part in data.items()}
    if isinstance(data, list) and isinstance(data[0], list):
        (module, name), fields = data
        return getattr(sys.modules[module], name)(**_from_json(fields))
    if isinstance(data, list):
        return (tuple if data[0] == "tuple" else list)(map(_from_json, data[1:]))
    return data


@contextlib.contextmanager
def _failing_safely() -> Iterator[None]:
    """Another release of JAX or LLVM may bring a form that is not known here. XLA then runs it."""
    try:
        yield
    except (NotCompilableError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise NotCompilableError(f"this program ({cause})") from error


def traced(
    function: Callable[..., Any], inputs: Sequence[Port], longest_unrolled: int = LONGEST_UNROLLED
) -> tuple[Any, Any]:
    """The scalar program of `function(*arrays)`, and the shapes of its results."""
    from jaxpp.compiler.lowering import lower

    with without_collecting():
        arrays = [jax.ShapeDtypeStruct(port.shape, port.dtype) for port in inputs]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        with _failing_safely():
            return lower(closed, inputs, longest_unrolled), shapes


def result_shapes(
    function: Callable[..., Any], inputs: Sequence[Port], name: str | None = None
) -> list[tuple[list[int], str]]:
    """The shape and type of each array that `function` gives. With a `name` they stay on disk."""
    key = _key(name, inputs, "shapes", jax.enable_x64.value)
    if name and (entry := cache.read(key)):
        return entry[0]
    arrays = [jax.ShapeDtypeStruct(port.shape, port.dtype) for port in inputs]
    leaves = jax.tree.leaves(jax.eval_shape(function, *arrays))
    shapes = [(list(leaf.shape), leaf.dtype.name) for leaf in leaves]
    if name:
        cache.write(key, shapes, b"")
    return shapes


def build(
    function: Callable[..., Any],
    inputs: Sequence[Port],
    name: str | None = None,
    width: int | None = None,
    longest_unrolled: int = LONGEST_UNROLLED,
) -> Built:
    """Compile `function(*arrays)`, or raise `NotCompilableError`.

    `name` must say all that decides what the function computes. With one, code that is on disk is
    found without tracing. Without one, it is found by the traced program.
    """
    target = cpu.host()

    def write(program: Any) -> tuple[str, Any]:
        return cpu.source(program, target, width or cpu.best_width(program, target))

    def assemble(text: str) -> bytes:
        return cpu.machine_code(text, target)

    made = _made(function, inputs, name, (target, width), write, assemble, longest_unrolled)
    code, layout, outputs, structure = made
    with _failing_safely():
        return Built(Executable(code, cpu.Layout(*layout), inputs, outputs), structure)


def build_for_gpu(
    function: Callable[..., Any], inputs: Sequence[Port], name: str | None = None
) -> Fused:
    """As `build`."""
    code, layout, outputs, structure = _made(
        function, inputs, name, ptx.TRIPLE, ptx.source, ptx.assembly
    )
    return Fused(code, ptx.ThreadLayout(*layout), inputs, outputs, structure)


def _made(
    function: Callable[..., Any],
    inputs: Sequence[Port],
    name: str | None,
    target: Any,
    write: Callable[[Any], tuple[str, Any]],
    assemble: Callable[[str], bytes],
    longest_unrolled: int = LONGEST_UNROLLED,
) -> tuple[bytes, Any, list[Port], Any]:
    """The code, its layout, the outputs and their structure."""
    key = _key(name, inputs, target, longest_unrolled, jax.enable_x64.value)
    if name and (entry := cache.read(key)):
        (layout, forms, structure), code = entry
        with _failing_safely():
            outputs = [Port(tuple(shape), np.dtype(dtype)) for shape, dtype in forms]
            return code, layout, outputs, _from_json(structure)
    program, shapes = traced(function, inputs, longest_unrolled)
    with _failing_safely():
        with without_collecting():
            text, layout = write(program)
        leaves, tree = jax.tree.flatten(shapes)
        outputs = [Port(leaf.shape, leaf.dtype) for leaf in leaves]
        structure, description = jax.tree.unflatten(tree, range(len(leaves))), None
        if name:
            forms = [(port.shape, port.dtype.name) for port in outputs]
            description = (layout, forms, _to_json(structure))
        elif entry := cache.read(key := _key(target, text)):
            return entry[1], layout, outputs, structure
        cache.write(key, description, code := assemble(text))
        return code, layout, outputs, structure
