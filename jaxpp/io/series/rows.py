"""What text files and workbooks are both read into, and the limits on their size."""

import re
from typing import NamedTuple

from jaxpp.errors import TooLargeError

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
COMMENT = re.compile(r'\s*"?(#(?![Nn]/?[AaVv]\b)|%|//)+\s*')
SAMPLE = 300  # rows, or cells of a row, that are enough to tell a file's form


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def within_limit(count: int) -> None:
    if count > MAX_CELLS:
        raise TooLargeError(
            f"The table has more than the limit of {MAX_CELLS:,} cells. Split or thin it."
        )


def clean(cell: str) -> str:
    return " ".join(cell.replace("\u200b", "").split())
