"""One view's conversation: its newest state is computed, and older ones are dropped."""

import base64
import contextlib
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from jaxpp.errors import JaxppError
from jaxpp.explore import errands, exports, messages
from jaxpp.explore.editions import Editions, Opened, reported
from jaxpp.explore.messages import Message
from jaxpp.explore.scene import Scene
from jaxpp.modeling.tracing.checking import unchecked

_WATCH = 0.2  # seconds between two looks at the model's file
Work = TypeVar("Work")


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


class Session:
    """`send` may be called from any thread. `receive` returns at once."""

    def __init__(self, editions: Editions, send: Callable[[Message], None]) -> None:
        self.editions, self.send = editions, send
        self.edition = editions.last
        self.now = self.edition.first
        self._latest: Any = None  # the view's name for its newest state
        self._errands = dict[str, errands.Errand]()
        self._closed, self._turning = threading.Event(), threading.Lock()
        self._frames, self._points = Newest(self._show), Newest(self._show_equilibria)
        self._requests, self._greetings = Newest(self._answer), Newest(self._catch_up)
        self._spares = Newest(self._compile_ahead)
        self._spares.put(self.now)
        if editions.source.path:
            threading.Thread(target=self._watch, daemon=True).start()

    @property
    def version(self) -> int:
        return self.edition.version

    def close(self) -> None:
        self._closed.set()
        for worker in (self._frames, self._points, self._requests, self._greetings, self._spares):
            worker.close()
        for errand in list(self._errands.values()):
            errand.cancel()

    def receive(self, message: Any) -> None:
        kind = message.get("type") if isinstance(message, dict) else None
        if kind == "hello":
            self._greetings.put(True)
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

    def _catch_up(self, is_new: bool) -> None:
        """Tell the view of the file as it is now. A new view is never shown an older one."""
        with self._turning:
            before, edition = self.edition, self.editions.current()
            if edition.version != before.version:
                self.now = edition.first
                for kind in list(self._errands):
                    self._cancel(kind)
                self._spares.put(edition.first)
            self.edition, (scene, state) = edition, edition.first
            if is_new or edition.version != before.version:
                self.send(messages.of_the_model(scene, state.length) | {"version": self.version})
            self.send({"type": "problem", "text": edition.problem})

    def _if_current(self, asked: Message, answer: Message) -> None:
        if asked.get("id") == self._latest and asked["version"] == self.version:
            self.send(answer | {"id": self._latest})

    def _bound(self, message: Message) -> Opened:
        """Only a range that was typed needs another scene."""
        scene = self.now.scene
        state, sliders = messages.state_in(message, scene)
        if sliders != scene.sliders:
            scene, cloud = Scene(scene.model, sliders, scene.setup), scene.cloud
            scene.cloud = cloud
            self._spares.put(Opened(scene, state))
        return Opened(scene, state)

    def _show(self, message: Message) -> None:
        with reported(lambda text: self._if_current(message, {"type": "refusal", "text": text})):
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
            with reported(tell):
                self._if_current(message, messages.of_the_equilibria(scene.equilibria(state)))

    def _compile_ahead(self, work: Opened) -> None:
        with contextlib.suppress(JaxppError):
            work.scene.compile_second_tries(work.state)

    def _answer(self, message: Message) -> None:
        kind = message["type"]
        with reported(lambda text: self.send({"type": "export", "kind": "", "data": text})):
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
                data = exports.python(scene, state, self.editions.source.code)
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
        with reported(lambda text: deliver({"text": text})):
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

    def _watch(self) -> None:
        """A file that is being written is read only once it has stood still for a look."""
        seen = self.edition.stamp
        while not self._closed.wait(_WATCH):
            last, seen = seen, self.editions.source.stamp()
            if seen == last != self.edition.stamp:
                self.send({"type": "loading"})
                self._catch_up(False)
