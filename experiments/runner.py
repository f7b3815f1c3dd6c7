"""One paper's figures and table of claims."""

import importlib
import time
from pathlib import Path

from experiments import claims
from experiments.album import Album

PAPERS = (
    "hybrid_food_chain",
    "richards_two_prey",
    "mixed_two_prey",
    "harvested_two_prey",
    "nonautonomous_two_prey",
)


def redo(paper: str, out: Path, docs: bool) -> str:
    start, script = time.perf_counter(), importlib.import_module(f"experiments.{paper}")
    album = Album(out / paper, claims.DOCS / "figures" if docs else None)
    script.figures(album)
    table = claims.as_markdown(script.claims())
    (album.folder / "claims.md").write_text(table, encoding="utf-8")
    if docs:
        claims.put_in_page(paper, table)
    return f"{paper}: {album.count} figures in {album.folder} ({time.perf_counter() - start:.0f} s)"
