"""The view in a browser, served to this machine alone."""

import asyncio
import contextlib
import json
import webbrowser
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tornado import httpserver, netutil, web, websocket

from jaxpp.errors import InputError
from jaxpp.explore.editions import Editions, Source
from jaxpp.explore.messages import Message
from jaxpp.explore.scene import Setup
from jaxpp.explore.session import Session

_LOOPBACK = "127.0.0.1"
_FILES = {
    "": ("page.html", "text/html"),
    "page.js": ("page.js", "text/javascript"),
    "view.js": ("view.js", "text/javascript"),
    "view.css": ("view.css", "text/css"),
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; connect-src 'self'; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_LARGEST_MESSAGE = 2**20  # bytes


class _Local(web.RequestHandler):
    """Another site's page can reach this port, by its own name or by ours. Both are refused."""

    def prepare(self) -> None:
        hosts, headers = self.settings["hosts"], self.request.headers
        origin = headers.get("Origin", f"http://{self.request.host}")
        is_foreign = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        is_foreign &= headers.get("Sec-Fetch-Dest") != "document"  # a link to the page does no harm
        if self.request.host not in hosts or origin != f"http://{self.request.host}" or is_foreign:
            raise web.HTTPError(403)

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")


class _File(_Local):
    def get(self, name: str) -> None:
        if name not in _FILES:
            raise web.HTTPError(404)
        file, kind = _FILES[name]
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.write(Path(__file__).with_name(file).read_bytes())


class _Socket(_Local, websocket.WebSocketHandler):
    session: Session | None = None

    def open(self, *_: str, **__: str) -> None:
        loop = asyncio.get_running_loop()

        def write(text: str) -> None:
            with contextlib.suppress(websocket.WebSocketClosedError):
                self.write_message(text).add_done_callback(lambda sent: sent.exception())

        def send(message: Message) -> None:
            with contextlib.suppress(RuntimeError):  # the loop has ended
                loop.call_soon_threadsafe(write, json.dumps(message))

        self.set_nodelay(True)
        self.session = self.settings["begin"](send)
        self.settings["sessions"].add(self.session)

    def on_message(self, message: str | bytes) -> None:
        with contextlib.suppress(ValueError, RecursionError):
            if self.session:
                self.session.receive(json.loads(message))

    def on_close(self) -> None:
        if self.session:
            self.session.close()
            self.settings["sessions"].discard(self.session)


def serve(
    source: Source, setup: Setup, port: int, browser: bool, announce: Callable[[str], Any]
) -> None:
    """Until Ctrl-C. Each page that is opened has sliders of its own."""
    try:
        sockets = netutil.bind_sockets(port, _LOOPBACK)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Port {port} cannot be used ({error}). Choose another, or none."
        ) from None
    port, editions, sessions = sockets[0].getsockname()[1], Editions(source, setup), set[Session]()
    application = web.Application(
        [("/socket", _Socket), ("/(.*)", _File)],
        hosts={f"{name}:{port}".removesuffix(":80") for name in (_LOOPBACK, "localhost")},
        begin=lambda send: Session(editions, send),
        sessions=sessions,
        websocket_max_message_size=_LARGEST_MESSAGE,
        log_function=lambda handler: None,
    )

    async def run() -> None:
        httpserver.HTTPServer(application).add_sockets(sockets)
        announce(address := f"http://{_LOOPBACK}:{port}/")
        if browser:
            webbrowser.open(address)
        await asyncio.Event().wait()

    try:
        asyncio.run(run())
    finally:
        for session in list(sessions):
            session.close()
