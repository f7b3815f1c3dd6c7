"""`save` and `load`, by the file's suffix."""

import csv
import json
from pathlib import Path
from typing import Any

from jaxpp.errors import DamagedFileError, FileError, InputError, JaxppError, MissingFileError
from jaxpp.io import netcdf, tidy, tidy_reader
from jaxpp.io.model_files import load_model
from jaxpp.modeling.language.writing import save_model
from jaxpp.modeling.model import Model
from jaxpp.modeling.text import PathLike, as_path, replacing, write_text
from jaxpp.results import documents
from jaxpp.results.base import Result
from jaxpp.simulation.store import Store


def _write_json(result: Result, path: Path) -> None:
    path.write_text(json.dumps(documents.to_document(result), allow_nan=False), encoding="utf-8")


def _read_json(path: Path) -> Any:
    return documents.from_document(json.loads(path.read_bytes()))


_FORMATS = {
    ".nc": (netcdf.write, netcdf.read),
    ".json": (_write_json, _read_json),
    ".csv": (tidy.write, tidy_reader.read),
}


def _format(path: Path) -> Any:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the suffix sets the format; use one of {', '.join(_FORMATS)}.")
    return _FORMATS[path.suffix.lower()]


def save(result: Result | Model, path: PathLike) -> Path:
    """Write a result or a model to a file.

    The file appears whole or not at all: if writing fails, an older file stays as it was.

    Args:
        result: any result, or a `Model`.
        path: its suffix chooses the format: .nc (netCDF), .json or .csv for a result, .html for the
            page of a `Report`, and .toml for a model. A result without arrays of its own, such as a
            verdict, has no CSV.

    Returns:
        The path.

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.lotka_volterra, t=range(10))
        >>> pp.save(run, "run.nc").name
        'run.nc'
    """
    target = as_path(path)
    if isinstance(result, Model) and target.suffix.lower() == ".toml":
        save_model(result, target)
    elif (
        target.suffix.lower() in (".html", ".htm")
        and hasattr(result, "to_html")
        and isinstance(result, Result)
    ):
        write_text(target, result.to_html())
    elif isinstance(result, Result):
        write = _format(target)[0]
        with replacing(target) as scratch:
            write(result, scratch)
    else:
        raise InputError(
            f"Cannot save a {type(result).__name__} as {target.name}. Pass the result of simulate "
            "or of an analysis, or a Model with a .toml path."
        )
    return target


def load(path: PathLike) -> Any:
    """Read what `save` or `simulate(store=)` wrote. Nothing in the file is run or unpickled.

    Args:
        path: a .nc, .json, .csv or .toml file, or a .zarr store.

    Returns:
        The result or the model, of the class that was saved.

    Example:
        >>> import jaxpp as pp
        >>> _ = pp.save(pp.persistence(pp.models.rosenzweig_macarthur), "verdict.json")
        >>> pp.load("verdict.json").verdict
        'permanent'
    """
    source = as_path(path)
    if not source.exists():
        raise MissingFileError(f"{path}: there is no such file. Check the path.")
    if source.suffix.lower() == ".toml":
        return load_model(source)
    try:
        return Store(source).result() if source.is_dir() else _format(source)[1](source)
    except JaxppError as error:
        raise type(error)(f"{path}: {str(error).removeprefix(f'{source}: ')}") from None
    except PermissionError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}.") from None
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        csv.Error,
    ) as error:
        raise DamagedFileError(
            f"{path} is damaged, or was not written by pp.save ({type(error).__name__}: "
            f"{str(error)[:100]}). For a table of observations, use pp.read_series."
        ) from None
