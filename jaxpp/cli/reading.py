"""The options of the reader, which `jaxpp read` and `jaxpp fit` share."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError, JaxppError


def text(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


Time = Annotated[list[str] | None, text("The time column; repeat it for a split date.", "COLUMN")]
Columns = Annotated[list[str] | None, text("A column to read; repeatable.", "COLUMN")]
Where = Annotated[list[str] | None, text("Keep matching rows.", "COLUMN=VALUE")]
By = Annotated[str | None, text("Long format: the column that names the species.", "COLUMN")]
Split = Annotated[
    list[str] | None, text("Each of its values is a replicate; repeatable.", "COLUMN")
]
Repeats = Annotated[str | None, text("Rows at one time: keep or mean.")]
Dates = Annotated[str | None, text("Order in dates: dmy, mdy or ymd; my or md.")]
Century = Annotated[int | None, text("That of two-digit years, such as 1900.")]
Decimal = Annotated[str | None, text("The decimal mark.")]
Separator = Annotated[str | None, text("The character between cells.")]
Header = Annotated[int | None, text("The header's line; 0 for none.", "LINE")]
Sheet = Annotated[str | None, text("The sheet of a workbook.")]
Encoding = Annotated[str | None, text("The text's encoding.")]
Missing = Annotated[list[str] | None, text("Another spelling of a missing value.")]
Step = Annotated[float | None, text("Without a time column: the time from row to row.")]
Across = Annotated[bool | None, typer.Option("--across/--down", help="The way that time runs.")]


def series_in(path: Path, given: dict[str, Any], needed: list[str]) -> dict[str, Any]:
    """By name. Bad cells in columns that are not `needed` are no obstacle."""
    import jaxpp as pp

    options: dict[str, Any] = given | dict(
        where=common.pairs(given["where"], "--where"), missing=given["missing"] or ()
    )
    split, columns, time = (options.pop(key) or None for key in ("split", "columns", "time"))

    def read(time: Any, columns: Any) -> dict[str, Any]:
        if split:
            return pp.read_replicates(path, split, time=time, columns=columns, **options)
        return {path.stem: pp.read_series(path, time, columns, **options)}

    time = time and [int(name) if name.isdecimal() else name for name in time]
    time = time[0] if time and len(time) == 1 else time
    try:
        return read(time, columns)
    except InputError:
        others: list[Any] = (
            [(time.split(","), columns)] if isinstance(time, str) and "," in time else []
        )
        # A position in --observe counts among all the measurements, so it needs them all.
        others += (
            [(time, needed)] if needed and not (columns or any(map(str.isdecimal, needed))) else []
        )
        for attempt in others:
            with contextlib.suppress(JaxppError):
                return read(*attempt)
        raise
