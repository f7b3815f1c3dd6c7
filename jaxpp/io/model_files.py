"""`load_model`: a model file, with the measurements that its tables name."""

from typing import Any

from jaxpp.modeling.language.files import read_model
from jaxpp.modeling.model import Model
from jaxpp.modeling.text import PathLike


def _read_series(path: PathLike, **options: Any) -> Any:
    from jaxpp.io.series.reader import read_series  # few models need it

    return read_series(path, **options)


def load_model(path: PathLike) -> Model:
    """Read a model file. Its expressions go through a whitelist and never run as Python."""
    return read_model(path, _read_series)
