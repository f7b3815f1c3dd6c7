"""`jaxpp read`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common, reading

_ROWS_SHOWN = 5
_FACTS = ("t", "y", "names", "origin", "labels", "notes")


def read(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV, text or xlsx.")],
    time: reading.Time = None,
    columns: reading.Columns = None,
    where: reading.Where = None,
    by: reading.By = None,
    split: reading.Split = None,
    repeats: reading.Repeats = None,
    dates: reading.Dates = None,
    century: reading.Century = None,
    decimal: reading.Decimal = None,
    separator: reading.Separator = None,
    header: reading.Header = None,
    sheet: reading.Sheet = None,
    encoding: reading.Encoding = None,
    missing: reading.Missing = None,
    across: reading.Across = None,
    step: reading.Step = None,
    as_json: common.AsJson = False,
) -> None:
    """Show how a file of measurements is understood."""
    given = dict(
        time=time, columns=columns, where=where, by=by, split=split, repeats=repeats, dates=dates,
        century=century, decimal=decimal, separator=separator, header=header, sheet=sheet,
        encoding=encoding, missing=missing, across=across, step=step,
    )  # fmt: skip
    found = reading.series_in(path, given, [])
    facts = {name: {key: getattr(own, key) for key in _FACTS} for name, own in found.items()}
    summary = "\n\n".join(
        f"{name}: {series}\n{_first_rows(series)}" for name, series in found.items()
    )
    common.report(summary, {"series": facts} if split else facts[path.stem], [], as_json)


def _first_rows(series: Any) -> str:
    from jaxpp.results.base import table

    rows = ([f"{value:.10g}" for value in (t, *y)] for t, y in zip(series.t, series.y))
    return "\n".join(["It begins:", *table(("t", *series.names), rows, _ROWS_SHOWN)])
