"""Results as netCDF-4 files that xarray, R and MATLAB open."""

import json
from pathlib import Path
from typing import Any

import numpy as np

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

    document = documents.to_document(result, documents.keep_variables(result))
    coordinates = result.coordinates()
    with h5netcdf.File(path, "w") as file:
        for name, (dims, values) in (coordinates | result.variables()).items():
            _add(file, name, dims, values)
        if extra := [name for name, (dims, _) in coordinates.items() if dims != (name,)]:
            file.attrs["coordinates"] = " ".join(extra)
        file.attrs.update(documents.headline(document), jaxpp=json.dumps(document))


def read(path: Path) -> Any:
    import h5netcdf

    def fetch(entry: Any) -> np.ndarray:
        values = file.variables[entry["variable"]][...]
        if entry["dtype"] == "str":
            values = [v.decode() if isinstance(v, bytes) else v for v in np.ravel(values)]
        return documents.as_array(values, entry)

    with h5netcdf.File(path, "r") as file:
        documents.check_version(file.attrs["format_version"])
        return documents.from_document(json.loads(file.attrs["jaxpp"]), fetch)
