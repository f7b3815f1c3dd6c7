import os
import subprocess
import sys

import pytest

from tests.support import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_outside_the_checkout(tmp_path, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        assert python("-m", "build", "--wheel", "--outdir", tmp_path, ROOT).returncode == 0
        [package] = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    programs = tmp_path / "env" / "bin"
    subprocess.run([programs / "pip", "install", "--quiet", "--no-compile", package], check=True)
    command = [programs / "jaxpp", "simulate", "nonautonomous_two_prey", "--scenario", "permanence"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "1.555901" in done.stdout, done.stderr
