"""The model that is explored, as its file has it now."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpp.engine.options import positive, whole
from jaxpp.errors import InputError, JaxppError, TooLargeError
from jaxpp.explore.scene import Scene, Setup, State, usual_length
from jaxpp.explore.sliders import sliders_for
from jaxpp.modeling.language.files import files_named_in
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.tracing.checking import unchecked

MOST_MEMBERS = 20_000


class Source(NamedTuple):
    """Where the model comes from."""

    load: Callable[[], Model]
    path: Path | None = None  # to watch
    code: str | None = None  # the Python that gives it

    def stamp(self) -> Any:
        """What changes when the file is saved, or one that it names."""
        if self.path is None or (own := _stamp(self.path)) is None:
            return None
        return own, *map(_stamp, _named_in(self.path, own))


def _stamp(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        return (own := path.stat()).st_mtime_ns, own.st_size
    return None


@functools.lru_cache(maxsize=8)
def _named_in(path: Path, stamp: tuple[int, int]) -> list[Path]:
    """It is read once for each `stamp`. A faulty file is reported when it is loaded."""
    with contextlib.suppress(JaxppError, OSError):
        return files_named_in(path)
    return []


class Opened(NamedTuple):
    scene: Scene
    state: State


@unchecked
def _opened(model: Model, setup: Setup) -> Opened:
    """With its first runs made, so that a model that cannot run is refused here."""
    if whole(setup.members, "members", 0) > MOST_MEMBERS:
        raise TooLargeError(f"members is {setup.members:,}; the limit is {MOST_MEMBERS:,}.")
    if model.batch:
        raise InputError("explore takes one web of a batch, as in model.member(0).")
    if model.initial is None:
        model = model.with_initial(np.ones(len(model.species)))
    scene = Scene(model, sliders_for(model, setup.ranges), setup)
    length = usual_length(model) if setup.t is None else positive(setup.t, "t")
    state = State({one.name: one.value for one in scene.sliders}, length, [])
    scene.runs(state)
    return Opened(scene, state)


@contextlib.contextmanager
def reported(tell: Callable[[str], None]) -> Iterator[None]:
    """A worker outlives whatever goes wrong, and the view is told of it."""
    try:
        yield
    except JaxppError as error:
        tell(str(error))
    except Exception as error:
        tell(f"This failed in jaxpp itself ({type(error).__name__}: {str(error)[:200]}).")


class Edition(NamedTuple):
    """The last good model, and what is wrong with the file of that `stamp`."""

    first: Opened
    version: int
    stamp: Any
    problem: str = ""


class Editions:
    """The views of one source share it, so that each saved file is loaded once."""

    def __init__(self, source: Source, setup: Setup) -> None:
        self.source, self.setup, self._loading = source, setup, threading.Lock()
        stamp = source.stamp()
        self.last = Edition(_opened(checked_model(source.load()), setup), 0, stamp)

    def current(self) -> Edition:
        """It waits while a changed file is loaded and compiled."""
        with self._loading:
            if (stamp := self.source.stamp()) != self.last.stamp:
                with reported(functools.partial(self._keep_the_last_good, stamp)):
                    self.last = Edition(self._reloaded(), self.last.version + 1, stamp)
            return self.last

    def _keep_the_last_good(self, stamp: Any, text: str) -> None:
        problem = f"{text} The last good model is still shown."
        self.last = self.last._replace(stamp=stamp, problem=problem)

    def _reloaded(self) -> Opened:
        model, given = self.source.load(), self.setup.ranges or {}
        ranges = {name: ends for name, ends in given.items() if name in model.constants}
        return _opened(model, self.setup._replace(ranges=ranges))
