"""`read`: a food web from a file."""

from collections.abc import Sequence
from typing import Any

from jaxpp.communities.web import Web
from jaxpp.errors import JaxppError, unknown
from jaxpp.io.webs import lists, matrices
from jaxpp.io.webs.sheets import ROWS, Sheet, heads_a_mass
from jaxpp.modeling import text


def _masses_in(path: text.PathLike, names: Sequence[str]) -> dict[str, float]:
    """From the column that is headed so, or else the last."""
    sheet, found = Sheet(path), {}
    header = sheet.rows[0].cells
    column = next((i for i, cell in enumerate(header) if i and heads_a_mass(cell)), len(header) - 1)
    for row in sheet.rows:
        name = next((cell for cell in reversed(row.cells[:column]) if cell in names), None)
        if name and len(row.cells) > column and (mass := sheet.mass(row, row.cells[column])):
            found[name] = mass
    return found


def read(
    path: text.PathLike,
    rows: str | None = None,
    *,
    mass: Any = None,
    sheet: Any = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Web:
    r"""Read a food web from a text file or a spreadsheet.

    Args:
        path: a list of links, with columns headed consumer or predator, and resource or prey; or a
            matrix, with or without names, in which any positive entry is a link.
        rows: for a matrix, whether its rows are the "consumers" or the "resources". For a list
            with other headers or none, the same of its first column.
        mass: body masses, as a dict or as a file with a name and a mass in each line. By default
            they are from any columns such as consumer_mass and resource_mass, or a matrix's mass.
        sheet, separator, encoding: as for `read_series`.

    Returns:
        A `Web`, with the species in the order in which the file first names them.

    Example:
        >>> import jaxpp as pp
        >>> from pathlib import Path
        >>> _ = Path("links.csv").write_text("prey,predator\ngrass,hare\nhare,lynx\n")
        >>> web = pp.webs.read("links.csv")
        >>> web.names, web.levels.tolist()
        (('grass', 'hare', 'lynx'), [1.0, 2.0, 3.0])
    """
    if rows is not None and (not isinstance(rows, str) or rows not in ROWS):
        raise unknown("kind of rows", rows, ROWS)
    try:
        cells = Sheet(path, sheet, separator, encoding)
        listing = lists.listing_in(cells, rows)
        web = lists.read(cells, listing) if listing else matrices.read(cells, rows)
    except JaxppError as error:
        raise type(error)(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    if isinstance(mass, str) or hasattr(mass, "__fspath__"):
        mass = _masses_in(mass, web.names)
    return web if mass is None else Web(web.eats, web.names, mass)
