"""Every example in the manual runs, and so does every notebook."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxpp as pp
from tests.support import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "notebooks" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.mark.slow
@pages_with("python")
def test_python_examples(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pages_with("toml")
def test_model_file_examples(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "model.toml").write_text(block, encoding="utf-8")
        assert pp.load_model(tmp_path / "model.toml").species


@pytest.mark.slow
def test_command_examples(tmp_path):
    [script] = blocks(ROOT / "docs" / "command-line.md", "sh")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_every_public_name_has_a_docstring():
    assert all(getattr(pp, name).__doc__ for name in pp.__all__)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.py")), ids=lambda path: path.stem
)
def test_notebooks(path, tmp_path, monkeypatch):
    import jupytext
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbclient.execute(jupytext.read(path), cwd=tmp_path, timeout=900)
    nbformat.write(notebook, tmp_path / f"{path.stem}.ipynb")
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in data for data in shown)
    assert ("<progress" in str(shown)) or path.stem != "1_cloud"
