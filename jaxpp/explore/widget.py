"""The view in a notebook."""

from pathlib import Path
from typing import Any

import anywidget

from jaxpp.explore.editions import Editions, Source
from jaxpp.explore.scene import Setup
from jaxpp.explore.session import Session
from jaxpp.modeling.model import Model


class Explorer(anywidget.AnyWidget):
    """Its messages go by the notebook's own channel, so it needs no port."""

    _esm = Path(__file__).with_name("view.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("view.css").read_text(encoding="utf-8")
    _session: Session | None = None

    def __init__(self, source: Source, setup: Setup) -> None:
        editions = Editions(source, setup)
        super().__init__()
        session = self._session = Session(editions, self.send)
        self.on_msg(lambda _, message, buffers: session.receive(message))

    @property
    def model(self) -> Model:
        """With the values that the sliders have now."""
        assert self._session is not None
        scene, state = self._session.now
        return scene.model.with_params(state.values)

    def close(self, *_: Any) -> None:
        if self._session:
            self._session.close()
        super().close()
