import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxpp as pp
from manual import outputs
from tests.support import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_and_the_tutorial_run_outside_the_checkout(tmp_path, source):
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
    if source == "wheel":
        tutorial, empty = ROOT / "docs" / "tutorial.md", tmp_path / "empty"
        empty.mkdir()
        assert not outputs.stale(tutorial, outputs.run(tutorial, empty, programs / "python"))
        assert (empty / "results" / "forest-analysis.html").exists()


NOISY = """
[growth]
n = "1 - tanh(n)/0.5"
[noise]
n = 0.3
[initial]
n = 1
"""


@pytest.mark.slow
@pytest.mark.versions  # where what is installed is a wheel
def test_the_installed_command_uses_the_compiler_in_an_empty_folder(tmp_path):
    def run(*arguments):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        command = [Path(sys.executable).with_name("jaxpp"), "simulate", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    (tmp_path / "noisy.toml").write_text(NOISY)
    main = run("nonautonomous_two_prey", "--scenario", "permanence")
    noisy, lacking = run("noisy.toml", "--replicates", "100"), run()
    assert "1.555901" in main.stdout and not noisy.returncode, main.stderr + noisy.stderr
    assert [pp.load(path).backend for path in tmp_path.glob("results/*.nc")] == ["llvm", "llvm"]
    assert lacking.returncode == 2 and "Missing argument" in lacking.stderr
