"""Running contenders in processes of their own, and printing a table of them."""

import contextlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_DONE = "contender done"


class Timing(NamedTuple):
    first: float  # seconds for setting up and the first call, with compilation
    warm: float  # the median of the later calls
    megabytes: float
    values: np.ndarray


class Entry(NamedTuple):
    """`case.contender(**arguments)` returns the function to time, which returns an array."""

    case: str
    contender: str
    repeats: int
    arguments: dict[str, Any]


def entry(case: str, contender: str, repeats: int = 3, **arguments: Any) -> Entry:
    return Entry(case, contender, repeats, arguments)


def clean_environment(**extra: str) -> dict[str, str]:
    """Without the settings that importing jaxpp leaves, or that name a cache."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX"))} | extra


def _wait(process: subprocess.Popen) -> None:
    if not any(line.strip() == _DONE for line in process.stdout or ()):
        raise SystemExit("A contender failed.")


@contextlib.contextmanager
def _started(one: Entry, out: Path) -> Iterator[subprocess.Popen]:
    command = [sys.executable, "-m", __name__, json.dumps(one), out]
    pipes: Any = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1)
    empty = clean_environment(JAXPP_CACHE_DIR=str(out.with_suffix(".cache")))
    with subprocess.Popen(command, env=empty, **pipes) as process:
        _wait(process)
        yield process


def race(entries: dict[Any, Entry]) -> dict[Any, Timing]:
    """Time the entries in turns, so that a machine whose speed drifts treats them alike."""
    rounds, timings = max(one.repeats for one in entries.values()), {}
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{i}.npz") for i in range(len(entries))]
        with contextlib.ExitStack() as stack:
            processes = [stack.enter_context(_started(*e)) for e in zip(entries.values(), files)]
            for turn in range(rounds):
                for one, process in zip(entries.values(), processes):
                    if (turn + 1) * one.repeats // rounds > turn * one.repeats // rounds:
                        print(file=process.stdin)
                        _wait(process)
        for name, file in zip(entries, files):
            with np.load(file) as saved:
                timings[name] = Timing(*saved["numbers"], saved["values"])
    return timings


def measure(case: str, contender: str, repeats: int = 0, **arguments: Any) -> Timing:
    """One entry by itself."""
    return race({0: Entry(case, contender, repeats, arguments)})[0]


def show(title: str, rows: dict[str, tuple[Timing, float]], peer: str) -> None:
    """Each row is a timing and its error; speed is relative to `peer`."""
    print(f"\n{title}\n\n| | error | first call, s | warm, s | speed | peak MB |\n{'|---' * 6}|")
    for name, (t, error) in rows.items():
        speed = rows[peer][0].warm / t.warm
        cells = f"{error:.1e} | {t.first:.3g} | {t.warm:.3g} | {speed:.3g} | {t.megabytes:.0f}"
        print(f"| {name} | {cells} |", flush=True)


def _run_here(one: Entry, out: str) -> None:
    """Make the first call, then one more for each line of input."""
    module = importlib.import_module(f"{__package__}.{one.case}")
    start = time.perf_counter()
    call = getattr(module, one.contender)(**one.arguments)
    values = np.asarray(call())
    first, warm = time.perf_counter() - start, []
    print(_DONE, flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        np.asarray(call())
        warm.append(time.perf_counter() - start)
        print(_DONE, flush=True)
    # Unlike getrusage's figure, this is not inherited from the parent.
    status = Path("/proc/self/status").read_text()
    megabytes = int(status.partition("VmHWM:")[2].split()[0]) / 1024
    np.savez(out, numbers=[first, np.median(warm or first), megabytes], values=values)


if __name__ == "__main__":
    _run_here(Entry(*json.loads(sys.argv[1])), sys.argv[2])
