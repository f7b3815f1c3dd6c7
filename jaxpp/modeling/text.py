"""Reading a text file whatever its encoding and line ends, and writing one atomically."""

import codecs
import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxpp.errors import FileError, InputError, MissingFileError, TooLargeError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def as_path(path: PathLike) -> Path:
    """`path` with ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


def is_device(name: str) -> bool:
    """Whether Windows takes a file of this name, in any folder, for a device."""
    return bool(re.fullmatch(r"con|prn|aux|nul|(com|lpt)[0-9¹²³]", name, re.I))


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's content, refused at once if it is longer than `limit` bytes."""
    try:
        with as_path(path).open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise MissingFileError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}.") from None
    if len(content) > limit:
        raise TooLargeError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    return content


def decode(content: bytes, path: PathLike, encoding: str | None = None) -> str:
    """Text with LF line ends and no byte-order mark."""
    try:
        name = encoding or encoding_of(content)
        text = content.decode(name, "replace" if name == "utf-8" and not encoding else "strict")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} cannot be decoded ({error}). Save it as UTF-8.") from None
    text = text.rstrip("\x1a\0")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"(?<!\r)\r++\n", "\n", text.replace("\ufeff", "")).replace("\r", "\n")


def _foreign_lines(content: bytes) -> list[bytes]:
    """All of a small file, and of a large one enough of the lines that tell its encoding."""
    if len(content) < 100_000:
        return [content]
    return [line[:5000] for line in content.splitlines() if not line.isascii()][:500]


def encoding_of(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:2000]
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return name
    trial = content.decode("utf-8", "replace")
    if 2 * trial.count("\ufffd") <= len(trial) - len(trial.encode("ascii", "ignore")):
        return "utf-8"  # but for a stray byte at most, which then shows as a replacement mark
    # Lone accented letters among ASCII are Western; detection needs whole words to be reliable.
    if not re.search(rb"[\x80-\xff]{3}", content):
        with contextlib.suppress(UnicodeDecodeError):
            content.decode("cp1252")
            return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(b"\n".join(_foreign_lines(content))).best()
    return best.encoding if best else "latin-1"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path to write to, which replaces `path` only once the write has succeeded."""
    target = as_path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}.part{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise FileError(
            f"{path} cannot be written: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def as_text(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula; an apostrophe keeps it text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@", "'"))
    return (
        f"'{cell}" if risky or (isinstance(cell, str) and cell.startswith(("\t", "\r"))) else cell
    )
