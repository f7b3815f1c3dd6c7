"""What the pages' examples print and draw: to check it, or to write it into the pages."""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from manual import pages

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")
_ROUNDING = 1e-6  # a smaller number is an error or a zero, whose digits differ between machines
_WIDEST, _COLOURS = 1100, 96  # of a picture
_LINE = 110


def _wrapped(output: str) -> str:
    """Sentences are wrapped as a terminal would; the rows of tables are left."""
    lines = (
        line if line.startswith(" ") or "  " in line or "\\" in line else textwrap.fill(line, _LINE)
        for line in output.splitlines()
    )
    return "".join(f"{line.rstrip()}\n" for line in lines)


def run(page: Path, folder: Path, python: Path = Path(sys.executable)) -> list[str]:
    """What each example prints. Its files are left in `folder`."""
    found = pages.examples(page.read_text(encoding="utf-8"))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"MPLBACKEND": "Agg", "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [python, "-P", Path(__file__).with_name("session.py"), "outputs.json"],
        input=json.dumps([[one.source.language, one.source.text] for one in found]),
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"An example of {page.name} failed:\n{done.stderr[-3000:]}")
    return list(map(_wrapped, json.loads((folder / "outputs.json").read_text())))


def are_alike(shown: str, printed: str, varies: bool = False) -> bool:
    """The same words, and numbers within 1%. Of what varies, only the first line's words count."""
    if varies:
        shown, printed = (_NUMBER.sub("0", text.partition("\n")[0]) for text in (shown, printed))
    words = [_NUMBER.sub("#", text).split() for text in (shown, printed)]
    numbers = [[float(n.replace(",", "")) for n in _NUMBER.findall(t)] for t in (shown, printed)]
    return words[0] == words[1] and all(
        math.isclose(a, b, rel_tol=0.01, abs_tol=_ROUNDING) for a, b in zip(*numbers)
    )


def stale(page: Path, printed: list[str]) -> list[str]:
    """A message for each example that prints something other than its page shows."""
    found = pages.examples(page.read_text(encoding="utf-8"))
    return [
        f"{example.source.text}\nprints\n\n{text}\n`make examples` renews the page."
        for example, text in zip(found, printed, strict=True)
        if (
            not are_alike(example.output.text, text, example.output.note == "varies")
            if example.output
            else example.source.language == "python" and text
        )
    ]


def _keep_small(drawn: Path, target: Path) -> None:
    from PIL import Image

    picture = Image.open(drawn).convert("RGB")
    picture.thumbnail((_WIDEST, 2 * _WIDEST), Image.Resampling.LANCZOS)
    small = picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    small.putpalette([255 if value > 250 else value for value in small.getpalette()])  # the paper
    small.save(target, optimize=True)


def renew(page: Path) -> None:
    """Rewrite the outputs, and each picture that an example saves under the picture's own name."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        printed = run(page, Path(folder))
        for target in (page.parent / link for link in pages.links(text) if link.endswith(".png")):
            for drawn in Path(folder).rglob(target.name):
                _keep_small(drawn, target)
    for example, output in reversed(list(zip(pages.examples(text), printed))):
        if example.output:
            text = text[: example.output.span[0]] + output + text[example.output.span[1] :]
    page.write_text(text, encoding="utf-8")
