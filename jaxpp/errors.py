"""Everything jaxpp raises on purpose."""

import difflib
import sys
import traceback
import unicodedata
from collections.abc import Iterable


class JaxppError(Exception):
    """The base of every error that jaxpp raises on purpose.

    Its message names the cause and the fix. Bad input is a `ValueError` too, an unknown name a
    `KeyError`, and a file that cannot be used an `OSError`.

    Example:
        >>> import jaxpp as pp
        >>> try:
        ...     pp.models.lotka_volterra.index("pray")
        ... except pp.JaxppError as error:
        ...     print(error)
        Unknown species 'pray'. Did you mean 'prey'? Known: prey, predator.
    """


class InputError(JaxppError, ValueError):
    """A value, a shape or the content of a file cannot be used."""


class UnknownNameError(InputError, KeyError):
    """A parameter, species, scenario, column or option does not exist."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would wrap the message in quotes


class UnknownAttributeError(UnknownNameError, AttributeError):
    """An unknown name that was asked for as an attribute."""


class TooLargeError(InputError):
    """A request is past a stated limit."""


class NotCompilableError(InputError):
    """jaxpp's own compiler cannot compile something. The message names it."""


class NotFoundError(InputError):
    """A search ended without what it looked for. The message says what it found instead."""


class FileError(JaxppError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file does not exist."""


class DamagedFileError(FileError, ValueError):
    """A file is not what its name promises."""


class WorkerError(JaxppError, RuntimeError):
    """An executor could not finish a chunk."""


class DeviceError(JaxppError, RuntimeError):
    """A GPU can no longer be used by this process."""


class JaxppWarning(UserWarning):
    """Input was used, but not quite as it stood, or an answer is in doubt.

    Example:
        >>> import jaxpp as pp
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     run = pp.simulate(pp.Model(lambda t, x, p: x * (1 - x), species=["N"]), [0.1], 1)
        >>> caught[0].category is pp.JaxppWarning
        True
    """


def callers_level() -> int:
    """The first frame outside jaxpp, so that each line of a user's program warns once."""
    frames = enumerate(traceback.walk_stack(sys._getframe(1)), 1)
    theirs = (
        n
        for n, (f, _) in frames
        if not f.f_globals.get("__name__", "").startswith(("jaxpp.", "contextlib"))
    )
    return next(theirs, 1)


def _spelled_out(name: str) -> str:
    letters = (
        unicodedata.name(c, c).split()[-1] if "GREEK" in unicodedata.name(c, "") else c
        for c in name
    )
    return "".join(letters).lower().replace("lamda", "lambda")


def suggestion(name: object, known: Iterable[str]) -> str:
    """The nearest known name, and the list of them."""
    names = list(known)
    if not names:
        return "There are none."
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    by_spelling = {_spelled_out(n): n for n in names}
    near = difflib.get_close_matches(_spelled_out(str(name)[:100]), by_spelling, 1, 0.5)
    return (f"Did you mean {by_spelling[near[0]]!r}? " if near else "") + f"Known: {listed}."


def unknown(what: str, name: object, known: Iterable[str]) -> UnknownNameError:
    """The error for a name that does not exist."""
    return UnknownNameError(f"Unknown {what} {str(name)[:100]!r}. {suggestion(name, known)}")
