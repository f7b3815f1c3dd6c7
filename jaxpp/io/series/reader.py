"""`read_series`: a table of observations, as ecologists save them."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxpp._environment import without_collecting
from jaxpp.errors import FileError, JaxppError, unknown
from jaxpp.fitting.series import Series
from jaxpp.io.series import cells
from jaxpp.io.series.clock import read_times
from jaxpp.io.series.columns import Columns
from jaxpp.io.series.grids import read_grid
from jaxpp.io.series.measurements import read_values
from jaxpp.io.series.tables import find_table
from jaxpp.modeling.text import PathLike


@without_collecting()
def read_series(
    path: PathLike,
    time: Any = None,
    columns: Any = None,
    where: Mapping[Any, Any] | None = None,
    *,
    by: Any = None,
    repeats: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: Any = None,
    encoding: str | None = None,
    missing: Sequence[Any] = (),
) -> Series:
    """Read CSV, TSV, a white-space table or .xlsx (up to 20 MB) into `t` and `y` `(time, column)`.

    The options are needed only where a file is ambiguous, and the error then names the one to use.

    Args:
        time: the time column, by name or position; or its year, month and day columns.
        columns: those to keep; by default the numeric ones that are not labels.
        where: keep the rows with these values, as in `{"Treatment": "Mixture"}`.
        by: in long format, the column that names the species.
        repeats: "keep" or "mean", for several rows at one time.
        dates: "dmy", "mdy" or "ymd". Dates become days since the earliest.
        header: the header's line, counted from 1; 0 if there is none.
        missing: more spellings of a missing value.
    """
    for name, value, choices in (
        ("repeats", repeats, ("keep", "mean")),
        ("dates", dates, cells.ORDERS),
        ("decimal", decimal, ".,"),
    ):
        if value is not None and value not in tuple(choices):
            raise unknown(f"value of {name}", value, choices)
    try:
        table = find_table(read_grid(path, sheet, separator, encoding), header)
        reader = Columns(
            table,
            decimal,
            {
                str(text)
                for text in ([missing] if isinstance(missing, str | int | float) else missing)
            },
        )
        reader.keep_rows(where or {})
        t, origin, clock = read_times(reader, time, dates)
        wanted = [columns] if isinstance(columns, str | int) else columns
        return Series(*read_values(reader, t, clock, wanted, by, repeats), origin)
    except JaxppError as error:
        raise (
            error
            if isinstance(error, FileError) or str(error).startswith(str(path))
            else type(error)(f"{path}: {error}")
        ) from None
