"""The site: the pages, the reference and the notebooks with their outputs, built by Sphinx."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from manual import pages, reference
from manual.pages import ROOT

BUILD = ROOT / "build"
SITE, _SOURCE, _EXECUTED = BUILD / "site", BUILD / "site-source", BUILD / "notebooks"
_LONGEST_CELL = 900  # seconds


def _executed(script: Path, package: bytes) -> Path:
    """The notebook with its outputs. It is run again only if it, or the package, has changed."""
    import jupytext
    import nbclient
    import nbformat

    digest = hashlib.sha256(package + script.read_bytes()).hexdigest()[:16]
    if not (target := _EXECUTED / f"{script.stem}.{digest}.ipynb").exists():
        print(f"Running {script.name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            notebook = nbclient.execute(jupytext.read(script), cwd=folder, timeout=_LONGEST_CELL)
        for old in _EXECUTED.glob(f"{script.stem}.*"):
            old.unlink()
        nbformat.write(notebook, target)
    return target


def _add_notebooks() -> None:
    os.environ.pop("MPLBACKEND", None)  # a kernel then draws into its notebook
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    _EXECUTED.mkdir(parents=True, exist_ok=True)
    package = b"".join(path.read_bytes() for path in sorted((ROOT / "jaxpp").rglob("*.py")))
    scripts = sorted((ROOT / "notebooks").glob("*.py"))
    with ThreadPoolExecutor(2) as pool:
        for script, done in zip(scripts, pool.map(lambda one: _executed(one, package), scripts)):
            shutil.copy(done, _SOURCE / "notebooks" / f"{script.stem}.ipynb")


def _contents(targets: list[str], caption: str = "") -> str:
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["", "```{toctree}", *options, "", *targets, "```", ""])


def _listed(text: str) -> list[str]:
    """The pages that its tables lead to, from their first column."""
    return re.findall(r"^\| \[[^]]+\]\(([^)#]+)\)", text, re.M)


def _add_pages() -> None:
    """The plain files' own tables of contents make the site's, so the two cannot differ."""
    shutil.copytree(ROOT / "docs", _SOURCE / "docs")
    shutil.copy(ROOT / "CITATION.cff", _SOURCE)
    (_SOURCE / "notebooks").mkdir()
    for page in pages.PAGES:
        text = re.sub(r"(\]\([^)]*\d+_\w+)\.py\)", r"\1.ipynb)", page.read_text(encoding="utf-8"))
        target = _SOURCE / page.relative_to(ROOT)
        if page == ROOT / "README.md":
            parts = re.findall(r"^### ([^\n]+)\n(.*?)(?=^#|\Z)", text, re.S | re.M)
            text += "".join(_contents(_listed(body), title) for title, body in parts)
        elif page.name == "README.md":
            text += _contents(_listed(text))
        elif page == reference.INDEX:
            for name, content in (generated := reference.generated()).items():
                target.with_name(name).write_text(content, encoding="utf-8")
            text += _contents(list(generated))
        target.write_text(text, encoding="utf-8")


def build() -> Path:
    """Any warning, such as a link that leads nowhere, is an error."""
    for folder in (SITE, _SOURCE):
        shutil.rmtree(folder, ignore_errors=True)
    _add_pages()
    _add_notebooks()
    options = ["-q", "--fail-on-warning", "-c", Path(__file__).parent, "-d", _SOURCE / ".doctrees"]
    subprocess.run([sys.executable, "-m", "sphinx", *options, _SOURCE, SITE], check=True, cwd=ROOT)
    return Path(shutil.copy(SITE / "README.html", SITE / "index.html"))
