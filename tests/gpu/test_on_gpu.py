"""The command for whoever has a GPU, against the made-up driver."""

import json
import os
from pathlib import Path

import pytest

from experiments.on_gpu import __main__ as command
from experiments.on_gpu import stages, tables
from tests.gpu import libcuda
from tests.support import python

ROOT = Path(__file__).parents[2]
MACHINE = {
    "card": {"name": "card", "capability": [9, 0], "multiprocessors": 132},
    **dict.fromkeys(("fewest", "cores", "jaxpp", "jax", "llvmlite", "cuda-core"), 1),
}


def on_gpu(*arguments, **settings):
    return python("-m", "experiments.on_gpu", *arguments, cwd=ROOT, env=os.environ | settings)


@pytest.mark.slow
@pytest.mark.skipif(not libcuda.IS_POSSIBLE, reason="needs x86-64 Linux and a C compiler")
def test_it_checks_every_kernel_and_times_each_job_four_ways(tmp_path):
    options = ("--device", "cpu:0", "--members", 300, "--minutes", 1000, "--out", tmp_path)
    done = on_gpu(*options, PYTHONPATH=str(ROOT / "tests/gpu/site"))
    assert done.returncode == 0 and "H100" in done.stdout, done.stdout + done.stderr
    found = json.loads((tmp_path / "gpu.json").read_text())
    assert len(found["kernels"]) > 12 and {one["check"] for one in found["kernels"]} == {"agrees"}
    errors = {way: [one["error"] for one in found[way] if "job" in one] for way in tables.WAYS}
    assert len(errors["cpu"]) == 3 and errors["fused"][2] == errors["cpu"][2]
    assert max(errors["cpu"][:2] + errors["fused"][:2]) < 1e-8  # each by the method that suits it
    for ours, theirs in zip(errors["cpu"], errors["diffrax"], strict=True):
        assert ours / 3 < theirs < 3 * ours


@pytest.mark.slow
def test_without_a_gpu_it_says_so(tmp_path):
    done = on_gpu("--out", tmp_path, "--minutes", 1000, JAX_PLATFORMS="cpu")
    assert done.returncode == 2 and "no device" in done.stderr and "Traceback" not in done.stderr


def test_a_stage_is_stopped_at_its_time(tmp_path):
    found, trouble = command._run("kernels", stages.Setting("gpu", 1, str(tmp_path)), 0)
    assert not found and "stopped" in trouble


def test_what_failed_or_is_missing_is_reported(tmp_path, monkeypatch, capsys):
    def job(error):
        return [{"job": "cloud", "error": error, "first": 2.0, "warm": 1.0}]

    outcomes = {
        "machine": ([MACHINE], None),
        "kernels": ([{"kind": "noise", "difference": 0.5, "check": "DIFFERS"}], None),
        "cpu": (job(1e-7), None),
        "fused": (job(float("nan")), None),
        "xla": ([], "it crashed"),
        "diffrax": (job(1e-7), None),
    }
    monkeypatch.setattr(command, "_run", lambda stage, *_: outcomes[stage])
    monkeypatch.setattr("sys.argv", ["on_gpu", "--out", str(tmp_path)])
    assert command.main() == 1
    said = capsys.readouterr().out
    for words in ("noise: DIFFERS", "error of fused", "it crashed", "| XLA | - | - | - | - |"):
        assert words in said
