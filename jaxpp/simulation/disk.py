"""What a store needs of the disk: one writer at a time, and writes that outlast a power cut."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxpp.errors import FileError, JaxppWarning


class InUseError(FileError):
    """Another process is writing the store."""


def sync(paths: Iterable[Path], root: Path) -> None:
    """Return once the files are on the disk, with every folder from theirs up to `root`."""
    files = list(paths)
    for path in files:
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    for folder in {f for path in files for f in path.parents if f.is_relative_to(root)}:
        with contextlib.suppress(OSError):  # not every system can open or sync a folder
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, 2**30, os.SEEK_SET)  # past the end, where it keeps no reader out
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def sole_writer(store: Path, token: Path) -> Iterator[None]:
    """Lock `token`, a file that is never replaced. The system unlocks it if the process dies."""
    with token.open("rb+") as file:
        try:
            _lock(file.fileno())
        except (BlockingIOError, PermissionError):
            raise InUseError(
                f"{store} is in use: another process is writing it. Wait for that to end, or "
                "choose another path."
            ) from None
        except OSError:
            message = f"{store} is on a disk without locks. Let no other process write it."
            warnings.warn(message, JaxppWarning, stacklevel=1)
        yield
