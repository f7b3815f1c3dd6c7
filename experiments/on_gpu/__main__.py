"""Check every kind of kernel on a GPU against the CPU, and time three jobs in four ways.

Run it from the root of a checkout, as `python -m experiments.on_gpu`. It installs nothing, needs no
network, and ends within its time limit. The exit code is 0 if all was done and all agrees.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.on_gpu import stages, tables
from experiments.on_gpu.stages import Finding, Setting

# The part of the time that is kept for each stage. One may also use what those before it left.
_SHARES = {
    "machine": 0.08,
    "kernels": 0.34,
    "cpu": 0.16,
    "fused": 0.1,
    "xla": 0.16,
    "diffrax": 0.16,
}
_MOST_ERROR = 3  # times the CPU's, for a timing to count as one at equal error


def _run(stage: str, setting: Setting, seconds: float) -> tuple[list[Finding], str | None]:
    """The stage's findings, and why it ended early if it did."""
    out, trouble = Path(setting.folder, f"{stage}.jsonl"), None
    out.touch()
    command = [sys.executable, "-m", stages.__name__, stage, json.dumps(setting), str(out)]
    empty_cache = os.environ | {"JAXPP_CACHE_DIR": str(Path(setting.folder, stage))}
    try:
        done = subprocess.run(
            command, env=empty_cache, capture_output=True, text=True, timeout=seconds
        )
        if done.returncode:
            trouble = done.stderr.strip()[-1500:] or f"exit code {done.returncode}"
    except subprocess.TimeoutExpired:
        trouble = f"it was stopped after {seconds:.0f} s. Give more --minutes."
    return [json.loads(line) for line in out.read_text().split("\n")[:-1]], trouble


def _disagreements(found: dict[str, list[Finding]]) -> list[str]:
    wrong = [
        f"{one['kind']}: {one['check']}" for one in found["kernels"] if one["check"] != "agrees"
    ]
    errors = {one["job"]: one["error"] for one in found["cpu"] if "job" in one}
    return wrong + [
        f"{one['job']}: the error of {way} is not the CPU's"
        for way in tables.WAYS
        for one in found[way]
        if "job" in one and not one["error"] <= _MOST_ERROR * errors[one["job"]]
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu:0", help="the GPU to use (gpu:0)")
    parser.add_argument("--members", type=int, default=10**6, help="in the large cloud (1000000)")
    parser.add_argument("--minutes", type=float, default=7.5, help="the time limit (7.5)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder (results)")
    options = parser.parse_args()
    if options.members < 1 or not 0 < options.minutes < 10**4:
        parser.error("--members and --minutes must be positive")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out {options.out} cannot be made: {error.strerror}")
    found, troubles, due = dict[str, list[Finding]](), list[str](), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        setting = Setting(options.device, options.members, folder)
        for stage, share in _SHARES.items():
            start, due = time.monotonic(), due + 60 * options.minutes * share
            found[stage], trouble = _run(stage, setting, due - start)
            if stage == "machine" and trouble:
                print(f"error: {trouble}", file=sys.stderr)
                return 2
            troubles += [f"The stage {stage} did not finish: {trouble}"] if trouble else []
            print(f"{stage}: {time.monotonic() - start:.0f} s", file=sys.stderr, flush=True)
    troubles += _disagreements(found)
    text = "\n\n".join([tables.report(found), *(troubles or ["All checks passed."])])
    print(text)
    Path(options.out, "gpu.md").write_text(text + "\n", encoding="utf-8")
    Path(options.out, "gpu.json").write_text(json.dumps(found | {"troubles": troubles}))
    return int(bool(troubles))


if __name__ == "__main__":
    sys.exit(main())
