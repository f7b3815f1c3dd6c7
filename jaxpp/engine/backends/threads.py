"""The threads on which compiled code runs."""

import contextlib
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from jaxpp.modeling.tracing.checking import unchecked


def outcome(future: Future) -> Any:
    """The result. A wait without an end can miss Ctrl-C, and on Windows always does."""
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(timeout=0.1)
    return future.result()


class _Workers:
    """Daemon threads, made as needed.

    Python cannot see Ctrl-C while it is in compiled code, so long work stays off the main thread.
    Unlike a ThreadPoolExecutor's, these threads do not hold up the interpreter's exit.
    """

    def __init__(self) -> None:
        self.tasks: queue.SimpleQueue = queue.SimpleQueue()
        self.idle = threading.Semaphore(0)

    def submit(self, task: Callable[[], Any]) -> Future:
        future: Future = Future()
        if not self.idle.acquire(blocking=False):
            threading.Thread(target=self.serve, daemon=True, name="jaxpp").start()
        self.tasks.put((task, future))
        return future

    def serve(self) -> None:
        while True:
            self.perform(*self.tasks.get())

    def perform(self, task: Callable[[], Any], future: Future) -> None:
        if not future.set_running_or_notify_cancel():
            self.idle.release()
            return
        try:
            result = unchecked(task)()
        except BaseException as error:
            self.idle.release()
            future.set_exception(error)
        else:
            self.idle.release()
            future.set_result(result)


WORKERS = _Workers()
if hasattr(os, "register_at_fork"):  # threads do not survive a fork
    os.register_at_fork(after_in_child=WORKERS.__init__)  # type: ignore[misc]
