"""`explore`."""

import importlib
import os
from types import ModuleType
from typing import Any

from jaxpp.errors import InputError
from jaxpp.explore.editions import Source
from jaxpp.explore.scene import Setup
from jaxpp.io.model_files import load_model
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.text import PathLike, as_path


def carrier(name: str) -> ModuleType:
    """The module "widget" or "server", whose library comes with an extra."""
    try:
        return importlib.import_module(f"jaxpp.explore.{name}")
    except ModuleNotFoundError as error:
        raise InputError(
            f"explore needs {error.name}. Install jaxpp with the extra explore."
        ) from None


def explore(
    model: Model | PathLike,
    ranges: Any = None,
    *,
    t: float | None = None,
    members: int = 1000,
    extinct_below: Any = None,
) -> Any:
    """Sliders for a model's parameters in a notebook, with pictures that follow them.

    Args:
        model: a `Model`, or the path of a model file, which is read again whenever it is saved.
        ranges: the lowest and the highest value of some sliders, by name. They can be typed too.
        t: the length of the runs; by default some tens of the model's typical times.
        members: the size of the cloud of starts.
        extinct_below: as for `simulate`.

    Returns:
        A widget, which a notebook shows. Its `model` has the values that the sliders have now.

    Method:
        The model's structure is derived for the sliders' whole ranges, so that no move compiles.

    Example:
        >>> import jaxpp as pp
        >>> view = pp.explore(pp.models.rosenzweig_macarthur, {"K": (0.5, 6)})
        >>> view.model.params["K"]
        3.0
        >>> view.close()
    """
    if isinstance(model, str | os.PathLike):
        path = as_path(model)
        source = Source(lambda: load_model(path), path, f"pp.load_model({str(path)!r})")
    else:
        given = checked_model(model)
        source = Source(lambda: given)
    return carrier("widget").Explorer(source, Setup(ranges, t, members, extinct_below))
