"""Ensembles of predator-prey models in JAX: who survives, on what attractor, for which parameters.

`__init__.pyi` lists the public names. Each is imported when it is first used,
so that the command line starts quickly.
"""

import importlib
import re
import sys
import types
from pathlib import Path
from typing import Any

from jaxpp import _environment
from jaxpp._version import __version__ as __version__

_environment.configure()

_LIST = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import \(?\s*(\w+)", _LIST, re.M)}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxpp' has no attribute {name!r}")
    with _environment.without_collecting():
        if name in ("models", "responses", "forms", "webs"):
            return importlib.import_module(f"{_HOMES[name]}.{name}")
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)


class _Package(types.ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing one of these folders must not hide the function of the same name.
        if not (name in ("criteria", "explore") and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
