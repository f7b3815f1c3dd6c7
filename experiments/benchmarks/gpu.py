"""What `ptxas -v` says of each kind of kernel, and the arithmetic in a step. It needs no GPU."""

import collections
import heapq
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ARCHITECTURES = ("sm_60", "sm_75", "sm_80", "sm_90")
_ARITHMETIC = re.compile(r"^\s*(?:add|sub|mul|fma|div|rcp|sqrt)\S*\.f(?:32|64)\b", re.M)


class Usage(NamedTuple):
    registers: int
    spilled: int  # bytes stored


def assembled(path: Path, architecture: str) -> Usage:
    spec = importlib.util.find_spec("nvidia.cuda_nvcc")
    assert spec and spec.submodule_search_locations, "install nvidia-cuda-nvcc-cu12"
    ptxas = Path(next(iter(spec.submodule_search_locations)), "bin", "ptxas")
    command = [ptxas, "-v", "-arch", architecture, path, "-o", os.devnull]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    [registers] = re.findall(r"Used (\d+) registers", said)
    return Usage(int(registers), sum(map(int, re.findall(r"(\d+) bytes spill stores", said))))


def arithmetic_per_step(code: str) -> int:
    """Floating-point instructions on the cheapest way round through the kernel's heaviest block."""
    bodies = dict(
        re.findall(r"\.(?:func|entry)[^{;]*?(\w+)\([^{;]*\)\s*\{(.*?)^\}", code, re.S | re.M)
    )

    def cheapest(name: str, round_trip: bool) -> int:
        pieces = re.split(r"^(?=\$\w+:)|(?<=;)\n(?=// %bb)", bodies[name], flags=re.M)
        labels = {piece.partition(":")[0]: i for i, piece in enumerate(pieces)}
        weights = [
            len(_ARITHMETIC.findall(piece))
            + sum(
                cheapest(callee, False)
                for callee in re.findall(r"call\.uni[^;]*?(routine\d+)", piece)
            )
            for piece in pieces
        ]
        onward = collections.defaultdict(list)
        for i, piece in enumerate(pieces):
            onward[i] = [labels[target] for target in re.findall(r"bra\S*\s+(\$\w+);", piece)]
            if not re.search(r"^\s*(bra|ret)\b", piece, re.M):
                onward[i].append(i + 1)
        start = weights.index(max(weights)) if round_trip else 0
        waiting, seen = [(weights[start], start)], set()
        while waiting:
            cost, here = heapq.heappop(waiting)
            if start in onward[here] if round_trip else not onward[here]:
                return cost
            for there in set(onward[here]) - seen:
                seen.add(there)
                heapq.heappush(waiting, (cost + weights[there], there))
        raise ValueError(f"{name} has no such way")

    return cheapest("kernel", True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxpp", "check-device", "--ptx", folder]
        subprocess.run(command, check=True, capture_output=True)
        print(f"\nRegisters (bytes spilled)\n\n| | {' | '.join(ARCHITECTURES)} |\n{'|---' * 5}|")
        for path in sorted(Path(folder).iterdir()):
            cells = ("{} ({})".format(*assembled(path, one)) for one in ARCHITECTURES)
            print(f"| {path.stem} | {' | '.join(cells)} |", flush=True)
        count = arithmetic_per_step(Path(folder, "simulate.ptx").read_text())
        print(f"\nA step of simulate has {count} floating-point instructions in the PTX.")
