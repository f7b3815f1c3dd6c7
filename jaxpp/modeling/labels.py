"""Inputs from pandas and xarray, put in order by their labels. Neither is imported for this."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.modeling.tables import Table

_TIMES = ("t", "time", "date", "datetime", "day", "days", "year", "years", "hour", "hours")
_ROWS = "member"  # the dimension of a pandas index


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_labelled(value: Any) -> bool:
    return _library(value) in ("pandas", "xarray") and hasattr(value, "isnull")


def _only_counts(index: Any) -> bool:
    """Whether an index is the one that pandas gives to data without labels."""
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return counts and str(index.name).lower() not in _TIMES


def _has_names(index: Any) -> bool:
    return any(isinstance(label, str) for label in index)


def places(labels: Any, names: Sequence[str], what: str) -> list[int]:
    labels = list(labels)
    for label in labels:
        if label not in names:
            raise unknown(f"species among the labels of {what},", label, names)
        if labels.count(label) > 1:
            raise InputError(f"{what} has the label {label!r} twice. Give each species once.")
    if missing := [name for name in names if name not in labels]:
        raise InputError(f"{what} has no value for {', '.join(missing)}; add one.")
    return [labels.index(name) for name in names]


def names_of(value: Any) -> tuple[str, ...]:
    """The labels of a labelled vector, if they are names."""
    indexes = as_array(value).indexes.values() if is_labelled(value) else ()
    return next((tuple(index) for index in indexes if _has_names(index)), ())


def as_array(value: Any) -> Any:
    """A labelled value as an `xarray.DataArray`. An axis that only counts has no labels."""
    import xarray

    if isinstance(value, xarray.Dataset):
        return value.to_dataarray("species").transpose(..., "species")
    if isinstance(value, xarray.DataArray):
        return value
    axes = dict(zip((_ROWS, "column"), value.axes))
    labels = {dim: (dim, axis.to_numpy()) for dim, axis in axes.items() if not _only_counts(axis)}
    return xarray.DataArray(value.to_numpy(), labels, tuple(axes))


def by_species(value: Any, species: Sequence[str], what: str) -> Any:
    """A labelled state as an array whose last axis has the species in order."""
    array = as_array(value)
    named = [dim for dim, index in array.indexes.items() if _has_names(index)]
    ours = [dim for dim in named if set(array.indexes[dim]) & set(species)]
    dim = "species" if "species" in array.dims else (ours or array.dims or [None])[-1]
    if dim is None:
        return array
    if dim in named:
        array = array.isel({dim: places(array.indexes[dim], species, what)})
    return array.transpose(..., dim)


def by_name(params: Any) -> Any:
    """A frame's columns, a series' entries or a dataset's variables as a dict."""
    if not is_labelled(params) or not hasattr(params, "items"):
        return params
    if getattr(params, "ndim", 0) == 2:
        return {name: as_array(column) for name, column in params.items()}
    return dict(params.items())


def entries(value: Any, species: Sequence[str], what: str) -> Any:
    """An array parameter, with each axis that is labelled by species put in their order."""
    array = as_array(value)
    for dim, index in list(array.indexes.items()):
        if set(index) & set(species):
            array = array.isel({dim: places(index, species, what)})
    return array


def as_table(value: Any, what: str, always: bool = False) -> Table | None:
    """A series over time as a table, and None for anything else.

    A pandas series is over time unless its index only counts or holds names, and an xarray one
    if its dimension is named so. Dates become days since the first.
    """
    if all(hasattr(value, name) for name in ("t", "y", "names", "origin")) and not is_labelled(
        value
    ):
        if len(value.names) != 1:
            raise InputError(
                f"{what} is a Series with the columns {', '.join(value.names)}. Keep one, as in "
                "pp.read_series(path, columns=NAME)."
            )
        return Table(value.t, value.y[:, 0], what, value.origin)
    if not is_labelled(value) or getattr(value, "ndim", 0) != 1:
        return None
    series = value
    if _library(value) == "xarray":
        series = value.to_series()
        if not (always or str(value.dims[0]).lower() in _TIMES or series.index.dtype.kind in "Mm"):
            return None
    elif _has_names(series.index) or (_only_counts(series.index) and not always):
        return None
    series = series.sort_index()
    t = series.index.to_timestamp() if hasattr(series.index, "to_timestamp") else series.index
    origin = str(t.min()) if t.dtype.kind == "M" else None
    if t.dtype.kind in "Mm":
        t = (t - t.min() if t.dtype.kind == "M" else t).total_seconds() / 86400
    return Table(t, series.to_numpy(na_value=np.nan), what, origin)


def shares_rows(series: Any, frame: Any) -> bool:
    """Whether a pandas series has a value for each row of a frame of starts."""
    if _library(series) != "pandas" or _library(frame) != "pandas" or frame.ndim != 2:
        return False
    named_time = str(series.index.name).lower() in _TIMES
    return series.ndim == 1 and not named_time and set(series.index) == set(frame.index)


def aligned(arrays: Mapping[str, tuple[Any, int]]) -> dict[str, np.ndarray]:
    """Labelled inputs, each with its number of trailing axes, on the same batch axes.

    Axes of one name are one axis, in the order of the first input that labels it.
    """
    dims = list(dict.fromkeys(d for a, tail in arrays.values() for d in a.dims[: a.ndim - tail]))
    indexes, result = dict[Any, tuple[str, Any]](), {}
    for name, (array, tail) in arrays.items():
        batch = array.dims[: array.ndim - tail]
        for dim in (dim for dim in batch if dim in array.indexes):
            first, wanted = indexes.setdefault(dim, (name, array.indexes[dim]))
            if not wanted.equals(own := array.indexes[dim]):
                if not (own.is_unique and len(own) == len(wanted) and set(own) == set(wanted)):
                    raise InputError(
                        f"{name} and {first} have different labels along {dim!r}. Give both the "
                        "same members, or pass plain arrays."
                    )
                array = array.isel({dim: own.get_indexer(wanted)})
        order = [batch.index(dim) for dim in dims if dim in batch]
        values = np.asarray(array).transpose(*order, *range(len(batch), array.ndim))
        lacking = [axis for axis, dim in enumerate(dims) if dim not in batch]
        result[name] = np.expand_dims(values, lacking) if batch else values
    return result
