"""Compiled code on disk, in the user's cache folder. Trouble with the folder only costs time."""

import contextlib
import hashlib
import json
import os
import secrets
import stat
from pathlib import Path
from typing import Any

LARGEST_FOLDER = 2**28
_SUFFIX = ".kernel-cache"


def folder() -> Path:
    return Path(os.environ.get("JAXPP_CACHE_DIR") or _usual_folder())


def _usual_folder() -> Path:
    try:
        import platformdirs
    except ImportError:  # as in a checkout that was never installed
        return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxpp")
    return Path(platformdirs.user_cache_dir("jaxpp"))


def _seal(key: str, content: bytes) -> bytes:
    """It covers the key, so that an entry under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_trusted(status: os.stat_result) -> bool:
    """An entry is run as code, so nobody else may have been able to write it."""
    if not stat.S_ISREG(status.st_mode) or status.st_size > LARGEST_FOLDER:
        return False
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _without_waiting(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def read(key: str) -> tuple[Any, bytes] | None:
    """The description and the code that `write` was given, if they are there and whole."""
    path = folder() / (key + _SUFFIX)
    try:
        with open(path, "rb", opener=_without_waiting) as file:
            content = file.read() if _is_trusted(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    if content[:32] != _seal(key, content[32:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries unused for longest go first
    description, _, code = content[32:].partition(b"\n")
    return json.loads(description), code


def write(key: str, description: Any, code: bytes) -> None:
    """Add or replace an entry. `description` is anything that JSON can hold."""
    content, home = json.dumps(description).encode() + b"\n" + code, folder()
    scratch, path = (home / (name + _SUFFIX) for name in (secrets.token_hex(8), key))
    try:
        home.mkdir(0o700, parents=True, exist_ok=True)
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_seal(key, content) + content)
        if path.is_dir() and not path.is_symlink():
            path.rmdir()
        scratch.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            scratch.unlink()
    trim()


def trim() -> None:
    """Keep the folder within its bound. Only files that jaxpp or JAX named are touched."""
    entries = []
    with contextlib.suppress(OSError):
        for pattern in (f"*{_SUFFIX}", "jit_*-cache", "?" * 64 + ".trace"):
            for path in folder().glob(pattern):
                with contextlib.suppress(OSError):
                    status = path.stat()
                    entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > LARGEST_FOLDER:
            with contextlib.suppress(OSError):
                path.unlink()
