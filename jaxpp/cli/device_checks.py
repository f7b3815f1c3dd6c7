"""Each kind of kernel as PTX, and run three ways."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpp._version import __version__
from jaxpp.engine.backends import choice, fused
from jaxpp.engine.backends.kept_code import code_for
from jaxpp.engine.kernels import Call
from jaxpp.errors import NotCompilableError
from jaxpp.modeling.text import write_text
from jaxpp.results.base import table

WAYS = ("fused", "xla", "cpu")


def _code(call: Call) -> fused.Code:
    return code_for(call.kernel.request(*call[1:]), fused.for_gpu)


def write_ptx(call: Call, path: Path) -> Path:
    try:
        code = _code(call)
    except NotCompilableError as obstacle:
        raise choice.refusal(obstacle) from None
    write_text(path, code.fused.code.decode())
    return path


def _timed(call: Call, **changes: Any) -> tuple[Any, float]:
    for _ in range(2):  # the first compiles
        start, plan = time.perf_counter(), replace(call.plan, **changes)
        result = call.kernel(call.system, plan, call.members, call.own, call.shared, rows=call.rows)
    return jax.tree.leaves(result), time.perf_counter() - start


def compared(call: Call, device: str, members: int, in_xla: bool = True) -> dict[str, Any]:
    """The call's members are repeated to make up the number. All are held against the CPU."""
    rows = np.arange(members) % call.members.size
    own = jax.tree.map(lambda values: np.asarray(values)[rows], call.own)
    call = call._replace(members=call.members.pick(rows), own=own)
    expected, seconds = _timed(call, device="cpu")
    facts: dict[str, Any] = {"cpu": seconds, "fused": None, "xla": None, "difference": None}
    try:
        found, facts["fused"] = _timed(call, device=device, backend="llvm")
        facts["difference"] = fused.difference(found, expected)
        facts["check"] = (
            "agrees" if facts["difference"] <= fused.tolerance(call.plan) else "DIFFERS"
        )
    except NotCompilableError as error:
        facts["check"] = f"FAILED: {str(error).partition('. Leave the backend')[0]}"
    try:
        facts["xla"] = _timed(call, device=device, backend="xla")[1] if in_xla else None
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        facts["check"] += f"; XLA FAILED: {str(error)[:100]}"
    return facts


def lines(kernels: dict[str, dict[str, Any]]) -> list[str]:
    rows = [
        (
            kind,
            *("-" if facts[k] is None else f"{facts[k]:.3g}" for k in (*WAYS, "difference")),
            facts["check"],
        )
        for kind, facts in kernels.items()
    ]
    return table(("kernel", "fused, s", "XLA, s", "CPU, s", "difference", "check"), rows, 100)


def versions() -> dict[str, str]:
    from importlib import metadata

    found = {"jaxpp": __version__}
    for name in ("jax", "llvmlite", "cuda-core"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "missing"
    return found
