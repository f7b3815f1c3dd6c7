"""`jaxpp compare`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxpp.cli import common

_FACTS = (
    "best",
    "names",
    "aicc",
    "delta",
    "weights",
    "log_likelihood",
    "unknowns",
    "doubtful",
    "remarks",
)


def compare(
    fits: Annotated[
        list[Path], typer.Argument(metavar="FIT...", help="JSON files that `jaxpp fit` wrote.")
    ],
    as_json: common.AsJson = False,
) -> None:
    """Rank fits of the same data by AICc."""
    import jaxpp as pp

    distinct = len({path.stem for path in fits}) == len(fits)
    ranking = pp.compare({path.stem if distinct else str(path): pp.load(path) for path in fits})
    common.report(str(ranking), {key: getattr(ranking, key) for key in _FACTS}, [], as_json)
