"""A progress bar for terminals and notebooks, which short runs never show."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 1.0


def _in_notebook() -> bool:
    """A kernel must be running: a script may import ipykernel too."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and hasattr(get_shell(), "kernel")


def _has_display() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(choice: Any, total: int) -> Iterator[Callable[[int], None]]:
    """Yields `report(done)`. `choice` is True, False, None or a `(done, total)` callback."""
    if callable(choice):
        yield lambda done: choice(done, total)
    elif choice or (choice is None and _has_display()):
        bar = _NotebookBar(total) if _in_notebook() else _TerminalBar(total)
        timer = threading.Timer(_DELAY, bar.show)
        bar.show() if choice else timer.start()
        try:
            yield bar.update
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()
            bar.close()
    else:
        yield lambda done: None


class _TerminalBar:
    def __init__(self, total: int) -> None:
        from rich import progress
        from rich.console import Console

        columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
        self.bar = progress.Progress(*columns, console=Console(stderr=True), transient=True)
        self.task = self.bar.add_task("members", total=total)

    def show(self) -> None:
        self.bar.start()

    def update(self, done: int) -> None:
        self.bar.update(self.task, completed=done)

    def close(self) -> None:
        if self.bar.live.is_started:
            self.bar.stop()


class _NotebookBar:
    """A plain HTML element, so that no widget extension is needed."""

    def __init__(self, total: int) -> None:
        self.total, self.done = total, 0
        self.handle: Any = None

    def _repr_html_(self) -> str:
        bar = f'<progress max="{self.total}" value="{self.done}"></progress>'
        return f"{bar} {self.done:,} of {self.total:,} members"

    def __repr__(self) -> str:
        return f"{self.done:,} of {self.total:,} members"

    def show(self) -> None:
        self.handle = sys.modules["IPython.display"].display(self, display_id=True)

    def update(self, done: int) -> None:
        self.done = done
        self.close()

    def close(self) -> None:
        if self.handle is not None:
            self.handle.update(self)
