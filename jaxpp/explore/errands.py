"""The verdict and the bifurcation diagram, each in a process of its own.

So they hold up no slider, and cancelling one ends its work at once.
"""

import base64
import io
import json
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from jaxpp.errors import InputError, JaxppError
from jaxpp.modeling.model import Model

_DPI = 130


def verdict(model: Model) -> dict[str, Any]:
    from jaxpp.analysis.permanence.persistence import persistence

    found = persistence(model, seed=1)
    return {"text": str(found)}


def diagram(model: Model, name: str, span: tuple[float, float]) -> dict[str, Any]:
    """With the shares of the picture's width and height between which its axes lie."""
    from jaxpp.analysis.continuation.diagram import continuation
    from jaxpp.plots.dispatch import plot

    has_totals = len(model.without_noise().conserved({name: np.array(span)})) > 0
    if has_totals and model.start and name in model.start.reads:
        raise InputError(f"{name} sets the start's totals, and a diagram holds those fixed.")
    found = continuation(model, name, span, totals_from=model.initial if has_totals else None)
    figure, picture = plot(found), io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DPI)
    boxes = [ax.get_position() for ax in figure.axes]
    return {
        "text": str(found),
        "image": base64.b64encode(picture.getvalue()).decode(),
        "span": span,
        "box": [
            boxes[0].x0,
            boxes[0].x1,
            1 - max(b.y1 for b in boxes),
            1 - min(b.y0 for b in boxes),
        ],
    }


class Errand:
    """Runs `task(*arguments)`, and gives its answer to `deliver` unless it was cancelled."""

    def __init__(
        self, task: Callable[..., Any], arguments: tuple[Any, ...], deliver: Callable[[Any], None]
    ) -> None:
        work, self.is_cancelled = cloudpickle.dumps((task, arguments)), False
        environment = os.environ | {
            "MPLBACKEND": "Agg",
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        }
        pipes: Any = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        command = [sys.executable, "-P", "-c", f"from {__name__} import main; main()"]
        self.process = subprocess.Popen(command, env=environment, **pipes)
        threading.Thread(target=self._wait, args=(work, deliver), daemon=True).start()

    def _wait(self, work: bytes, deliver: Callable[[Any], None]) -> None:
        printed, errors = self.process.communicate(work)
        if self.is_cancelled:
            return
        if self.process.returncode:
            cause = errors.decode(errors="replace").strip().rpartition("\n")[2]
            deliver({"text": f"It failed. {cause[:300]}"})
        else:
            deliver(json.loads(printed.splitlines()[-1]))

    def cancel(self) -> None:
        self.is_cancelled = True
        self.process.kill()


def main() -> None:
    """The child. What it reads is what its own parent has pickled."""
    if hasattr(os, "nice"):
        os.nice(10)
    task, arguments = cloudpickle.loads(sys.stdin.buffer.read())
    with warnings.catch_warnings(record=True) as caught:
        try:
            answer = task(*arguments)
        except JaxppError as error:
            answer = {"text": str(error)}
    answer["text"] = "\n".join([answer["text"], *dict.fromkeys(str(one.message) for one in caught)])
    print(f"\n{json.dumps(answer)}", flush=True)
    os._exit(0)
