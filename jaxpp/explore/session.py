"""One view's conversation: its newest state is computed, and older ones are dropped."""

import base64
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxpp.engine.options import positive, whole
from jaxpp.errors import InputError, JaxppError, TooLargeError
from jaxpp.explore import errands, exports, messages
from jaxpp.explore.messages import Message
from jaxpp.explore.scene import Scene, Setup, State, usual_length
from jaxpp.explore.sliders import sliders_for
from jaxpp.modeling.language.files import files_named_in
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.tracing.checking import unchecked

MOST_MEMBERS = 20_000
_WATCH = 0.2  # seconds between two looks at the model's file
Work = TypeVar("Work")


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


class Newest(Generic[Work]):
    """A thread that does the newest of the work that it is given, and none of the rest."""

    def __init__(self, do: Callable[[Work], None]) -> None:
        self._do, self._waiting, self._is_closed = unchecked(do), list[Work](), False
        self._changed = threading.Condition()
        threading.Thread(target=self._serve, daemon=True).start()

    def put(self, work: Work) -> None:
        with self._changed:
            self._waiting[:] = [work]
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._is_closed)
                if self._is_closed:
                    return
                work = self._waiting.pop()
            self._do(work)


class Opened(NamedTuple):
    scene: Scene
    state: State


@unchecked
def opened(source: Source, setup: Setup) -> Opened:
    """With its first runs made, so that a model that cannot run is refused here."""
    model = checked_model(source.load())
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


class Session:
    """`send` may be called from any thread. `receive` returns at once."""

    def __init__(
        self,
        source: Source,
        setup: Setup,
        first: Opened,
        send: Callable[[Message], None],
        stamp: Any,
    ) -> None:
        self.source, self.setup, self.send = source, setup, send
        self.first, self.now, self.version = first, first, 0
        self._latest: Any = None  # the view's name for its newest state
        self._problem, self._errands = "", dict[str, errands.Errand]()
        self._closed = threading.Event()
        self._frames, self._points = Newest(self._show), Newest(self._show_equilibria)
        self._requests = Newest(self._answer)
        self._spares = Newest(self._compile_ahead)
        self._spares.put(first)
        if source.path:
            threading.Thread(target=self._watch, args=(stamp,), daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        for worker in (self._frames, self._points, self._requests, self._spares):
            worker.close()
        for errand in list(self._errands.values()):
            errand.cancel()

    def receive(self, message: Any) -> None:
        kind = message.get("type") if isinstance(message, dict) else None
        if kind == "hello":
            self._introduce()
        elif kind == "cancel":
            self._cancel(str(message.get("what")))
        elif kind is None or message.get("version") != self.version:
            return
        elif kind == "view":
            self._latest = message.get("id")
            self._frames.put(message)
        elif kind in ("verdict", "diagram"):
            self._begin(kind, message)
        elif kind in ("figure", "python", "toml"):
            self._requests.put(message)

    def _introduce(self) -> None:
        about = messages.of_the_model(self.first.scene, self.first.state.length)
        self.send(about | {"version": self.version})
        self.send({"type": "problem", "text": self._problem})

    def _if_current(self, asked: Message, answer: Message) -> None:
        if asked.get("id") == self._latest and asked["version"] == self.version:
            self.send(answer | {"id": self._latest})

    @contextlib.contextmanager
    def _reported(self, tell: Callable[[str], None]) -> Iterator[None]:
        """A worker outlives whatever goes wrong, and the view is told of it."""
        try:
            yield
        except JaxppError as error:
            tell(str(error))
        except Exception as error:
            tell(f"This failed in jaxpp itself ({type(error).__name__}: {str(error)[:200]}).")

    def _bound(self, message: Message) -> Opened:
        """Only a range that was typed needs another scene."""
        scene = self.now.scene
        state, sliders = messages.state_in(message, scene)
        if sliders != scene.sliders:
            scene, cloud = Scene(scene.model, sliders, self.setup), scene.cloud
            scene.cloud = cloud
            self._spares.put(Opened(scene, state))
        return Opened(scene, state)

    def _show(self, message: Message) -> None:
        with self._reported(
            lambda text: self._if_current(message, {"type": "refusal", "text": text})
        ):
            scene, state = now = self._bound(message)
            runs = scene.runs(state)
            if message["version"] == self.version:
                self.now = now
            if message.get("id") == self._latest:
                self._if_current(message, messages.of_the_runs(runs))
                self._points.put((message, now))

    def _show_equilibria(self, work: tuple[Message, Opened]) -> None:
        message, (scene, state) = work

        def tell(text: str) -> None:
            self._if_current(message, {"type": "equilibria", "points": [], "note": text})

        if message.get("id") == self._latest:
            with self._reported(tell):
                self._if_current(message, messages.of_the_equilibria(scene.equilibria(state)))

    def _compile_ahead(self, work: Opened) -> None:
        with contextlib.suppress(JaxppError):
            work.scene.compile_second_tries(work.state)

    def _answer(self, message: Message) -> None:
        kind = message["type"]
        with self._reported(lambda text: self.send({"type": "export", "kind": "", "data": text})):
            scene, state = self._bound(message)
            if kind == "figure":
                found, plane = None, [scene.model.index(name) for name in message.get("plane", ())]
                with contextlib.suppress(JaxppError):
                    found = scene.equilibria(state)
                png = exports.figure(
                    scene, scene.runs(state), state, found, plane, bool(message.get("log"))
                )
                data = base64.b64encode(png).decode()
            elif kind == "python":
                data = exports.python(scene, state, self.source.code)
            else:
                data = exports.model_file(scene, state)
            self.send({"type": "export", "kind": kind, "data": data})

    def _cancel(self, kind: str) -> None:
        if errand := self._errands.pop(kind, None):
            errand.cancel()

    def _begin(self, kind: str, message: Message) -> None:
        def deliver(answer: Message) -> None:
            self.send(answer | {"type": kind, "id": message.get("id")})

        self._cancel(kind)
        with self._reported(lambda text: deliver({"text": text})):
            state, sliders = messages.state_in(message, self.now.scene)
            model, spans = (
                self.now.scene.model.with_params(state.values),
                {s.name: (s.low, s.high) for s in sliders},
            )
            if kind == "verdict":
                self._errands[kind] = errands.Errand(errands.verdict, (model,), deliver)
            elif (name := message.get("along")) in spans:
                self._errands[kind] = errands.Errand(
                    errands.diagram, (model, name, spans[name]), deliver
                )

    def _watch(self, stamp: Any) -> None:
        """A file that is being written is read only once it has stood still for a look."""
        seen = stamp
        while not self._closed.wait(_WATCH):
            last, seen = seen, self.source.stamp()
            if seen == last != stamp:
                stamp = seen
                with self._reported(self._complain):
                    self._reload()

    def _complain(self, text: str) -> None:
        self._problem = f"{text} The last good model is still shown."
        self.send({"type": "problem", "text": self._problem})

    def _reload(self) -> None:
        names, given = self.source.load().constants, self.setup.ranges or {}
        ranges = {name: ends for name, ends in given.items() if name in names}
        self.first = self.now = opened(self.source, self.setup._replace(ranges=ranges))
        self.version, self._problem = self.version + 1, ""
        for kind in list(self._errands):
            self._cancel(kind)
        self._introduce()
        self._spares.put(self.first)
