"""The findings as Markdown."""

from collections.abc import Iterable, Sequence
from typing import Any

from experiments.on_gpu.stages import Finding

WAYS = {"fused": "fused kernel", "xla": "XLA", "diffrax": "plain diffrax", "cpu": "CPU"}


def _table(title: str, head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [head, ["---"] * len(head), *rows]
    return f"{title}\n\n" + "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def _by(key: str, findings: list[Finding]) -> dict[Any, Finding]:
    return {one[key]: one for one in findings if key in one}


def _machine(facts: Finding) -> str:
    card, libraries = facts["card"], ("jaxpp", "jax", "llvmlite", "cuda-core")
    return (
        f"{card['name']}, sm_{card['capability'][0]}{card['capability'][1]}, with "
        f"{card['multiprocessors']} multiprocessors; {facts['cores']} CPU cores; "
        + ", ".join(f"{name} {facts[name]}" for name in libraries)
    )


def _timings(found: dict[str, list[Finding]]) -> Iterable[Sequence[Any]]:
    ways = {way: _by("job", found[way]) for way in WAYS}
    for job in ways["cpu"]:
        peer = ways["diffrax"].get(job)
        for way, label in WAYS.items():
            one = ways[way].get(job, {})
            speed = peer["warm"] / one["warm"] if peer and one else None
            yield job, label, one.get("error"), one.get("first"), one.get("warm"), speed


def report(found: dict[str, list[Finding]]) -> str:
    """From each stage's findings. What a stage did not reach shows as a dash."""
    [machine], on_gpu = found["machine"], _by("batch", found["fused"])
    checks = ([one[key] for key in ("kind", "difference", "check")] for one in found["kernels"])
    batches = (
        (size, on_gpu.get(size, {}).get("warm"), one["warm"])
        for size, one in _by("batch", found["cpu"]).items()
    )
    parts = [
        _machine(machine),
        _table("Each kind of kernel against the CPU", ("kernel", "difference", "check"), checks),
        _table(
            "Timings, until the results are on the host. Speed is against plain diffrax.",
            ("job", "way", "error", "first call, s", "warm, s", "speed"),
            _timings(found),
        ),
        _table(
            f"Small batches. jaxpp keeps fewer than {machine['fewest']} members on this CPU.",
            ("members", "fused kernel, s", "CPU, s"),
            batches,
        ),
    ]
    return "\n\n".join(parts)
