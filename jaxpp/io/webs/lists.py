"""A web with a line for each link."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxpp.communities.web import Web
from jaxpp.errors import InputError
from jaxpp.io.series import cells
from jaxpp.io.series.rows import Row
from jaxpp.io.webs.sheets import ROWS, Masses, Sheet, heads_a_mass, unclear, warn, web_of, words

ROLES = {
    "consumers": {"consumer", "consumers", "predator", "predators", "pred", "con", "eater"},
    "resources": {"resource", "resources", "prey", "res", "food"},
}
_NAMING = {"name", "names", "species", "taxon", "taxonomy", "sp", "id", "node"}
_STRENGTH = {
    "link", "links", "weight", "strength", "flow", "flux", "interaction", "value", "eats",
    "present", "freq", "frequency", "fraction", "proportion", "share", "count", "n",
}  # fmt: skip
_ENDS = {"from", "to", "source", "target"} | {
    f"{a}{k}" for a in ("v", "var", "species", "sp") for k in "12"
}
_UNITS = {"kg", "g", "mg", "ug", "µg", "μg", "t"}
_WEBS = {"foodweb name", "web", "foodweb", "food web", "site"}
_MOST_TITLES = 4  # lines above the header


class Listing(NamedTuple):
    header: Sequence[str]
    ends: tuple[int, int]  # the columns of the consumer and of the resource
    body: Sequence[Row]


def _names_in(header: Sequence[str], role: str) -> int | None:
    """The column of the role's names, or else of its numbers."""
    found = [
        i
        for i, own in enumerate(map(words, header))
        if not ROLES[role].isdisjoint(own) and set(own) <= ROLES[role] | _NAMING
    ]
    return min(found, key=lambda i: "id" in words(header[i]), default=None)


def _masses_in(header: Sequence[str], role: str) -> int | None:
    own = (i for i, cell in enumerate(header) if not ROLES[role].isdisjoint(words(cell)))
    return next((i for i in own if heads_a_mass(header[i])), None)


def _with_roles(sheet: Sheet) -> Listing | None:
    for count, header in enumerate(sheet.rows[: _MOST_TITLES + 1], 1):
        consumer, resource = (_names_in(header.cells, role) for role in ROWS)
        if consumer is None or resource is None:
            continue
        body = sheet.rows[count:]
        # A matrix may well call two of its species predator and prey.
        has_entries = all(sheet.entry(cell) is not None for row in body for cell in row.cells[1:])
        if body and has_entries and {row.cells[0] for row in body} <= set(header.cells):
            return None
        # R numbers its rows, under no header.
        shift = int({len(row.cells) for row in body} == {len(header.cells) + 1})
        return Listing([""] * shift + header.cells, (consumer + shift, resource + shift), body)
    return None


def listing_in(sheet: Sheet, rows: str | None) -> Listing | None:
    """None if it is no list."""
    if listing := _with_roles(sheet):
        return listing
    first = sheet.rows[0].cells
    ends = [i for i, cell in enumerate(first) if "".join(words(cell)) in _ENDS][:2]
    # V1, V2, V3 and so on head a matrix.
    has_header = len(ends) == 2 and not any(cell.endswith("3") for cell in first)
    body = sheet.rows[has_header:]
    widths = {len(row.cells) for row in body}
    are_names = widths in ({2}, {3}) and all(sheet.entry(row.cells[1]) is None for row in body)
    is_tiny_matrix = len(body) == 2 and all(
        cell in ("0", "1") for row in body for cell in row.cells[-2:]
    )
    if is_tiny_matrix or not (has_header or are_names or (widths == {2} and len(body) > 3)):
        return None
    if rows is None:
        raise unclear("list of links", "its first column has")
    a, b = ends if has_header else (0, 1)
    others = {cell for row in sheet.rows[1:] for cell in row.cells}
    if not has_header and others and others.isdisjoint(first[:2]):
        warn(
            f"Its first line is taken as a link of {first[0]!r} and {first[1]!r}, not as a header."
        )
    header = first if has_header else ["", "", "weight"][: max(widths)]
    return Listing(header, (a, b) if rows == "consumers" else (b, a), body)


def _require_one_web(listing: Listing) -> None:
    for i, cell in enumerate(listing.header):
        webs = {row.cells[i] for row in listing.body if len(row.cells) > i}
        if " ".join(words(cell)) in _WEBS and len(webs) > 1:
            raise InputError(f"Its column {cell!r} names {len(webs)} webs. Keep one in the file.")


def _strengths(sheet: Sheet, listing: Listing) -> list[int]:
    """The columns in which a 0 means no link."""
    found = []
    for i, name in enumerate(listing.header):
        own = [row.cells[i] if i < len(row.cells) else "" for row in listing.body]
        values = [sheet.entry(cell) for cell in own if not cells.is_missing(cell)]
        if i in listing.ends or heads_a_mass(name) or None in values or not (values and name):
            continue
        if not _STRENGTH.isdisjoint(words(name)) and not set(words(name)) & {
            "id",
            "type",
            *ROLES[ROWS[0]],
            *ROLES[ROWS[1]],
        }:
            found.append(i)
            if len(values) < len(own):
                warn(f"A line without a value under {name!r} counts as a link. Write 0 for none.")
        elif 0 in values and "id" not in words(name):
            warn(f"Lines with 0 under {name!r} count as links. If they are none, head it weight.")
    return found


def _name(cell: str) -> str:
    """pandas writes the number 2 as 2.0 in a column that has a blank."""
    return "" if cells.is_missing(cell) else re.sub(r"^(\d+)\.0$", r"\1", cell)


def read(sheet: Sheet, listing: Listing) -> Web:
    """A line with one name alone declares a species."""
    _require_one_web(listing)
    header, ends, body = listing
    strengths, weighed = _strengths(sheet, listing), [_masses_in(header, role) for role in ROWS]
    if (
        len({frozenset(_UNITS.intersection(words(header[i]))) for i in weighed if i is not None})
        > 1
    ):
        raise InputError("Its two columns of masses are in different units. Give both in one.")
    links, names, masses = [], [], Masses()
    for row in body:
        if any(row.cells[max(len(header), 2) :]):
            raise InputError(
                f"Line {row.line} has more cells than the others. Put names in quotes."
            )
        line = [*row.cells, *[""] * (len(header) + 2)]
        pair = [_name(line[i]) for i in ends]
        names += [name for _, name in sorted(zip(ends, pair)) if name]
        stated = [line[i] for i in strengths if not cells.is_missing(line[i])]
        if all(pair) and all(sheet.link(row, cell) for cell in stated):
            links.append((pair[0], pair[1]))
        for name, column in zip(pair, weighed):
            if name and column is not None and (mass := sheet.mass(row, line[column])):
                masses.setdefault(name, []).append(mass)
    written = {cell for row in body for i, cell in enumerate(row.cells) if i in ends}
    if codes := sorted(cell for cell in written if cell.isalpha() and not _name(cell)):
        warn(
            f"{codes[0]!r} is read as a blank, so its lines are no links. If it is a species, "
            "give it another name."
        )
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    return web_of(links, names, masses)
