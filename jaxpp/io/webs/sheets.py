"""A web's file as cells, and the `Web` that its links and masses make."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np

from jaxpp.communities.web import Web
from jaxpp.errors import InputError, JaxppWarning, TooLargeError, callers_level
from jaxpp.io.series import cells
from jaxpp.io.series.grids import read_grid
from jaxpp.io.series.rows import MAX_BYTES, SAMPLE, Row
from jaxpp.modeling import text
from jaxpp.modeling.declarations import MAX_SPECIES

ROWS = ("consumers", "resources")
Masses = dict[str, list[float]]
_MASS = {"mass", "masses", "bodymass"}
_NO_MASS = {"min", "max", "log", "log10", "ln", "ratio"}
_TRUTHS = {"true": 1.0, "t": 1.0, "yes": 1.0, "x": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
_BLANKS = ("", "-", ".", "–")
_UNKNOWN_MASS = -999  # as in the GATEWAy database


def words(cell: str) -> list[str]:
    return re.findall(
        r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", normalize("NFKC", cell)).casefold()
    )


def heads_a_mass(cell: str) -> bool:
    return not _MASS.isdisjoint(words(cell)) and _NO_MASS.isdisjoint(words(cell))


def warn(message: str) -> None:
    warnings.warn(message, JaxppWarning, stacklevel=callers_level())


def unclear(what: str, first: str) -> InputError:
    return InputError(
        f"It is not clear who eats whom in this {what}. If {first} the consumers, say "
        "rows='consumers'; if the resources, rows='resources'."
    )


def _separator(path: text.PathLike, encoding: str | None) -> str | None:
    """Names have spaces and a web may have no number, so it is the first mark in most lines."""
    content = text.read_bytes(path, MAX_BYTES)
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return None
    if (written := text.decode(content, path, encoding)).lstrip('"').startswith("sep="):
        return None
    lines = [line for line in written.split("\n") if line.strip() and line.lstrip()[0] != "#"]
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines[:SAMPLE]]
    return next((m for m in "\t;|," if sum(m in line for line in lines) > len(lines) / 2), " ")


class Sheet:
    def __init__(
        self,
        path: text.PathLike,
        sheet: Any = None,
        separator: str | None = None,
        encoding: str | None = None,
    ) -> None:
        grid = read_grid(path, sheet, separator or _separator(path, encoding), encoding)
        rows = (row for row in grid.rows if not (row.comment or row.cells[0].startswith("```")))
        self.rows = [row._replace(cells=[normalize("NFC", c) for c in row.cells]) for row in rows]
        if not self.rows:
            raise InputError("It is empty.")
        every = (cell for row in self.rows for cell in row.cells)
        has_commas = any(re.fullmatch(r"\d+,\d+([eE].*)?", cell) for cell in every)
        self.decimal = "," if has_commas and grid.separator != "," else "."

    def number(self, cell: str) -> float | None:
        return cells.read_number(cell, self.decimal)

    def entry(self, cell: str) -> float | None:
        """Of a matrix."""
        return 0.0 if cell in _BLANKS else _TRUTHS.get(cell.casefold(), self.number(cell))

    def link(self, row: Row, cell: str) -> bool:
        if (value := self.entry(cell)) is None or value < 0:
            raise InputError(
                f"Line {row.line} has {cell[:40]!r} where a link should be. Write 1, or any "
                "positive number, for a link, and 0 for none."
            )
        return value > 0

    def mass(self, row: Row, cell: str) -> float | None:
        if cells.is_missing(cell) or (value := self.number(cell)) == _UNKNOWN_MASS:
            return None
        if value is None or value <= 0:
            raise InputError(f"Line {row.line} has the mass {cell[:40]!r}; it must be positive.")
        return value


def _typical(masses: list[float]) -> float:
    return masses[0] if len(set(masses)) == 1 else float(np.exp(np.mean(np.log(masses))))


def web_of(
    links: Sequence[tuple[str, str]], names: Sequence[str], masses: Mapping[str, list[float]]
) -> Web:
    """Each link has the consumer first."""
    places = {name: i for i, name in enumerate(dict.fromkeys(names))}
    if not 0 < len(places) <= MAX_SPECIES:
        kind = TooLargeError if places else InputError
        raise kind(f"It has {len(places):,} species; a web has from 1 to {MAX_SPECIES}.")
    eats = np.zeros((len(places), len(places)), bool)
    for consumer, resource in links:
        eats[places[consumer], places[resource]] = True
    spellings: dict[str, str] = {}
    for name in (name for name in places if len(name) > 2):
        if (other := spellings.setdefault(" ".join(words(name)), name)) != name:
            warn(f"{other!r} and {name!r} count as two species. If they are one, spell it one way.")
    if alone := [name for name, i in places.items() if not (eats[i].any() or eats[:, i].any())]:
        warn(f"{', '.join(alone[:8])} has no link, and counts as a producer that nothing eats.")
    if (missing := [name for name in places if name not in masses]) and masses:
        warn(f"There is no mass for {', '.join(missing[:8])}, so the web is read without masses.")
    return Web(eats, list(places), None if missing else [_typical(masses[name]) for name in places])
