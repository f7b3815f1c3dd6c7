"""The manual's Markdown files, and the blocks, links and headings in them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "notebooks" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]
_FENCED = re.compile(r"^```(\w+) ?(\w*)\n(.*?)^```$", re.S | re.M)


@dataclass(frozen=True)
class Block:
    language: str
    note: str  # "untested" for code that is not run, "varies" for an output that chance moves
    text: str
    span: tuple[int, int]  # of the text, in the page


@dataclass(frozen=True)
class Example:
    """A block to run or to save, and the block right under it that shows what it prints."""

    source: Block
    output: Block | None


def examples(page: str) -> Iterator[Example]:
    found = [Block(*match.groups(), match.span(3)) for match in _FENCED.finditer(page)]
    for block, below in zip(found, [*found[1:], None]):
        if block.language in ("python", "sh", "toml", "csv") and block.note != "untested":
            is_output = below and below.language in ("text", "math")
            is_adjacent = below and page[block.span[1] : below.span[0]].startswith("```\n\n```")
            yield Example(block, below if is_output and is_adjacent else None)


def prose(page: str) -> str:
    return _FENCED.sub("", page)


def links(page: str) -> list[str]:
    """The targets of its links and pictures."""
    return re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))


def anchors(page: str) -> set[str]:
    """Those of its headings, as GitHub and MyST make them."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings}
