"""Results as netCDF-4 files that xarray, R and MATLAB open."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp.io import labels
from jaxpp.results import documents
from jaxpp.results.base import Result


def _add(file: Any, name: str, dims: tuple[str, ...], values: Any) -> Any:
    import h5py

    array = np.asarray(values)
    if array.dtype.kind == "c":
        array, dims = np.stack([array.real, array.imag], -1), (*dims, "complex")
    for dim, size in zip(dims, array.shape):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    if array.dtype.kind == "U":
        return file.create_variable(name, dims, h5py.string_dtype(), data=array.astype(object))
    stored = array.astype(np.int8) if array.dtype == bool else array
    variable = file.create_variable(name, dims, stored.dtype, data=stored if array.size else None)
    if array.dtype == bool:
        variable.attrs["dtype"] = "bool"
    return variable


def write(result: Result, path: Path) -> None:
    import h5netcdf

    document = labels.described(result)
    coordinates = result.coordinates()
    with h5netcdf.File(path, "w") as file:
        for name, (dims, values) in (coordinates | result.variables()).items():
            _add(file, name, dims, values)
        if extra := [name for name, (dims, _) in coordinates.items() if dims != (name,)]:
            file.attrs["coordinates"] = " ".join(extra)
        file.attrs.update(documents.headline(document), jaxpp=json.dumps(document))


def _stored(file: Any, name: str, dims: tuple[str, ...], like: np.ndarray) -> np.ndarray:
    """A variable, with its axes in the order in which they were saved."""
    if name not in file.variables:
        raise labels.changed(f"the variable {name!r} is missing")
    variable, pairs = file.variables[name], like.dtype.kind == "c"
    dims, shape, values = dims + ("complex",) * pairs, like.shape + (2,) * pairs, variable[...]
    if dict(zip(variable.dimensions, np.shape(values))) != dict(zip(dims, shape)):
        raise labels.changed(f"{name!r} no longer has the dimensions {dict(zip(dims, shape))}")
    if {"scale_factor", "add_offset"} & set(variable.attrs):
        raise labels.changed(f"{name!r} has been packed")
    values = np.transpose(values, [variable.dimensions.index(dim) for dim in dims])
    if like.dtype.kind == "U":
        texts = [v.decode() if isinstance(v, bytes) else str(v) for v in values.ravel()]
        return np.array(texts, str).reshape(shape)
    if values.dtype.kind == "f" and not np.isnan(fill := variable.attrs.get("_FillValue", np.nan)):
        values = np.where(values == fill, np.nan, values)
    return np.ascontiguousarray(values, float).view(complex)[..., 0] if pairs else values


def read(path: Path) -> Any:
    import h5netcdf

    def in_order(name: str, dims: tuple[str, ...], like: Any) -> np.ndarray:
        values = _stored(file, name, dims, np.asarray(like))
        for axis, dim in enumerate(dims):
            values = values.take(orders[dim], axis) if dim in orders else values
        return values

    def fetch(entry: Any) -> np.ndarray:
        name = entry["variable"]
        values = in_order(name, *variables[name]).astype(entry["dtype"], copy=False)
        if not labels.is_intact(values, entry):
            raise labels.changed(f"{name!r} was changed, or sorted along an axis without labels")
        return values

    with open(path, "rb") as raw:
        if raw.read(3) == b"CDF":  # what older releases of xarray write by default
            raise labels.changed("it is netCDF-3 now; in xarray, save with engine='h5netcdf'")
    with h5netcdf.File(path, "r") as file:
        documents.check_version(file.attrs["format_version"])
        document, orders = json.loads(file.attrs["jaxpp"]), dict[str, np.ndarray]()
        outline = documents.outline(document)
        variables = outline.variables()
        coordinates = {k: (dims, np.asarray(a)) for k, (dims, a) in outline.coordinates().items()}
        for name, (dims, saved) in coordinates.items():
            if len(dims) == 1 and labels.are_distinct(saved):
                places = labels.Finder(name, saved).places(_stored(file, name, dims, saved))
                if (np.diff(places) != 1).any():
                    orders[dims[0]] = np.argsort(places)
        for name, (dims, saved) in coordinates.items():
            if not labels.same(in_order(name, dims, saved), saved).all():
                raise labels.changed(f"it cannot be put in order by {name!r}")
        return documents.from_document(document, fetch)
