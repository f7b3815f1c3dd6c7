"""The public names, and the sections of their docstrings."""

import inspect
import re
from typing import Any

import jaxpp as pp
from jaxpp import solvers


def _functions_of(module: Any) -> list[str]:
    found = inspect.getmembers(module, inspect.isfunction)
    return [name for name, one in found if one.__module__ == module.__name__ and name[0] != "_"]


def objects() -> dict[str, Any]:
    """Every public function and class, by the name that a user writes."""
    own = {f"pp.{name}": getattr(pp, name) for name in pp.__all__}
    inside = {
        "pp.responses": (pp.responses, _functions_of(pp.responses)),
        "pp.webs": (pp.webs, pp.webs.__all__),
        "pp.forms": (pp.forms, _functions_of(pp.forms)),
        "pp.models": (pp.models, ["get", "generalized_lotka_volterra"]),
        "jaxpp.solvers": (solvers, solvers.__all__),
    }
    return {name: one for name, one in own.items() if callable(one)} | {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, (module, names) in inside.items()
        for name in names
    }


def sections(one: Any) -> dict[str, str]:
    """Of a docstring that its author wrote: not one that is inherited, or made by `dataclass`."""
    text = inspect.cleandoc(one.__doc__ or "")
    if text.startswith(f"{one.__name__}("):
        return {}
    parts = re.split(r"^(Args|Attributes|Returns|Method|Example):\n", text, flags=re.M)
    return {"Summary": parts[0], **dict(zip(parts[1::2], parts[2::2]))} if text else {}


def methods(cls: type) -> dict[str, Any]:
    """Those that are for users, which is to say those with an example."""
    found = inspect.getmembers(cls, inspect.isfunction)
    return {name: one for name, one in found if name[0] != "_" and "Example" in sections(one)}
