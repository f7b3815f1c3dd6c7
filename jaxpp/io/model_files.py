"""`load_model`: a model file, with the measurements that its tables name."""

from typing import Any

from jaxpp.modeling.language.files import read_model
from jaxpp.modeling.model import Model
from jaxpp.modeling.text import PathLike


def _read_series(path: PathLike, **options: Any) -> Any:
    from jaxpp.io.series.reader import read_series  # few models need it

    return read_series(path, **options)


def _read_web(path: PathLike, **options: Any) -> Any:
    from jaxpp.io.webs.reader import read

    return read(path, **options)


def load_model(path: PathLike) -> Model:
    r"""Read a model file.

    Its expressions go through jaxpp's own parser, and never run as Python.

    Args:
        path: a TOML file with `[growth]` or `[derivatives]`, and any `[parameters]`, `[initial]`,
            `[definitions]`, `[tables]`, `[[events]]` and `[noise]`.

    Returns:
        A `Model`.

    Example:
        >>> import jaxpp as pp
        >>> from pathlib import Path
        >>> _ = Path("hare.toml").write_text('[parameters]\nK = 50\n[growth]\nhare = "1 - hare/K"')
        >>> pp.load_model("hare.toml").species
        ('hare',)
    """
    return read_model(path, _read_series, _read_web)
