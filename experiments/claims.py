"""A paper's claims as a table, and that table's place in docs/."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

DOCS = Path(__file__).parent.parent / "docs" / "papers"
_TABLE = re.compile(r"(?<=<!-- claims -->\n).*?(?=<!-- end -->)", re.S)


class Claim(NamedTuple):
    """`remark` follows the verdict, which `holds` decides."""

    text: str
    computed: str
    holds: Any
    remark: str = ""


def show(values: Any, digits: int = 5) -> str:
    """A number, or several in brackets; a complex pair is written once."""
    if np.ndim(values):
        return f"({', '.join(show(v, digits) for v in np.asarray(values) if v.imag >= 0)})"
    value = complex(values)
    return f"{value.real + 0:.{digits}g}" + (f" ± {value.imag:.{digits}g}i" if value.imag else "")


def as_markdown(claims: Iterable[Claim]) -> str:
    rows = [
        f"| {c.text} | {c.computed} | "
        f"{'holds' if c.holds else '**does not hold**'}{c.remark and '; '}{c.remark} |\n"
        for c in claims
    ]
    return "| Claim | Computed | Verdict |\n|---|---|---|\n" + "".join(rows)


def in_page(paper: str) -> str:
    return _TABLE.findall((DOCS / f"{paper}.md").read_text(encoding="utf-8"))[0]


def put_in_page(paper: str, table: str) -> None:
    page = DOCS / f"{paper}.md"
    page.write_text(_TABLE.sub(lambda _: table, page.read_text(encoding="utf-8")), encoding="utf-8")
